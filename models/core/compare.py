"""Tests of a model against one that is nested in it."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Floats
from sojourn.models.core.conditioning import conditioned
from sojourn.models.core.estimates import Estimates, chi2_p_value
from sojourn.models.core.formula import parse
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.newton import independent
from sojourn.models.core.result import Comparison, Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.spec import WithFormula
from sojourn.models.core.terms import Terms
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.tables.derived import PERIODS

FRAILTY = "frailty_sd"


@dataclass(frozen=True)
class Smaller:
    name: str
    spec: WithFormula
    # The rows it was fitted to.
    sample: Sample
    log_likelihood: float | None
    n_parameters: int


def has_same_rows(spec: WithFormula, sample: Sample, smaller: WithFormula) -> bool:
    """Whether the smaller model is known to have this sample of periods, so that its own need not be drawn to see."""
    keys = (
        {**one.model_dump(exclude={"formula", "compare"}), "table": one.table(sample.outline)}
        for one in (spec, smaller)
    )
    own, other = (parse(one.full_formula()).factors.keys() - {"1"} for one in (spec, smaller))
    alike = type(spec) is type(smaller) and next(keys) == next(keys) and other <= own
    return alike and spec.table(sample.outline) == PERIODS and "n_dropped" not in sample.left_out


def compare(spec: WithFormula, sample: Sample, result: Result, smaller: Smaller) -> list[Comparison]:
    """A Wald test under weights or a robust variance, and the likelihood ratio unless there are weights."""
    if sample.fingerprint != smaller.sample.fingerprint:
        raise StudyError(
            f"compare: {smaller.name!r} is fitted to different rows, events or weights ({smaller.sample.n_rows:,} rows "
            f"with {smaller.sample.n_events:,} events, against {sample.n_rows:,} with {sample.n_events:,}). If a "
            "covariate is missing in some rows, leave them out of both models with `where`."
        )
    assert result.estimates is not None and result.n_parameters is not None
    free = _free_directions(spec, sample, result, smaller)
    df = result.n_parameters - smaller.n_parameters
    if df < 1:
        result.warnings.append(f"On these rows it is the same model as {smaller.name}, so there is nothing to test.")
        return []
    boundary = FRAILTY in (spec.restrictions(smaller.spec) or ())
    return tests(smaller.name, sample, result, free, smaller.log_likelihood, df, boundary=boundary)


def tests(
    against: str, sample: Sample, result: Result, free: Floats, smaller: float | None, df: int, *, boundary: bool
) -> list[Comparison]:
    """With `boundary`, one restriction puts a variance at 0, the edge of its range (Self and Liang 1987, case 6)."""
    estimates = result.estimates
    assert estimates is not None
    found = []
    if sample.robust or sample.weighted or result.log_likelihood is None:
        # The test is of the variance, sd^2, which lies half as many standard errors from 0 as sd does.
        halved = np.where(boundary & np.isin(estimates.names, FRAILTY), 0.5, 1)
        found.append(wald(against, replace(estimates, theta=estimates.theta * halved), free))
        units = sample.n_persons if estimates.df is None else 4 * estimates.df
        if 5 * found[0].df > units:
            result.warnings.append(
                f"The Wald test against {against} has {found[0].df} restrictions and too few clusters for them, so it "
                "rejects too often, or cannot be computed."
            )
    if not sample.weighted and result.log_likelihood is not None and smaller is not None:
        found.append(likelihood_ratio(against, result.log_likelihood, smaller, df))
    return [_at_boundary(test, estimates.df) for test in found] if boundary else found


def _at_boundary(test: Comparison, df: float | None) -> Comparison:
    fewer = float(test.chi2 < 1e-8)
    if test.df > 1:
        fewer = chi2_p_value(test.chi2, test.df - 1, df if test.test == "wald" else None)
    return test._replace(p_value=(test.p_value + fewer) / 2)


def likelihood_ratio(against: str, larger: float, smaller: float, df: int) -> Comparison:
    chi2 = max(2 * (larger - smaller), 0)
    return Comparison(against, "likelihood_ratio", chi2, df, chi2_p_value(chi2, df))


def wald(against: str, estimates: Estimates, free: Floats) -> Comparison:
    """The test that the parameters lie in the span of the columns of `free`, as far as the data determines them."""
    spread = np.sqrt(np.abs(np.diag(estimates.covariance)))
    scale = np.where(spread > 1e-9 * np.abs(estimates.theta), spread, 1)
    others = [part for part in (estimates.unbounded, estimates.null) if part is not None]
    span = np.hstack([free, *others]) / scale[:, None]
    lengths = np.linalg.norm(span, axis=0)
    vectors, values, _ = np.linalg.svd(span[:, lengths > 0] / lengths[lengths > 0])
    rows = vectors[:, (values > 1e-6).sum() :].T / scale
    rows[np.abs(rows * scale) < 1e-6] = 0
    used = (rows != 0).any(axis=0)
    distance, chi2 = rows @ estimates.theta, np.nan
    # With fewer clusters than restrictions the covariance is singular, and there is no test.
    if len(rows) and estimates.root is not None:
        least, _, rank, _ = np.linalg.lstsq(rows @ estimates.root, distance, rcond=1e-12)
        chi2 = float(least @ least) if rank == len(rows) else np.nan
    elif len(rows):
        variance = rows[:, used] @ estimates.covariance[np.ix_(used, used)] @ rows[:, used].T
        if np.isfinite(variance).all() and np.linalg.cond(variance) <= 1e11:
            chi2 = float(distance @ np.linalg.solve(variance, distance))
    return Comparison(against, "wald", chi2, len(rows), chi2_p_value(chi2, len(rows), estimates.df))


def _free_directions(spec: WithFormula, sample: Sample, result: Result, smaller: Smaller) -> Floats:
    """The smaller model as a subspace of the larger one's parameters. Refuses if it is none."""
    restricted = spec.restrictions(smaller.spec)
    if restricted is None:
        raise StudyError(f"compare: {smaller.name!r} is not nested in this model: their kinds or settings differ.")
    assert result.terms is not None and result.estimates is not None
    rows, terms, names = result.rows or sample.rows, result.terms, result.estimates.names
    lesser = terms.lesser(smaller.spec.full_formula(), rows)

    inside = _within(terms, lesser, rows, smaller.name)
    place = {name: j for j, name in enumerate(names)}
    copies = result.positions or [np.array([place.get(name, -1) for name in terms.names], dtype=int)]
    free, covered = [], np.isin(names, restricted) | np.isin([name.rpartition(":")[2] for name in names], restricted)
    for positions in copies:
        block = np.zeros((len(names), inside.shape[1]))
        block[positions[positions >= 0]] = inside[positions >= 0]
        covered[positions[positions >= 0]] = True
        free.append(block)
    return np.hstack([*free, np.eye(len(names))[:, ~covered]])


