"""The cumulative hazard of a covariate path, with its errors (Tsiatis 1981; by influence values under a design)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.profiles import log_scale_curve, survival_curve
from sojourn.models.core.result import curve
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Scores, linearised
from sojourn.models.partial_likelihood.batch import Batch
from sojourn.models.partial_likelihood.likelihood import Point

# Influence values held at once: persons times points of the curve.
_CELLS = 1 << 22


@dataclass(frozen=True)
class CovariatePath:
    """Covariates over consecutive event times of one stratum. Its values come as two rows: steps, and their sums."""

    label: str
    # The event times are edges[0] <= k < edges[-1], and the curve has a point before each later edge.
    edges: Ints
    # One row, or one for each event time.
    x: Floats

    @property
    def span(self) -> slice:
        return slice(self.edges[0], self.edges[-1])

    def values(self, point: Point) -> Floats:
        return self._stepped(self._risk(point) * point.sets.hazard[0, self.span])

    def gradient(self, point: Point) -> Floats:
        """The derivatives of `values` in b, on a last axis."""
        risk, hazard = self._risk(point), point.sets.hazard[0, self.span]
        if len(self.x) == 1:
            own, met = self._stepped(hazard)[0, :, None] * self.x * risk, point.sets.hazard_means(self.edges) * risk
        else:
            own, met = self._stepped((risk * hazard)[:, None] * self.x)[0], point.sets.hazard_means(self.edges, risk)
        return np.stack([own - met, np.cumsum(own - met, axis=0)])

    def model_variance(self, point: Point, estimates: Estimates) -> Floats:
        own = self._stepped(self._risk(point) ** 2 * point.sets.hazard_variance[0, self.span])
        return own + np.array([estimates.errors(part) for part in self.gradient(point)]) ** 2

    def linearised_variance(self, sample: Sample, point: Point, batches: Shards[tuple[Batch, Floats]]) -> Floats:
        """Each batch comes with its persons' influence on b."""
        sets, risk = point.sets, np.zeros(len(point.sets.size))
        risk[self.span] = self._risk(point)
        # A row's weight lowers each step at which it is at risk, and raises the step of its own event.
        falls = np.append(0, np.cumsum(risk * sets.hazard_variance[0]))
        own = risk * sets.rise, risk * sets.hazard_variance[1]
        gradient = np.vstack([np.zeros((1, len(point.beta))), self.gradient(point)[1]])

        def influence(chosen: slice, shard: tuple[Batch, Floats]) -> Scores:
            batch, dfbeta = shard
            sums = _direct(batch, point.beta, self.edges[chosen], falls, *own) + dfbeta @ gradient[chosen].T
            return Scores(batch.persons, np.hstack([np.diff(sums), sums[:, 1:]]))

        width = max(_CELLS // max(point.batches.map(lambda batch: len(batch.persons))), 8)
        chunks = (slice(start, start + width + 1) for start in range(0, len(self.edges) - 1, width))
        parts = [linearised(sample, batches.view(partial(influence, chunk)), diagonal=True) for chunk in chunks]
        return np.hstack([part.reshape(2, -1) for part in parts])

    def _risk(self, point: Point) -> Floats:
        return np.exp(self.x @ point.beta)

    def _stepped(self, by_time: Floats) -> Floats:
        steps = np.add.reduceat(by_time, self.edges[:-1] - self.edges[0])
        return np.stack([steps, np.cumsum(steps, axis=0)])


def thinned(start: int, stop: int, most: int) -> Ints:
    """Edges that give a point at every event time, or at `most` of them, evenly spaced in rank."""
    return np.linspace(start, stop, min(stop - start, most) + 1).round().astype(np.intp)


def tabulate(label: str, time: Floats, values: Floats, errors: Floats, df: float | None) -> list[pl.DataFrame]:
    curves = [survival_curve(label, time, values[1], errors[1], df)]
    for quantity, value, error in zip(("hazard", "cumulative_hazard"), values, errors, strict=True):
        banded = log_scale_curve(label, quantity, time, np.log(value), error / value, df)
        curves.append(banded if np.isfinite(error).any() else curve(label, quantity, time, value))
    return curves


def _direct(batch: Batch, beta: Floats, edges: Ints, falls: Floats, rises: Floats, spares: Floats) -> Floats:
    """Each person's influence, at a fixed b, on the hazard summed over the event times before each edge."""
    risk, size, last = batch.relative_risk(beta), len(edges), batch.after - 1
    reached = np.searchsorted(edges, np.arange(len(falls)))
    entered, left = (reached.take(time).take(batch.members.indices) for time in (batch.first, batch.after))

    def once(column: Ints, values: Floats) -> Floats:
        members = batch.by_person(values)
        jumps = sparse.csr_array((members.data, column, members.indptr), (len(batch.persons), size + 1))
        return np.cumsum(jumps.toarray()[:, :size], axis=1)

    event = np.where(batch.event, rises[last] + risk * spares[last], 0)
    level = once(entered, risk * falls[batch.first])
    level += once(left, event - risk * falls[batch.after])
    return level - (once(entered, risk) - once(left, risk)) * falls[edges]
