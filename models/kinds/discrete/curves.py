"""Fitted hazard and survival curves of a discrete-time model."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Flags, Floats, floats
from sojourn.models.core.estimates import Estimates, critical
from sojourn.models.core.period_margins import Mixture
from sojourn.models.core.profiles import past_a_hole, survival_curve
from sojourn.models.core.result import curve
from sojourn.models.kinds.discrete.links import Link

# A diverging predictor past this is at its limit; short of it, two infinite terms pull against each other.
_LIMIT = 20.0


@dataclass(frozen=True)
class Predicted:
    """The linear predictor of some rows. It is infinite where the hazard's limit is 0 or 1, and NaN if undetermined."""

    link: Link
    estimates: Estimates
    # The rows of the model matrix, with a 0 for each further parameter.
    x: Floats
    width: Floats
    eta: Floats
    at_limit: Flags
    # The formula's columns.
    size: int

    @classmethod
    def of(cls, link: Link, estimates: Estimates, x: Floats, width: Floats) -> Self:
        x = np.pad(x, ((0, 0), (0, len(estimates.names) - (size := x.shape[1]))))
        eta, diverges = x @ estimates.theta, estimates.diverges(x)
        step = link.cumulative(np.nan_to_num(eta), width)
        at_limit = diverges & ((step > _LIMIT) | (step < np.exp(-_LIMIT)))
        unknown = estimates.undetermined(x) | (diverges & ~at_limit)
        eta = np.where(unknown, np.nan, np.where(at_limit, np.copysign(np.inf, eta), eta))
        return cls(link, estimates, x, width, eta, at_limit, size)

    def hazard(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The hazard, the ends of its band on the link's scale, and its standard error."""
        error = np.where(self.at_limit, np.nan, self.estimates.errors(self.x))
        margin = critical(self.estimates.df) * error
        with np.errstate(all="ignore"):
            hazard, low, high = (
                self.link.hazard(self.eta + side * margin if side else self.eta, self.width) for side in (0, -1, 1)
            )
            return hazard, low, high, (1 - hazard) * self.link.cumulative_slope(self.eta, self.width) * error


def profile_curves(name: str, predicted: Predicted, clock: pl.DataFrame, frailty: Mixture | None) -> list[pl.DataFrame]:
    """Survival is the product of 1 - hazard over the periods of `clock`, as long as they follow without a hole."""
    period, stop, hole = floats(clock, "period"), floats(clock, "t_stop"), past_a_hole(clock)
    link, estimates = predicted.link, predicted.estimates
    with np.errstate(all="ignore"):
        cumulative = np.cumsum(link.cumulative(predicted.eta, predicted.width)) + hole
        slopes = np.where(predicted.at_limit, 0, link.cumulative_slope(predicted.eta, predicted.width))
    error = estimates.errors(np.cumsum(slopes[:, None] * predicted.x, axis=0))
    error[np.cumsum(predicted.eta == np.inf) > 0] = np.nan
    curves = [
        curve(name, "hazard", period, *predicted.hazard()),
        survival_curve(name, stop, cumulative, error, estimates.df),
    ]
    return curves + _population_curves(name, predicted, period, stop, hole, frailty) if frailty else curves


def _population_curves(
    name: str, predicted: Predicted, period: Floats, stop: Floats, hole: Floats, frailty: Mixture
) -> list[pl.DataFrame]:
    """Averages over the frailty of those who start a spell. The frail leave first, so this hazard falls faster."""
    estimates, fixed = predicted.estimates, predicted.at_limit | np.isnan(predicted.eta)

    def cumulative(theta: Floats) -> Floats:
        shifts, shares = frailty(theta[predicted.size :])
        eta = np.where(fixed, predicted.eta, predicted.x @ theta) + shifts[:, None]
        own = np.cumsum(predicted.link.cumulative(eta, predicted.width), axis=1)
        return np.asarray(-np.log(shares @ np.exp(-own)) + hole)

    def log_step(theta: Floats) -> Floats:
        return np.log(np.diff(cumulative(theta), prepend=0))

    survival = survival_curve(name, stop, *estimates.delta(cumulative), estimates.df)
    step, error = estimates.delta(log_step)
    margin = critical(estimates.df) * error
    with np.errstate(all="ignore"):
        hazard, low, high = (-np.expm1(-np.exp(value)) for value in (step, step - margin, step + margin))
        hazard_error = (1 - hazard) * np.exp(step) * error
    return [
        curve(name, "population_hazard", period, hazard, low, high, hazard_error),
        survival.with_columns(quantity=pl.lit("population_survival")),
    ]
