"""Cox-Snell residual curves (Allison 1985, section 2): fitted cumulative hazards should be exponential."""

from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Floats, tally
from sojourn.models.core.result import Result, curve
from sojourn.models.core.shards import Shards

# The curve has a point every _STEP, up to a residual that 1 in 150 would pass.
_STEP, _POINTS = 0.025, 200
# An event known only to a bracket is spread over this many equally likely places. At its midpoint alone, whole years
# would give a staircase even under the true model.
_PLACES = 8
_FEWEST_AT_RISK = 10


class Residuals(NamedTuple):
    """The fitted cumulative hazard at the ends of each row's bracket; `upper` is NaN if it is censored."""

    lower: Floats
    upper: Floats
    weights: Floats


def add_residual_curve(result: Result, residuals: Shards[Residuals]) -> None:
    """The residuals' own cumulative hazard, which should follow the diagonal."""
    events, leaving, part = residuals.sum(_binned)
    exposure = np.cumsum(leaving[::-1])[::-1][1:] + part[:-1]
    # The last points rest on a handful of rows.
    kept = int((exposure >= min(_FEWEST_AT_RISK, leaving.sum() / 4)).sum())
    time, hazard = _STEP * np.arange(1, kept + 1), np.cumsum(events[:kept] / exposure[:kept])
    if kept:
        result.curves.append(curve("residuals", "cox_snell", time, hazard))
        result.statistics["cox_snell_distance"] = float(np.abs(np.exp(-hazard) - np.exp(-time)).max())


def _binned(residuals: Residuals) -> Floats:
    """For each step of the curve, and for all that lies past it: events, rows leaving, and their share of the step."""
    lower, upper, weights = residuals

    def leaving(residual: Floats, weight: Floats) -> Floats:
        position = np.clip(np.nan_to_num(residual / _STEP), 0, _POINTS)
        step = position.astype(np.intp)
        return np.stack([tally(step, weight, _POINTS + 1), tally(step, weight * (position - step), _POINTS + 1)])

    event = ~np.isnan(upper)
    start, share = lower[event], weights[event] / _PLACES
    chance = -np.expm1(start - upper[event])
    ended = np.zeros((2, _POINTS + 1))
    for place in (np.arange(_PLACES) + 0.5) / _PLACES:
        ended += leaving(start - np.log1p(-place * chance), share)
    return np.vstack([ended[:1], ended + leaving(lower[~event], weights[~event])])
