"""The hazard of each unit of time, when steps are of unlike width: Turnbull's estimate on a grid."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Floats, floats, tally
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import spread
from sojourn.models.kinds.life_table.errors import Errors
from sojourn.models.kinds.life_table.log_rank import LogRank, score_test
from sojourn.models.kinds.life_table.tabulating import StratumTable, censored_at, leavers
from sojourn.models.risk_sets.bracketed import BracketCells, Censoring
from sojourn.models.risk_sets.npmle import MOST_DENSE, Npmle
from sojourn.models.risk_sets.strata import Strata
from sojourn.schemas.errors import FitError


def _unit_of(cells: pl.DataFrame) -> int:
    """The widest step on whose grid every time lies."""
    ends = np.unique(cells.select("entry", "lower", "upper").to_numpy())
    ends = ends[np.isfinite(ends)]
    if (ends % 1).any() or (cells["lower"] == cells["upper"]).any():
        raise FitError(
            'uneven = "exact" needs steps of whole units of time. For other brackets, use kind = "turnbull".'
        )
    unit = int(np.gcd.reduce(np.diff(ends).astype(np.int64)))
    if ends[-1] - ends[0] > unit * MOST_DENSE:
        raise FitError(f'uneven = "exact" takes up to {MOST_DENSE:,} units of time. Use kind = "turnbull".')
    return unit


class ByUnit:
    def __init__(self, sample: Sample, strata: Strata, rows: Shards[pl.DataFrame], *, incidence: bool) -> None:
        self.sample, self.cells, self.leaving = sample, BracketCells.of(rows), strata.split(leavers(rows))
        self.unit, upper = _unit_of(self.cells.table), pl.col("upper")
        self.strata = [_Stratum(self.cells.stratum(n), self.unit, incidence=incidence) for n in range(len(strata))]
        self.ends = strata.split(
            self.cells.table.with_columns(duration=pl.when(upper.is_finite()).then(upper).otherwise("lower"))
        )
        self.known_to = [stratum.known_to for stratum in self.strata]
        self.last = max(float(stratum.grid[-1]) for stratum in self.strata)

    def tables(self, horizon: float) -> Iterator[StratumTable]:
        for stratum, leaving in zip(self.strata, self.leaving, strict=True):
            yield stratum.table(self.sample, horizon, censored_at(stratum.grid[1:], leaving))

    def log_rank(self) -> LogRank:
        return _log_rank(self.sample, self.cells, self.unit, len(self.strata))


class _Stratum:
    """`grid` holds the ends of the units, the earliest entry first."""

    def __init__(self, cells: BracketCells, unit: int, *, incidence: bool) -> None:
        self.cells, table = cells, cells.table
        self.rows = [Censoring.of(table, unit, any_exit=flag) for flag in (False, True)[: 1 + incidence]]
        self.fits = [rows.fit(floats(table, "_w")) for rows in self.rows]
        own = self.rows[0]
        self.grid = np.arange(own.entry.min(), np.where(np.isinf(own.upper), own.lower, own.upper).max() + 1, unit)
        survival, slopes = self._survival(self.fits[0])
        unknown = self.fits[0].inside(self.grid) | self.fits[0].undetermined(slopes)
        last = int(np.argmax(np.append(unknown, True))) - 1
        # Past this, the curve has a hole or has ended.
        self.known_to = float(self.grid[last]) if survival[last] > 0 else np.inf

    def table(self, sample: Sample, horizon: float, censored: Floats) -> StratumTable:
        """`censored` is by unit."""
        values, gradients = self._quantities(self.fits, horizon)
        size, fits = len(self.grid) - 1, self.fits
        blocks = np.hsplit(gradients, [len(fits[0].levels)])
        pulls = np.vstack([fit.solve(block) for fit, block in zip(fits, blocks, strict=False)])
        scores = sparse.csr_array(
            sparse.hstack([rows.shares @ fit.scores for rows, fit in zip(self.rows, fits, strict=True)])
        )
        model = (gradients * pulls.T).sum(axis=1)
        # The two fits behind incidence have no joint information, so each row is a unit, as in the plain table.
        model[2 * size + 1 :] = floats(self.cells.table, "_w") @ (scores @ pulls[:, 2 * size + 1 :]) ** 2

        def refit(weight: Floats) -> Floats:
            return self._quantities([rows.fit(weight) for rows in self.rows], horizon)[0]

        errors = np.sqrt(self.cells.variances(sample, values, refit, scores, pulls, model))
        inside = fits[0].inside(self.grid)
        competing = len(self.rows[0].entry) > self.cells.table.height
        unit_open = inside[1:] | inside[:-1]
        hidden = [
            unit_open,
            inside[1:],
            np.zeros(1, dtype=bool),
            *(np.cumsum(unit_open | fit.inside(self.grid[:-1])) > 0 if competing else inside[1:] for fit in fits[1:]),
        ]
        unknown = np.any([np.concatenate(hidden), *map(Npmle.undetermined, fits, blocks)], axis=0)
        cuts = [size, 2 * size, 2 * size + 1]
        hazard, survival, mean, incidence = np.split(np.where(unknown, np.nan, values), cuts)
        of_hazard, of_survival, of_mean, of_incidence = np.split(np.where(unknown, np.nan, errors), cuts)
        at_risk = np.where(np.isnan(hazard), np.nan, self._at_risk())
        return StratumTable(
            self.grid[:-1],
            self.grid[1:],
            at_risk,
            at_risk * hazard,
            censored,
            at_risk,
            hazard,
            survival,
            incidence if len(incidence) else None,
            float(mean[0]),
            Errors(of_hazard, np.where(survival > 0, of_survival, np.nan), of_incidence, float(of_mean[0])),
        )

    def _survival(self, fit: Npmle) -> tuple[Floats, Floats]:
        end = fit.passed(self.grid)
        return fit.survival[end], -fit.survival[end, None] * fit.between(np.zeros_like(end), end).toarray()

    def _steps(self, fit: Npmle) -> Floats:
        return np.diff(np.append(0, np.cumsum(fit.certain_steps))[fit.passed(self.grid)])

    def _quantities(self, fits: list[Npmle], horizon: float) -> tuple[Floats, Floats]:
        """Hazards, survivals, the restricted mean and any incidences; and their derivatives in both fits' levels."""
        end = fits[0].passed(self.grid)
        hazard = -np.expm1(-self._steps(fits[0]))
        by_hazard = (1 - hazard)[:, None] * fits[0].between(end[:-1], end[1:]).toarray()
        survival, by_survival = self._survival(fits[0])
        spans = np.diff(np.minimum(np.append(self.grid, horizon), horizon))
        values = [hazard, survival[1:], np.atleast_1d(min(self.grid[0], horizon) + spans @ survival)]
        gradients = np.vstack([by_hazard, by_survival[1:], spans @ by_survival])
        for of_exits in fits[1:]:
            still, by_still = (part[:-1] for part in self._survival(of_exits))
            values.append(np.cumsum(still * hazard))
            by_incidence = np.cumsum(np.hstack([still[:, None] * by_hazard, hazard[:, None] * by_still]), axis=0)
            gradients = np.vstack([np.pad(gradients, ((0, 0), (0, by_still.shape[1]))), by_incidence])
        return np.concatenate(values), gradients

    def _at_risk(self) -> Floats:
        """Those known to enter each unit, and those expected to among the rows that end within a wider step."""
        rows, weight, size = self.rows[0], self.fits[0].weight, len(self.grid)
        first, low, high = (np.searchsorted(self.grid, ends) for ends in (rows.entry, rows.lower, rows.upper))
        at_risk = np.cumsum(tally(first, weight, size) - tally(low, weight, size)).clip(0)
        cumulative, event = np.append(0, np.cumsum(self._steps(self.fits[0]))), np.isfinite(rows.upper)
        low, high, weight = low[event], high[event], weight[event]
        for ahead in range(int((high - low).max(initial=0))):
            start = np.minimum(low + ahead, high)
            later = np.exp(cumulative[low] - cumulative[start]) * np.expm1(cumulative[start] - cumulative[high])
            at_risk += tally(start, weight * later / np.expm1(cumulative[low] - cumulative[high]), size)
        return np.asarray(at_risk[:-1])


def _log_rank(sample: Sample, cells: BracketCells, unit: int, size: int) -> LogRank:
    """The score test of a factor on each stratum's cumulative hazard, allowing for the pooled hazards' own error."""
    weight, stratum = floats(cells.table, "_w"), cells.table["_stratum"].to_numpy()
    rows = Censoring.of(cells.table, unit)
    fit = rows.fit(weight)
    scores = rows.shares @ fit.scores
    own = sparse.csr_array((scores @ fit.levels, stratum, np.arange(len(stratum) + 1)), (len(stratum), size))
    taken = [
        fit.information(part @ rows.shares) @ fit.levels - part @ scores
        for part in (weight * (stratum == number) for number in range(size))
    ]
    pulls = np.vstack([np.eye(size), -fit.solve(np.array(taken))])
    score = weight @ own
    variance = spread(sample, score, lambda: cells.influence(sparse.csr_array(sparse.hstack([own, scores])), pulls))
    observed = tally(stratum, weight * floats(cells.table, "event"), size)
    informed = np.flatnonzero(np.diag(variance) > 1e-12 * np.diag(variance).max())
    return score_test(sample, observed, observed - score, variance, np.isin(np.arange(size), informed[1:]))