@dataclass(frozen=True)
class _Pair:
    x: Matrix
    smaller: Matrix

    @property
    def weights(self) -> Floats:
        return np.ones(self.x.shape[0])


def _within(terms: Terms, lesser: Terms, rows: Shards[pl.DataFrame], name: str) -> Floats:
    """The coefficients of `terms` that give each column of `lesser`."""
    same = np.array(terms.names)[:, None] == np.array(lesser.names)
    if same.any(axis=0).all():
        return np.asarray(same, dtype=float)

    def products(pair: _Pair) -> tuple[Floats, Floats]:
        weights = pair.x.tempered(pair.weights)
        return _cross(pair.x, pair.smaller, weights), np.diag(pair.smaller.gram(weights))

    pairs, gram, done = conditioned(rows.keep(lambda frame: _Pair(terms.matrix(frame), lesser.matrix(frame))), terms)
    cross, squares = pairs.sum(products)
    basis = independent(gram)[1]
    outside = squares - ((basis.T @ cross) ** 2).sum(axis=0) > 1e-9 * squares
    if outside.any():
        raise StudyError(
            f"compare: {name!r} is not nested in this model, which lacks its "
            f"{listing(np.array(lesser.names)[outside])}. Put `compare` on the larger model."
        )
    inside = done.turn @ (basis @ (basis.T @ cross))
    # Drop what rounding leaves where a column plays no part.
    inside[np.abs(inside) * done.sizes[:, None] < 1e-7 * np.sqrt(squares)] = 0
    return np.where(same.any(axis=0), same, inside)


def _cross(one: Matrix, other: Matrix, weights: Floats) -> Floats:
    """one' diag(weights) other."""
    result = np.empty((one.shape[1], other.shape[1]))
    shape = (one.by_cell.shape[0], other.by_cell.shape[0])
    pairs = sparse.coo_array((weights, (one.cell, other.cell)), shape).tocsr()
    result[np.ix_(one.cell_columns, other.cell_columns)] = (one.by_cell.T @ pairs @ other.by_cell).toarray()
    for column, values in zip(other.row_columns, other.by_row, strict=True):
        result[:, column] = one.tdot(weights * values)
    for column, values in zip(one.row_columns, one.by_row, strict=True):
        result[column] = other.tdot(weights * values)
    return result
