"""Laws on the log-hazard scale: the hazard is exp(eta) times a baseline (Tuma and Hannan 1979, time dependence)."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from sojourn.models.core.arrays import Floats
from sojourn.models.laws.law import Law, Sloped
from sojourn.models.laws.log_time import Weibull, power_difference

# A panel of these nodes is exact to about 1e-13 while the log-hazard moves by less than _RISE across it.
_NODES, _WEIGHTS = legendre.leggauss(20)
_RISE, _MOST_PANELS = 24, 64
_PROBES = np.linspace(0, 1, 9)
_CHUNK = 1 << 15


class LogRate(Law):
    """A law that is defined by its cumulative hazard between any two times."""

    @abstractmethod
    def cumulative_hazard(self, start: Floats, stop: Floats, eta: Floats, extra: Floats) -> Sloped: ...

    def log_survival(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        hazard = self.cumulative_hazard(np.zeros_like(time), time, eta, extra)
        return Sloped(-hazard.value, -hazard.slopes)


class Polynomial(LogRate):
    """log h(t) = eta + extra[0] t + extra[1] t ** 2 + ...: the exponential at degree 0 and the Gompertz at 1."""

    def __init__(self, degree: int, origin: float = 0) -> None:
        # The powers are those of t - origin.
        self.origin = origin
        self.names = tuple("slope" if power == 1 else f"slope_{power}" for power in range(1, degree + 1))

    def log_hazard(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        powers = _powers(time - self.origin, len(extra))
        return Sloped(eta + extra @ powers[1:], powers)

    def cumulative_hazard(self, start: Floats, stop: Floats, eta: Floats, extra: Floats) -> Sloped:
        width, start, stop = stop - start, start - self.origin, stop - self.origin
        if not len(extra):
            hazard = np.exp(eta) * width
            return Sloped(hazard, hazard[None].copy())
        if len(extra) == 1:
            rise = extra[0] * width
            hazard = np.exp(eta + extra[0] * start + np.maximum(rise, 0)) * width * special.exprel(-np.abs(rise))
            return Sloped(hazard, np.stack([hazard, hazard * (start + width * _centre(rise))]))
        return self._integrated(start, stop, eta, extra)

    def _integrated(self, start: Floats, stop: Floats, eta: Floats, extra: Floats) -> Sloped:
        """By Gauss-Legendre quadrature, on more panels where the log-hazard is steep."""
        if (panels := _panels(start, stop, extra)) > 1:
            horizon = np.inf if self.origin else self._horizon(extra)
            stop = np.where(start < horizon, np.minimum(stop, horizon), stop)
            panels = _panels(start, stop, extra)
        width, slopes = stop - start, np.zeros((1 + len(extra), len(eta)))
        nodes = ((np.arange(panels)[:, None] + (1 + _NODES) / 2) / panels).ravel()
        weights, chunk = np.concatenate([_WEIGHTS / (2 * panels)] * panels), max(_CHUNK // len(nodes), 1)
        for first in range(0, len(eta), chunk):
            rows = slice(first, first + chunk)
            time = start[rows, None] + width[rows, None] * nodes
            hazard = np.exp(eta[rows, None] + time * np.polyval(extra[::-1], time))
            for power in range(len(extra) + 1):
                slopes[power, rows] = hazard @ weights * width[rows]
                hazard *= time
        return Sloped(slopes[0].copy(), slopes)

    def _horizon(self, extra: Floats) -> float:
        """The time past which a falling hazard is nothing beside its peak."""
        if not extra[-1] < 0:
            return np.inf
        curve = np.polynomial.Polynomial([0, *extra])
        peak = curve(np.append(np.maximum(curve.deriv().roots().real, 0), 0)).max()
        roots = (curve - peak + 50).roots()
        return float(roots.real[np.isreal(roots)].max())


class WeibullHazard(LogRate):
    """The Weibull with proportional hazards: H(t) = exp(eta) t ** shape."""

    names = ("log_shape",)

    def log_hazard(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        shape, log_time = np.exp(extra[0]), np.log(time)
        return Sloped(eta + extra[0] + (shape - 1) * log_time, np.stack([np.ones_like(eta), 1 + shape * log_time]))

    def cumulative_hazard(self, start: Floats, stop: Floats, eta: Floats, extra: Floats) -> Sloped:
        shape = np.exp(extra[0])
        log_power = shape * np.log(stop)
        hazard, widening = power_difference(eta + log_power, shape, start, stop)
        return Sloped(hazard, np.stack([hazard, log_power * hazard + widening]))

    def log_mean(self, eta: Floats, extra: Floats) -> Sloped:
        power = np.exp(-extra[0])
        value, slopes = Weibull().log_mean(-power * eta, extra)
        return Sloped(value, np.stack([-power * slopes[0], slopes[1] + power * eta]))


class Stepwise(LogRate):
    """log h(t) = eta + extra[j - 2] in interval j, and eta in the first. The breaks make intervals (a, b]."""

    def __init__(self, breaks: Sequence[float]) -> None:
        self.edges = np.array([0, *breaks, np.inf])
        self.names = tuple(f"C(interval)[T.{number}]" for number in range(2, len(self.edges)))

    def log_hazard(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        inside = np.searchsorted(self.edges[1:], time) == np.arange(1, len(extra) + 1)[:, None]
        return Sloped(eta + extra @ inside, np.vstack([np.ones_like(eta), inside]))

    def cumulative_hazard(self, start: Floats, stop: Floats, eta: Floats, extra: Floats) -> Sloped:
        low, high = self.edges[:-1, None], self.edges[1:, None]
        parts = (stop.clip(low, high) - start.clip(low, high)) * np.exp(eta + np.append(0, extra)[:, None])
        return Sloped(parts.sum(axis=0), np.vstack([parts.sum(axis=0), parts[1:]]))


EXPONENTIAL, GOMPERTZ = Polynomial(0), Polynomial(1)


def check_breaks(breaks: Sequence[float], key: str = "breaks") -> None:
    if any(not earlier < later < np.inf for earlier, later in pairwise([0, *breaks])):
        raise ValueError(f"`{key}` must be above 0 and rise; the first interval starts at 0 by itself")


def _panels(start: Floats, stop: Floats, extra: Floats) -> int:
    derivative = extra * np.arange(1, len(extra) + 1)
    low, high = start.min(initial=0), stop.max(initial=0)
    steepest = np.abs(derivative @ _powers(low + (high - low) * _PROBES, len(extra) - 1)).max()
    rise = float(steepest * (stop - start).max(initial=0))
    return int(rise / _RISE) + 1 if rise < _RISE * _MOST_PANELS else _MOST_PANELS


def _powers(time: Floats, degree: int) -> Floats:
    powers = np.ones((degree + 1, len(time)))
    for power in range(degree):
        powers[power + 1] = powers[power] * time
    return powers


def _centre(rise: Floats) -> Floats:
    """The mean of the density on (0, 1) that is proportional to exp(rise u), by its series where terms cancel."""
    small = np.abs(rise) < 0.02
    size = np.where(small, 1, np.abs(rise))
    far = np.sign(rise) * (-1 / np.expm1(-size) - 1 / size - 0.5)
    square = rise * rise
    return 0.5 + np.where(small, rise * (1 / 12 - square * (1 / 720 - square / 30240)), far)
