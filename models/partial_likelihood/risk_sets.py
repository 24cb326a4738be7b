"""What the partial likelihood needs of each risk set, with Efron's (1977) or Breslow's (1974) rule for ties.

Under Efron's rule the j-th of d tied events meets a risk set from which j / d of the tied rows have gone. As in R's
coxph, each of the d events counts with their mean weight (Therneau and Grambsch 2000, section 7.3).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sojourn.models.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Ties:
    """The event times that have several events and, for each of those events in turn, j / d."""

    times: Ints
    counts: Ints
    starts: Ints
    gone: Floats

    @classmethod
    def of(cls, counts: Ints, efron: bool) -> Self:
        times = np.flatnonzero((counts > 1) & efron)
        tied = counts[times]
        starts = np.cumsum(tied) - tied
        return cls(times, tied, starts, (np.arange(tied.sum()) - np.repeat(starts, tied)) / np.repeat(tied, tied))

    def mean(self, by_event: Floats) -> Floats:
        return np.add.reduceat(by_event, self.starts) / self.counts


@dataclass(frozen=True)
class RiskSums:
    """By event time. Below, f is j / d and s is the share of the risk set that the j-th tied event meets."""

    # The events' weight, and the sum of weight times exp(x b) over the risk set.
    events: Floats
    size: Floats
    # The sums of weight times exp(x b) x over the risk set, and over the events at the times `tied`, over `size`.
    mean: Floats
    tied: Ints
    tied_mean: Floats
    # The means of 1 / s and f / s; of 1 / s^2, f / s^2 and f^2 / s^2.
    first: Floats
    second: Floats
    # The sum of the log-denominators of the partial likelihood.
    log_denominator: float

    @classmethod
    def of(cls, at_risk: Floats, ending: Floats, events: Floats, ties: Ties) -> Self:
        """From the totals of `Postings.totals` over the rows at risk and over the events."""
        # A replicate may leave an event time with no weight, and no one at risk.
        size = np.where(events != 0, at_risk[:, 0], np.inf)
        first, second = np.zeros((2, len(size))), np.zeros((3, len(size)))
        first[0] = second[0] = 1
        logs, tied = np.log(np.where(events != 0, size, 1)), ties.times
        if len(tied):
            inverse = 1 / (1 - ties.gone * np.repeat(ending[tied, 0] / size[tied], ties.counts))
            partial = inverse * ties.gone
            first[:, tied] = ties.mean(inverse), ties.mean(partial)
            second[:, tied] = ties.mean(inverse**2), ties.mean(inverse * partial), ties.mean(partial**2)
            logs[tied] -= ties.mean(np.log(inverse))
        means = at_risk[:, 1:] / size[:, None], ending[tied, 1:] / size[tied, None]
        return cls(events, size, means[0], tied, means[1], first, second, float(events @ logs))

    @cached_property
    def hazard(self) -> Floats:
        """The baseline's steps; row 1 is the part of its own step that an event is spared."""
        return self.first * (self.events / self.size)

    @cached_property
    def hazard_variance(self) -> Floats:
        """The steps' variance at a known b, which is also how fast they fall as the risk set grows; rows as above."""
        return self.second[:2] * (self.events / self.size / self.size)

    def event_mean(self) -> Floats:
        """The expected x of an event."""
        return self._blend(self.first[0], self.first[1])

    @cached_property
    def hazard_mean(self) -> Floats:
        """The expected x times the baseline's step, which is minus the step's derivative in b."""
        return self._blend(self.second[0], self.second[1]) * (self.events / self.size)[:, None]

    def spared_mean(self) -> Floats:
        """The same for the part of the step that an event is spared."""
        return self._blend(self.second[1], self.second[2]) * (self.events / self.size)[:, None]

    def mean_squares(self, by_time: Floats) -> Floats:
        """The sum over events of `by_time` times the outer product of their expected x."""
        factor, tied = self.second * (self.events * by_time), self.tied
        cross = (self.mean[tied].T * factor[1, tied]) @ self.tied_mean
        own = (self.tied_mean.T * factor[2, tied]) @ self.tied_mean
        return np.asarray((self.mean.T * factor[0]) @ self.mean - cross - cross.T + own)

    def _blend(self, whole: Floats, gone: Floats) -> Floats:
        result = self.mean * whole[:, None]
        result[self.tied] -= self.tied_mean * gone[self.tied, None]
        return result
