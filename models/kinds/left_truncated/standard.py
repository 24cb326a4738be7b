"""The law of T0 at given values of its own parameters, as the integral over the elapsed time needs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Floats
from sojourn.models.laws.law import Sloped
from sojourn.models.laws.log_time import BASELINES, LogTime
from sojourn.models.laws.scaled import SCALED, Scaled

LAWS: dict[str, LogTime | Scaled] = {**BASELINES, **SCALED}
# The second derivative of each baseline's `log_rate`, from its first.
_BENDS: dict[str, Callable[[Floats], Floats]] = {
    "weibull": lambda slope: 0 * slope,
    "loglogistic": lambda slope: slope * (slope - 1),
    "exp_power": lambda slope: slope - 1,
}
# Far beyond real durations.
_SHAPES = (0.02, 50)
_NUDGE = 1e-7


class Curved(NamedTuple):
    """Log-likelihoods of rows, with slopes (q, n) and information (q, q, n) in eta and the further parameters."""

    value: Floats
    slopes: Floats
    information: Floats


@dataclass(frozen=True)
class Standard(ABC):
    """Times are logarithms, in units of the scale."""

    distribution: str
    extra: tuple[float, ...]

    @property
    def heavy(self) -> bool:
        """Whether the survival falls as a power of time."""
        return self.distribution in ("loglogistic", "compound_exponential")

    @property
    @abstractmethod
    def shape(self) -> float:
        """The power of time that the cumulative hazard begins as."""

    @property
    @abstractmethod
    def resolution(self) -> float:
        """A step in log time over which the law changes little enough for nine digits."""

    @property
    @abstractmethod
    def in_range(self) -> bool: ...

    @abstractmethod
    def cumulative(self, log_time: Floats) -> Floats: ...

    @abstractmethod
    def inverse(self, hazard: Floats) -> Floats: ...

    @abstractmethod
    def log_survival(self, log_time: Floats) -> Curved: ...

    @abstractmethod
    def log_hazard(self, log_time: Floats) -> Curved: ...

    @abstractmethod
    def log_inflow(self) -> Curved:
        """-log(mean), shaped to add to every node."""


def standard(distribution: str, extra: Iterable[float]) -> Standard:
    """`extra` may go on past the law's own parameters."""
    return _standard(distribution, tuple(map(float, extra))[: len(LAWS[distribution].names)])


@lru_cache(maxsize=16)
def _standard(distribution: str, extra: tuple[float, ...]) -> Standard:
    return (_OneShape if distribution in BASELINES else _Differenced)(distribution, extra)


class _OneShape(Standard):
    """A function of z = shape (log t - eta), whose two derivatives come by the chain rule."""

    @property
    def shape(self) -> float:
        return float(np.exp(self.extra[0]))

    @property
    def resolution(self) -> float:
        return 0.3 / max(self.shape * (3.2 if self.distribution == "exp_power" else 1), 1)

    @property
    def in_range(self) -> bool:
        return _SHAPES[0] < self.shape < _SHAPES[1]

    def cumulative(self, log_time: Floats) -> Floats:
        return self._law.cumulative(self.shape * log_time)[0]

    def inverse(self, hazard: Floats) -> Floats:
        return self._law.inverse(hazard) / self.shape

    def log_survival(self, log_time: Floats) -> Curved:
        # Keeps 0 * infinity out of the slopes at t = 0, and where the hazard would overflow.
        z = np.clip(self.shape * log_time, -1e9, float(self._law.inverse(np.array(1e100))))
        hazard, rate = self._law.cumulative(z)
        return self._in_parameters(z, -hazard, -rate, -rate * self._law.log_rate(z)[1])

    def log_hazard(self, log_time: Floats) -> Curved:
        z = self.shape * log_time
        log_rate, slope = self._law.log_rate(z)
        found = self._in_parameters(z, log_rate + self.extra[0] - log_time, slope, _BENDS[self.distribution](slope))
        found.slopes[1] += 1
        return found

    def log_inflow(self) -> Curved:
        power, nudge = 1 / self.shape, 1e-6
        value, slope = self._law.log_moment(power)
        bend = (self._law.log_moment(power + nudge)[1] - self._law.log_moment(power - nudge)[1]) / (2 * nudge)
        information = np.array([[0, 0], [0, power * slope + power**2 * bend]])
        return Curved(np.array(-value), np.array([-1, power * slope])[:, None, None], information[..., None, None])

    @property
    def _law(self) -> LogTime:
        return BASELINES[self.distribution]

    def _in_parameters(self, z: Floats, value: Floats, slope: Floats, bend: Floats) -> Curved:
        mixed = slope + z * bend
        across = self.shape * mixed
        information = np.stack([-(self.shape**2) * bend, across, across, -z * mixed]).reshape(2, 2, *z.shape)
        return Curved(value, np.stack([-self.shape * slope, z * slope]), information)


class _Differenced(Standard):
    """Any `Scaled` law, with its information from differences of its slopes."""

    @property
    def shape(self) -> float:
        return 1.0

    @cached_property
    def resolution(self) -> float:
        value, slopes = self._law.cumulative(self.inverse(np.array([0.1, 1, 30])), np.array(self.extra))
        return 0.3 / float(np.nanmax([1, *(slopes[0] / value)]))

    @property
    def in_range(self) -> bool:
        return self.distribution == "polynomial" or abs(self.extra[0]) < 12

    def cumulative(self, log_time: Floats) -> Floats:
        return self._law.cumulative(np.maximum(log_time, -700), np.array(self.extra)).value

    def inverse(self, hazard: Floats) -> Floats:
        return self._law.inverse(np.ravel(hazard), np.array(self.extra)).reshape(np.shape(hazard))

    def log_survival(self, log_time: Floats) -> Curved:
        def at(eta: float, extra: Floats) -> Sloped:
            value, slopes = self._law.cumulative(np.maximum(log_time, -700).ravel() - eta, extra)
            return Sloped(-value, np.vstack([slopes[0], -slopes[1:]]))

        return differenced(at, np.array(self.extra), log_time.shape)

    def log_hazard(self, log_time: Floats) -> Curved:
        def at(eta: float, extra: Floats) -> Sloped:
            value, slopes = self._law.log_rate(log_time.ravel() - eta, extra)
            return Sloped(value, np.vstack([-1 - slopes[0], slopes[1:]]))

        return differenced(at, np.array(self.extra), log_time.shape)

    def log_inflow(self) -> Curved:
        return self._inflow

    @cached_property
    def _inflow(self) -> Curved:
        mean = differenced(lambda eta, extra: self._law.log_mean(np.array([eta]), extra), np.array(self.extra), (1, 1))
        return Curved(*(-part for part in mean))

    @property
    def _law(self) -> Scaled:
        return SCALED[self.distribution]


def differenced(at: Callable[[float, Floats], Sloped], extra: Floats, shape: tuple[int, ...]) -> Curved:
    """`at` takes a shift of eta and the law's parameters."""
    here, steps = at(0, extra), _NUDGE * np.eye(1 + len(extra))
    information = np.stack([(here.slopes - at(step[0], extra + step[1:]).slopes) / _NUDGE for step in steps])
    return Curved(*(part.reshape(*part.shape[:-1], *shape) for part in (*here, information)))
