"""Laws on the log-time scale: T = exp(eta) T0, where T0 ** shape has a fixed law (Lu and Weidman, Examples 1 to 3).

Each is a cumulative hazard in z = shape (log t - eta). Every method broadcasts `time` against `eta`.
"""

from abc import abstractmethod

import numpy as np
from scipy import special

from sojourn.models.core.arrays import Floats
from sojourn.models.laws.law import Law, Sloped


class LogTime(Law):
    """`extra` is the log of the shape."""

    names = ("log_shape",)

    @abstractmethod
    def cumulative(self, z: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard H(z), and H'(z)."""

    @abstractmethod
    def log_rate(self, z: Floats) -> tuple[Floats, Floats]:
        """log H'(z), and its derivative."""

    @abstractmethod
    def inverse(self, hazard: Floats) -> Floats:
        """The z at which the cumulative hazard reaches `hazard`."""

    @abstractmethod
    def log_moment(self, power: float) -> tuple[float, float]:
        """log E[exp(power z)] and its derivative in `power`; infinity and NaN where the moment does not exist."""

    def log_survival(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        shape = np.exp(extra[0])
        z = shape * (np.log(time) - eta)
        hazard, rate = self.cumulative(z)
        return Sloped(-hazard, np.stack([shape * rate, -z * rate]))

    def log_hazard(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        shape, log_time = np.exp(extra[0]), np.log(time)
        z = shape * (log_time - eta)
        log_rate, slope = self.log_rate(z)
        return Sloped(log_rate + extra[0] - log_time, np.stack([-shape * slope, 1 + z * slope]))

    def log_quantile(self, share: Floats | float, eta: Floats, extra: Floats) -> Sloped:
        """The log of the time by which `share` of the spells have ended."""
        offset = self.inverse(-np.log1p(-np.asarray(share))) * np.exp(-extra[0])
        value = eta + offset
        return Sloped(value, np.stack([np.ones_like(value), np.broadcast_to(-offset, value.shape)]))

    def log_mean(self, eta: Floats, extra: Floats) -> Sloped:
        """The log of the mean duration, which may be infinite."""
        power = float(np.exp(-extra[0]))
        value, slope = self.log_moment(power)
        return Sloped(eta + value, np.stack([np.ones_like(eta), np.full_like(eta, -power * slope)]))


class Weibull(LogTime):
    """S0(t) = exp(-t ** shape)."""

    def cumulative(self, z: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(z)
        return hazard, hazard

    def log_rate(self, z: Floats) -> tuple[Floats, Floats]:
        return z, np.ones_like(z)

    def inverse(self, hazard: Floats) -> Floats:
        return np.log(hazard)

    def log_moment(self, power: float) -> tuple[float, float]:
        return float(special.gammaln(1 + power)), float(special.digamma(1 + power))

    def cumulative_hazard(self, start: Floats, stop: Floats, eta: Floats, extra: Floats) -> Sloped:
        shape = np.exp(extra[0])
        z = shape * (np.log(stop) - eta)
        hazard, widening = power_difference(z, shape, start, stop)
        return Sloped(hazard, np.stack([-shape * hazard, z * hazard + widening]))


class LogLogistic(LogTime):
    """S0(t) = 1 / (1 + t ** shape). The mean is infinite unless the shape is above 1."""

    def cumulative(self, z: Floats) -> tuple[Floats, Floats]:
        return _softplus(z), special.expit(z)

    def log_rate(self, z: Floats) -> tuple[Floats, Floats]:
        return -_softplus(-z), special.expit(-z)

    def inverse(self, hazard: Floats) -> Floats:
        return hazard + np.log(-np.expm1(-hazard))

    def log_moment(self, power: float) -> tuple[float, float]:
        if power >= 1:
            return np.inf, np.nan
        return -float(np.log(np.sinc(power))), float(special.digamma(1 + power) - special.digamma(1 - power))


class ExpPower(LogTime):
    """S0(t) = exp(1 - exp(t ** shape)), whose hazard is U-shaped when the shape is below 1."""

    def cumulative(self, z: Floats) -> tuple[Floats, Floats]:
        power = np.exp(z)
        hazard = np.expm1(power)
        return hazard, power * (1 + hazard)

    def log_rate(self, z: Floats) -> tuple[Floats, Floats]:
        power = np.exp(z)
        return z + power, 1 + power

    def inverse(self, hazard: Floats) -> Floats:
        return np.log(np.log1p(hazard))

    def log_moment(self, power: float) -> tuple[float, float]:
        # H(z) is a unit exponential. In its log the integrand is smooth and dies fast: the trapezoid rule is exact.
        step = 0.05
        log_hazard = np.arange(-40, 8, step)
        z = self.inverse(np.exp(log_hazard))
        log_terms = power * z + log_hazard - np.exp(log_hazard)
        terms = np.exp(log_terms - log_terms.max())
        return float(log_terms.max() + np.log(step * terms.sum())), float(terms @ z / terms.sum())


BASELINES: dict[str, LogTime] = {"weibull": Weibull(), "loglogistic": LogLogistic(), "exp_power": ExpPower()}


def power_difference(z: Floats, shape: float, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """exp(z) (1 - (start / stop) ** shape), and its derivative in log(shape) at a fixed z.

    Taken as a product, it keeps its digits when the shape is near zero or the interval is narrow.
    """
    whole = np.exp(z)
    if not start.any():
        return whole, np.zeros_like(whole)
    with np.errstate(divide="ignore"):
        gap = np.minimum(shape * np.log1p((stop - start) / start), 1e3)
    return -whole * np.expm1(-gap), whole * (gap * np.exp(-gap))


def _softplus(z: Floats) -> Floats:
    # np.logaddexp(0, z) is several times slower.
    return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))
