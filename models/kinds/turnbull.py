"""`turnbull`: the nonparametric survival curve of left-, right- and interval-censored times."""

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats
from sojourn.models.core.result import Result, curve
from sojourn.models.core.sample import Sample
from sojourn.models.risk_sets.bracketed import BracketCells, Censoring
from sojourn.models.risk_sets.intervals import log_log_interval
from sojourn.models.risk_sets.npmle import MOST_DENSE, Npmle
from sojourn.models.risk_sets.product_limit import crossing
from sojourn.models.risk_sets.strata import Strata, WithStrata, entry_warnings
from sojourn.schemas.outline import Outline

# How many steps get an error when a curve has too many for all.
_SOME_STEPS = 200
# Where the maximum pools intervals, the data chose the steps, and the estimate is further off than their information
# says. This factor on the band brings its coverage in simulations from 93% to 95%.
_POOLED = 1.1


class Turnbull(WithStrata):
    def spell_columns(self, outline: Outline) -> list[str]:
        return ["entry", "lower", "upper"]

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        if self.table(outline) != "spells":
            return {}
        return {"n_zero_length": pl.col("upper").is_null() & (pl.col("lower") <= pl.col("entry"))}

    def fit(self, sample: Sample) -> Result:
        strata = Strata.of(sample.rows, self.by)
        cells = BracketCells.of(self.as_spells(sample, strata))
        result, likelihoods = Result(), []
        for number in range(len(strata)):
            own, place = cells.stratum(number), strata.place(number)
            rows = Censoring.of(own.table)
            entry, lower, upper, fit = rows.entry, rows.lower, rows.upper, rows.fit(floats(own.table, "_w"))
            # Survival is determined at the brackets' ends, and not between them.
            times = np.union1d(lower[lower > entry.min()], upper[np.isfinite(upper)])
            result.curves += _curves(sample, own, rows, fit, times, strata.labels[number])
            statistics = {
                "median": crossing(fit.brackets.left, fit.brackets.right, fit.survival[1:]),
                "kuhn_tucker_gap": fit.gap,
                "iterations": fit.rounds,
            }
            result.statistics |= {strata.name(name, number): value for name, value in statistics.items()}
            likelihoods.append(fit.log_likelihood)
            result.warnings += entry_warnings(
                place, entry, np.where(np.isinf(upper), lower, upper), fit.brackets.right[fit.fatal]
            )
            if len(fit.levels) > MOST_DENSE:
                result.warnings.append(
                    f"Survival{place} has {len(fit.levels):,} steps. Errors are given at {_SOME_STEPS}."
                )
            if pooled := int(_pooled(fit).sum()):
                result.warnings.append(
                    f"{pooled:,} of the {len(fit.steps):,} intervals{place} that could hold events do not. The errors "
                    "take that as known, and so are approximate. The band is wider there to allow for it."
                )
        result.log_likelihood = sum(likelihoods)
        if self.to:
            result.warnings.append("Other exits censor, so survival is that of a world without them.")
        return result


def _pooled(fit: Npmle) -> Floats:
    """1 for each interval that lies in some event's bracket and is left empty."""
    rows, size = fit.brackets, len(fit.steps) + 1
    covered = np.cumsum(np.bincount(rows.low, None, size) - np.bincount(rows.high, None, size))[:-1] > 0
    return np.asarray(covered & (fit.steps == 0) & ~fit.fatal, dtype=float)


def _curves(
    sample: Sample, cells: BracketCells, rows: Censoring, fit: Npmle, times: Floats, label: str
) -> list[pl.DataFrame]:
    end = fit.passed(times)
    survival, error = _with_errors(sample, cells, rows, fit, end)
    pooled = np.bincount(fit.level[1:], _pooled(fit), len(fit.levels) + 1)[fit.level[end]] > 0
    band = log_log_interval(survival, error * np.where(pooled, _POOLED, 1), sample.df)
    mass = -np.diff(fit.survival)
    return [
        curve(label, "survival", times, survival, *band, error),
        curve(label, "mass", fit.brackets.right[mass > 0], mass[mass > 0]),
    ]


def _with_errors(sample: Sample, cells: BracketCells, rows: Censoring, fit: Npmle, end: Ints) -> tuple[Floats, Floats]:
    """Survival at these ends; NaN where late entries leave it undetermined."""
    chosen = np.unique(end)
    if len(fit.levels) > MOST_DENSE and not sample.survey.replicates:
        chosen = np.searchsorted(fit.level, np.linspace(1, len(fit.levels), _SOME_STEPS).astype(int))
    # Ends that share a level share its error, unless each replicate has levels of its own.
    key = np.arange(len(fit.level)) if sample.survey.replicates else fit.level
    chosen = chosen[np.unique(key[chosen], return_index=True)[1]]
    survival, variance, known = fit.survival, np.full(key[-1] + 1, np.nan), np.ones(key[-1] + 1)
    gradients = -survival[chosen, None] * fit.between(np.zeros_like(chosen), chosen).toarray()
    pulls = fit.solve(gradients)
    variance[key[chosen]] = cells.variances(
        sample,
        survival[chosen],
        lambda weight: rows.fit(weight).survival[chosen],
        rows.shares @ fit.scores,
        pulls,
        (gradients * pulls.T).sum(axis=1),
    )
    known[key[chosen[fit.undetermined(gradients)]]] = np.nan
    estimate = survival[end] * known[key[end]]
    return estimate, np.where(estimate > 0, np.sqrt(variance[key[end]]), np.nan)
