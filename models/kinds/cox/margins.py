"""Margins of a Cox model: directly adjusted survival (Gail and Byar 1986), with the baseline's error.

The parameters are b and the baseline's rise in each cell: a stratum, between two points of the curve.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, floats, run_starts, tally
from sojourn.models.core.implied import settled
from sojourn.models.core.margins import (
    CELLS,
    Averager,
    Baseline,
    WithMargins,
    add_margins,
    most_points,
    step_areas,
    with_area,
)
from sojourn.models.core.result import Result
from sojourn.models.core.terms import Terms
from sojourn.models.core.variance import Scores, chosen, linearised
from sojourn.models.partial_likelihood.batch import Batch
from sojourn.models.partial_likelihood.columns import Centring
from sojourn.models.partial_likelihood.fitting import MOST_STRATA, CoxFit
from sojourn.models.partial_likelihood.prediction import Clock
from sojourn.models.partial_likelihood.strata import CoxStrata
from sojourn.schemas.errors import FitError

# The points of a curve times the cells that they depend on.
_MOST_DERIVATIVES = 4_000_000


def add_cox_margins(
    spec: WithMargins, fit: CoxFit, result: Result, clock: Clock | None, origin: float, end: float
) -> None:
    """Curves begin at `origin` on the model's clock, and no one is seen after `end`."""
    if not spec.margins:
        return
    if len(fit.strata) > MOST_STRATA:
        result.warnings.append(f"With more than {MOST_STRATA} strata, no margins are stored.")
        return
    times = fit.times
    pooled, place = np.unique(times.time, return_inverse=True)
    horizon = spec.horizon or float(pooled[-1])
    if horizon > end:
        result.warnings.append(
            f"`horizon` lies past the last time seen, {end:g}; survival is taken as flat from there."
        )
    most = min(
        most_points(fit.sample), max(_MOST_DERIVATIVES / len(times), (_MOST_DERIVATIVES / len(fit.strata)) ** 0.5)
    )
    ranks = np.linspace(0, len(pooled) - 1, len(pooled) if clock else int(most)).round().astype(int)
    grid = pooled[np.union1d(ranks, np.flatnonzero(pooled <= horizon)[-1:])]
    point = np.searchsorted(grid, pooled)[place]
    # Between two points the curve falls as its events come, so they move some of the area to the later point.
    early = tally(point, times.ties * (grid[point] - times.time), len(grid)) / tally(
        point, times.ties.astype(float), len(grid)
    )
    areas = step_areas(grid, origin, horizon) - np.diff(early * (grid <= horizon), prepend=0, append=0)
    starts = run_starts(times.stratum.astype(np.int64) * len(grid) + point)
    averager = _Adjusted(
        fit.terms, fit.strata, fit.columns, clock, grid, times.stratum[starts], point[starts], areas, horizon
    )
    baseline = Baseline(partial(_parameters, fit, starts), partial(_errors, fit, result, starts))
    add_margins(spec, fit.sample, result, averager, baseline)


