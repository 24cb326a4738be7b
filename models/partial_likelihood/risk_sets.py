"""What the partial likelihood needs of each risk set, with Efron's (1977) or Breslow's (1974) rule for ties.

Under Efron's rule the j-th of d tied events meets a risk set from which j / d of the tied rows have gone. As in R's
coxph, each of the d events counts with their mean weight (Therneau and Grambsch 2000, section 7.3).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.models.core.arrays import Floats, Ints, run_starts
from sojourn.models.partial_likelihood.ledgers import CHUNK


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
    # At the times `tied`, the means of 1 / s and f / s; of 1 / s^2, f / s^2 and f^2 / s^2. Elsewhere s is 1 and f is 0.
    first: Floats
    second: Floats
    # The sum of the log-denominators of the partial likelihood.
    log_denominator: float

    @classmethod
    def of(cls, at_risk: Floats, ending: Floats, events: Floats, ties: Ties) -> Self:
        """From `Postings.totals` over the rows at risk, which it overwrites, and over the events at tied times."""
        # A replicate may leave an event time with no weight, and no one at risk.
        size, tied = np.where(events != 0, at_risk[:, 0], np.inf), ties.times
        first, second, logs = np.zeros((2, 0)), np.zeros((3, 0)), np.log(np.where(events != 0, size, 1))
        if len(tied):
            inverse = 1 / (1 - ties.gone * np.repeat(ending[:, 0] / size[tied], ties.counts))
            partial = inverse * ties.gone
            first = np.array([ties.mean(inverse), ties.mean(partial)])
            second = np.array([ties.mean(inverse**2), ties.mean(inverse * partial), ties.mean(partial**2)])
            logs[tied] -= ties.mean(np.log(inverse))
        mean = np.divide(at_risk[:, 1:], size[:, None], out=at_risk[:, 1:])
        return cls(events, size, mean, tied, ending[:, 1:] / size[tied, None], first, second, float(events @ logs))

    @property
    def hazard(self) -> Floats:
        """The baseline's steps; row 1 is the part of its own step that an event is spared."""
        return self._everywhere(self.first, self.events / self.size)

    @property
    def hazard_variance(self) -> Floats:
        """The steps' variance at a known b, which is also how fast they fall as the risk set grows; rows as above."""
        return self._everywhere(self.second, self.events / self.size / self.size)

    @property
    def rise(self) -> Floats:
        """How fast each step rises with the weight of one of its events."""
        return np.asarray(self._everywhere(self.first, 1 / self.size)[0])

    def event_mean(self, times: Ints) -> Floats:
        """The expected x of an event."""
        return self._blend(times, 1, *self.first)

    def hazard_mean(self, times: Ints) -> Floats:
        """The expected x times the baseline's step, which is minus the step's derivative in b."""
        return self._blend(times, 1, *self.second[:2]) * (self.events[times] / self.size[times])[:, None]

    def spared_mean(self, times: Ints) -> Floats:
        """The same for the part of the step that an event is spared."""
        return self._blend(times, 0, *self.second[1:]) * (self.events[times] / self.size[times])[:, None]

    def hazard_means(self, edges: Ints, factor: Floats | None = None) -> Floats:
        """`hazard_mean`, times a factor for each event time from the first edge on, summed between the edges."""
        total = np.zeros((len(edges) - 1, self.mean.shape[1]))
        for times in chunks(int(edges[0]), int(edges[-1])):
            values = self.hazard_mean(times) * (1 if factor is None else factor[times - edges[0], None])
            run = np.searchsorted(edges, times, side="right") - 1
            total[run[run_starts(run)]] += np.add.reduceat(values, run_starts(run))
        return total

    def mean_squares(self, by_time: Floats) -> Floats:
        """The sum over events of `by_time` times the outer product of their expected x."""
        whole, tied = self.events * by_time, self.tied
        factor = self.second * whole[tied]
        whole[tied] = factor[0]
        cross = (self.mean[tied].T * factor[1]) @ self.tied_mean
        total = (self.tied_mean.T * factor[2]) @ self.tied_mean - cross - cross.T
        for times in chunks(0, len(whole)):
            mean = self.mean[times]
            total += (mean.T * whole[times]) @ mean
        return np.asarray(total)

    def _everywhere(self, at_ties: Floats, factor: Floats) -> Floats:
        result = np.zeros((2, len(factor)))
        result[0] = factor
        result[:, self.tied] = at_ties[:2] * factor[self.tied]
        return result

    def _blend(self, times: Ints, untied: float, whole: Floats, gone: Floats) -> Floats:
        result, (own, tie) = self.mean[times] * untied, among(times, self.tied)
        result[own] = self.mean[times[own]] * whole[tie, None] - self.tied_mean[tie] * gone[tie, None]
        return result


def chunks(start: int, stop: int) -> Iterator[Ints]:
    return (np.arange(first, min(first + CHUNK, stop)) for first in range(start, stop, CHUNK))


def among(times: Ints, tied: Ints) -> tuple[Ints, Ints]:
    """Which of `times` are tied, and their places among those."""
    place = np.searchsorted(tied, times)
    own = np.flatnonzero(np.append(tied, -1)[place] == times)
    return own, place[own]
