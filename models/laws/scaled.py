"""The further baselines that Lu and Weidman name, on their log-time scale: T = exp(eta) T0.

T0 has a hazard of 1 at time 0, so exp(-eta) is a spell's first hazard.
"""

from abc import abstractmethod

import numpy as np
from scipy import special

from sojourn.models.core.arrays import Floats
from sojourn.models.laws.law import Law, Sloped
from sojourn.models.laws.log_rate import GOMPERTZ, Polynomial

_GRID = np.arange(-12, 14, 0.25)
# Spells count as over when this much hazard has built up.
_SPENT = 36.0


class Scaled(Law):
    """Its own functions take log(t / exp(eta)), and give their slopes in that and then in `extra`."""

    # Values of `extra` to search from.
    starts: tuple[tuple[float, ...], ...]

    @abstractmethod
    def cumulative(self, log_time: Floats, extra: Floats) -> Sloped: ...

    @abstractmethod
    def log_rate(self, log_time: Floats, extra: Floats) -> Sloped: ...

    def log_survival(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        value, slopes = self.cumulative(np.log(time) - eta, extra)
        return Sloped(-value, np.vstack([slopes[0], -slopes[1:]]))

    def log_hazard(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        value, slopes = self.log_rate(np.log(time) - eta, extra)
        return Sloped(value - eta, np.vstack([-1 - slopes[0], slopes[1:]]))

    def inverse(self, hazard: Floats, extra: Floats) -> Floats:
        """The log of the time at which the cumulative hazard reaches `hazard`; infinite if it never does."""
        table = np.log(np.fmin(self.cumulative(_GRID, extra).value, 1e300))
        reached, goal = np.log(hazard) < table[-1], np.log(hazard)
        log_time = np.interp(goal, table, _GRID) * reached
        for _ in range(5):
            value, slopes = self.cumulative(log_time, extra)
            log_time -= reached * np.clip((np.log(value) - goal) * value / slopes[0], -0.25, 0.25)
        return np.where(reached, log_time, np.inf)

    def log_mean(self, eta: Floats, extra: Floats) -> Sloped:
        """By the trapezoid rule in log time."""
        end, step = self.inverse(np.array([_SPENT]), extra)[0], 0.02
        if not np.isfinite(end):
            return Sloped(eta + np.inf, np.full((1 + len(extra), len(eta)), np.nan))
        log_time = np.arange(end, min(end, 0) - 24, -step)
        value, slopes = self.cumulative(log_time, extra)
        area = np.exp(log_time - value) * step
        return Sloped(eta + np.log(area.sum()), np.outer([1, *(-slopes[1:] @ area / area.sum())], np.ones_like(eta)))


class CompoundExponential(Scaled):
    """S0(t) = (1 + v t) ** (-1 / v): constant rates that have a gamma law with mean 1 and variance v."""

    names, starts = ("log_variance",), ((-1.0,),)

    def cumulative(self, log_time: Floats, extra: Floats) -> Sloped:
        value, slope = (part * np.exp(-extra[0]) for part in self._logs(log_time, extra))
        return Sloped(value, np.stack([slope, slope - value]))

    def log_rate(self, log_time: Floats, extra: Floats) -> Sloped:
        value, slope = self._logs(log_time, extra)
        return Sloped(-value, np.stack([-slope, -slope]))

    def inverse(self, hazard: Floats, extra: Floats) -> Floats:
        total = hazard * np.exp(extra[0])
        return np.asarray(total + np.log(-np.expm1(-total)) - extra[0])

    def log_mean(self, eta: Floats, extra: Floats) -> Sloped:
        rest = max(-np.expm1(extra[0]), 0 * extra[0])
        return Sloped(eta - np.log(rest), np.outer([1, (1 - rest) / rest], np.ones_like(eta)))

    def _logs(self, log_time: Floats, extra: Floats) -> tuple[Floats, Floats]:
        return np.logaddexp(0, log_time + extra[0]), special.expit(log_time + extra[0])


class GompertzMakeham(Scaled):
    """h0(t) = p + (1 - p) exp(slope t), where the constant share p is fitted as its logit."""

    names, starts = ("logit_constant", "slope"), ((0.0, 1.0), (-1.0, -1.0))

    def cumulative(self, log_time: Floats, extra: Floats) -> Sloped:
        time, (share, rest) = np.exp(log_time), special.expit([extra[0], -extra[0]])
        moving, (_, by_slope) = GOMPERTZ.cumulative_hazard(0 * time, time, 0 * time, extra[1:])
        rise = time * (share + rest * np.exp(extra[1] * time))
        return Sloped(share * time + rest * moving, np.stack([rise, share * rest * (time - moving), rest * by_slope]))

    def log_rate(self, log_time: Floats, extra: Floats) -> Sloped:
        time = np.exp(log_time)
        moving = special.expit(extra[1] * time - extra[0])
        value = np.logaddexp(extra[0], extra[1] * time) - np.logaddexp(0, extra[0])
        return Sloped(value, np.stack([moving * extra[1] * time, special.expit(-extra[0]) - moving, moving * time]))


class ScaledPolynomial(Scaled):
    """log h0(t) = slope t + slope_2 t ** 2."""

    _unscaled = Polynomial(2)
    names, starts = _unscaled.names, ((0.0, 0.02),)

    def cumulative(self, log_time: Floats, extra: Floats) -> Sloped:
        time = np.exp(log_time)
        value, slopes = self._unscaled.cumulative_hazard(0 * time, time, 0 * time, extra)
        return Sloped(value, np.vstack([np.exp(log_time + self.log_rate(log_time, extra).value), slopes[1:]]))

    def log_rate(self, log_time: Floats, extra: Floats) -> Sloped:
        powers = np.exp(np.outer([1, 2], log_time))
        return Sloped(extra @ powers, np.vstack([extra * [1, 2] @ powers, powers]))


SCALED: dict[str, Scaled] = {
    "gompertz_makeham": GompertzMakeham(),
    "compound_exponential": CompoundExponential(),
    "polynomial": ScaledPolynomial(),
}