@dataclass
class _Adjusted(Averager):
    terms: Terms
    strata: CoxStrata
    columns: Centring
    clock: Clock | None
    grid: Floats
    # Of each cell.
    stratum: Ints
    point: Ints
    areas: Floats
    horizon: float

    def __post_init__(self) -> None:
        running = self.clock(self.grid).columns if self.clock else []
        self.held = [n for n in dict.fromkeys([*self.terms.variables, *self.strata.levels.columns]) if n not in running]
        survival = [("survival", None, time) for time in self.grid.tolist()]
        self.curves = [*survival, ("restricted_mean", None, self.horizon)]

    def of_spells(self, theta: Floats, spells: pl.DataFrame, sloped: bool) -> Floats:
        size, points = len(self.columns.mix), len(self.grid)
        total = np.zeros((points, 1 + sloped * len(theta)))
        for (stratum,), own in self.strata.number(spells).group_by("_stratum"):
            if stratum is None:
                raise FitError("no fitted stratum has these values.")
            cells, rises = np.flatnonzero(self.stratum == stratum), np.zeros(points)
            rises[self.point[cells]] = theta[size + cells]
            by_rise = np.zeros((points, points if self.clock else 1))
            for part in own.iter_slices(max(CELLS // (points * (size + 1 if self.clock else 1)), 1)):
                x = self._covariates(part, stratum)
                risk = np.exp(np.minimum(x @ theta[:size], 600))
                hazard = np.cumsum(risk * rises, axis=1) if self.clock else risk * np.cumsum(rises)
                alive = floats(part, "_w")[:, None] * np.exp(-hazard)
                total[:, 0] += alive.sum(axis=0)
                if sloped and self.clock:
                    total[:, 1 : 1 + size] -= np.einsum(
                        "it,itp->tp", alive, np.cumsum((risk * rises)[..., None] * x, 1)
                    )
                elif sloped:
                    total[:, 1 : 1 + size] -= (alive * hazard).T @ x[:, 0]
                by_rise -= alive.T @ risk
            if sloped:
                reached = np.arange(points)[:, None] >= self.point[cells]
                total[:, 1 + size + cells] = reached * (by_rise[:, self.point[cells]] if self.clock else by_rise)
        return with_area(total, self.areas, floats(spells, "_w").sum())

    def _covariates(self, spells: pl.DataFrame, stratum: int) -> Floats:
        """By spell, point and fitted column; with one point if the clock is in no term."""
        rows = spells.join(self.clock(self.grid), how="cross", maintain_order="left_right") if self.clock else spells
        x = np.delete(self.terms.matrix(rows).dense(), self.terms.names.index("Intercept"), axis=1)
        return self.columns.fitted(x, stratum).reshape(spells.height, rows.height // spells.height, x.shape[1])


def _parameters(fit: CoxFit, starts: Ints, estimate: Floats, multiplier: Floats | None) -> Floats:
    point = fit.point
    if multiplier is not None:
        point = fit.likelihood.reweighted(multiplier).at(np.linalg.solve(fit.columns.mix, estimate).astype(float))
    return np.append(point.beta, np.add.reduceat(point.sets.hazard[0], starts))


def _errors(fit: CoxFit, result: Result, starts: Ints, value: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    assert result.estimates is not None
    sample, point, sets = fit.sample, fit.point, fit.point.sets
    by_beta, by_rise = np.hsplit(gradients, [len(point.beta)])
    by_beta = by_beta - by_rise @ sets.hazard_means(np.append(starts, len(fit.times)))
    value, error = settled(fit.as_fitted(result.estimates), value, by_beta, fit.columns.spread)
    variances = np.add.reduceat(sets.hazard_variance[0], starts)

    def linear() -> Floats:
        direct, scorer, bread = _direct(fit, starts), point.scorer(), fit.maximum.inverse()
        batches = point.batches.keep(lambda batch: (batch.persons, direct(batch), scorer(batch) @ bread))

        def of(rows: slice) -> Floats:
            own = np.pad(by_rise[rows].T, ((0, 1), (0, 0)))
            both, slopes = (
                np.vstack([own, np.cumsum(np.roll(own * np.append(variances, 0)[:, None], 1, 0), 0)]),
                by_beta[rows].T,
            )
            scores = batches.view(lambda shard: Scores(shard[0], shard[1] @ both + shard[2] @ slopes))
            return linearised(sample, scores, diagonal=True)

        size = max(2 * CELLS // max(batches.map(lambda shard: len(shard[0]))), 8)
        return np.concatenate([of(slice(start, start + size)) for start in range(0, len(value), size)])

    found = chosen(sample, model=lambda: by_rise**2 @ variances + error**2, linear=linear, replicate=lambda: error)
    return value, np.sqrt(np.maximum(found, 0))


def _direct(fit: CoxFit, starts: Ints) -> "partial[sparse.csr_array]":
    sets, size = fit.point.sets, len(fit.times)
    cell = np.append(np.searchsorted(starts, np.arange(size), side="right") - 1, len(starts))
    falls = np.append(0, np.cumsum(sets.hazard_variance[0]))
    within = falls - falls[np.append(starts, size)][cell]
    return partial(_on_rises, fit.point.beta, cell, within, sets.rise, sets.hazard_variance[1])


def _on_rises(
    beta: Floats, cell: Ints, within: Floats, rises: Floats, spares: Floats, batch: Batch
) -> sparse.csr_array:
    """Each person's influence at a fixed b, as multiples of a quantity's slope in each cell, and of its running sum.

    A row's weight lowers each step at which it is at risk, and raises the step of its own event.
    """
    risk, size, last = batch.relative_risk(beta), int(cell[-1]) + 1, np.maximum(batch.after - 1, 0)
    entries = [
        (cell[last], np.where(batch.event, rises[last] + risk * spares[last], 0)),
        (cell[batch.first], risk * within[batch.first]),
        (cell[batch.after], -risk * within[batch.after]),
        (size + cell[batch.first], risk),
        (size + cell[batch.after], -risk),
    ]
    columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    by_row = sparse.csr_array((values, (np.tile(np.arange(len(risk)), len(entries)), columns)), (len(risk), 2 * size))
    return sparse.csr_array(batch.members @ by_row)
