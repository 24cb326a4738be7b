"""What a distribution must supply to be fitted."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Floats


class Sloped(NamedTuple):
    """Values with their derivatives: `slopes[0]` in the linear predictor, `slopes[1 + j]` in extra parameter j."""

    value: Floats
    slopes: Floats


class Law(ABC):
    """The law of a duration, given a linear predictor `eta` for each time and a vector of `extra` parameters.

    Times are positive and finite, except that `start` may be 0. A new law needs `log_survival` and `log_hazard`.
    """

    # The extra parameters' terms.
    names: tuple[str, ...] = ()

    @abstractmethod
    def log_survival(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        """log P(T > time)."""

    @abstractmethod
    def log_hazard(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        """The log of the density over the survival."""

    def log_density(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        hazard, survival = self.log_hazard(time, eta, extra), self.log_survival(time, eta, extra)
        return Sloped(hazard.value + survival.value, hazard.slopes + survival.slopes)

    def cumulative_hazard(self, start: Floats, stop: Floats, eta: Floats, extra: Floats) -> Sloped:
        """The hazard summed over (start, stop]. A law overrides this where the difference would lose digits."""
        at_stop = self.log_survival(stop, eta, extra)
        value, slopes = -at_stop.value, -at_stop.slopes
        if len(late := np.flatnonzero(start > 0)):
            at_start = self.log_survival(start[late], eta[late], extra)
            value[late] += at_start.value
            slopes[:, late] += at_start.slopes
        return Sloped(value, slopes)
