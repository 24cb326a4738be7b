"""The columns that a Cox model is fitted in. A baseline absorbs any constant, so each stratum has its own centre."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sojourn.models.core.arrays import Flags, Floats, Ints
from sojourn.models.core.conditioning import bulk_gram, set_apart, with_outliers_marked
from sojourn.models.core.shards import Shards
from sojourn.models.partial_likelihood.batch import Batch, Postings


@dataclass(frozen=True)
class Centring:
    """The fitted columns are (x - centre) mix. That changes no estimate, and keeps exp(x b) in range for a year."""

    common: Floats
    # What each stratum adds to the common centre, in the columns `apart`.
    apart: Ints
    by_stratum: Floats
    mix: Floats
    # The standard deviations of the fitted columns.
    spread: Floats

    def centre(self, stratum: int) -> Floats:
        centre = self.common.copy()
        centre[self.apart] += self.by_stratum[stratum]
        return centre

    def fitted(self, x: Floats, stratum: int) -> Floats:
        return (x - self.centre(stratum)) @ self.mix


def centred(batches: Shards[Batch], strata: Ints, n_strata: int, exact: Flags) -> tuple[Shards[Batch], Centring]:
    """`strata` holds the stratum of each event time."""
    batches = with_outliers_marked(batches)
    mean, square, total = _moments(batches)
    sizes = np.sqrt(square * total)
    # Only a column that lies further from 0 than its spread, so that rare dummies stay sparse.
    common = np.where(2 * mean**2 > square, mean, 0)
    if common.any():
        batches = batches.keep(lambda batch: replace(batch, x=batch.x.shifted(common)))
    gram = bulk_gram(batches)
    apart, by_stratum = np.empty(0, dtype=np.intp), np.empty((n_strata, 0))
    if n_strata > 1:
        sums = np.zeros((n_strata, 1 + len(mean)))
        for accounts, totals in batches.map(partial(_by_stratum, strata)):
            sums[accounts] += totals
        means = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1)
        squares = batches.sum(lambda batch: np.diag(batch.x.gram(_at_risk(batch))))
        within = squares - (means * sums[:, 1:]).sum(axis=0)
        apart = np.flatnonzero((within < 1e-2 * squares) & (within > 1e-12 * squares))
        by_stratum = means[:, apart]
    if len(apart):
        batches = batches.keep(partial(_less_stratum_s, strata, apart, by_stratum))
        gram = bulk_gram(batches)
    batches, gram, mix = set_apart(batches, gram, sizes, exact)
    spread = np.sqrt(np.maximum(np.diag(gram), 1e-14 * (mix == np.eye(len(mix))).all(axis=0) * sizes**2) / total)
    return batches, Centring(common, apart, by_stratum, mix, spread)


def _moments(batches: Shards[Batch]) -> tuple[Floats, Floats, float]:
    def of_batch(batch: Batch) -> tuple[Floats, Floats, float]:
        weights = batch.x.tempered(batch.weights)
        return batch.x.tdot(weights), np.diag(batch.x.gram(weights)), float(weights.sum())

    sums, squares, total = batches.sum(of_batch)
    return sums / total, squares / total, total


def _at_risk(batch: Batch) -> Floats:
    return np.asarray(batch.x.tempered(batch.weights) * (batch.first < batch.after))


def _by_stratum(strata: Ints, batch: Batch) -> tuple[Ints, Floats]:
    size = len(batch.first)
    postings = Postings.of(strata.take(batch.first, mode="clip"), np.arange(size), np.ones(size), size)
    return postings.accounts, postings.totals(_at_risk(batch), batch.x)


def _less_stratum_s(strata: Ints, columns: Ints, means: Floats, batch: Batch) -> Batch:
    # A row that is in no risk set has no stratum here, and no part in the fit.
    own = means[strata.take(batch.first, mode="clip")]
    values = [batch.x.dot(np.eye(1, batch.x.shape[1], j)[0]) for j in columns] - own.T
    return replace(batch, x=batch.x.with_columns(columns, values * (batch.first < batch.after)))
