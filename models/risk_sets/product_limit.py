"""Risk sets, and what follows from their hazards: survival (Graham 2023, 10 and 11), incidence and mean lifetime.

statsmodels' SurvfuncRight is not used: it cannot combine delayed entry with competing exits, and gives no influence
values for survey errors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sojourn.models.core.arrays import Flags, Floats, Ints, tally


@dataclass(frozen=True)
class Spans:
    """Spells, or cells of like spells, on a list of times. Each is at risk from position `first` to `last`."""

    first: Ints
    last: Ints
    # Whether it ends in the event, and whether in any exit.
    event: Flags
    exit: Flags
    weight: Floats

    @classmethod
    def on(cls, times: Floats, entry: Floats, duration: Floats, event: Flags, exits: Flags, weight: Floats) -> Self:
        """A spell is at risk on (entry, duration], and at time 0 if it enters then. `times` must hold each duration."""
        last = np.searchsorted(times, duration)
        first = np.where(entry == 0, 0, np.minimum(np.searchsorted(times, entry, side="right"), last))
        return cls(first, last, event, exits, weight)

    def weighted(self, weight: Floats) -> Self:
        return replace(self, weight=weight)

    def total(self, cumulative: Floats) -> Floats:
        """For each spell, the sum over its time at risk of the series whose running sum is given."""
        return cumulative[self.last] - before(cumulative, 0.0)[self.first]


class RiskCounts(NamedTuple):
    """Sums of weights at each time. Those of two batches add up."""

    entering: Floats
    events: Floats
    other_exits: Floats
    censored: Floats
    # Spells with a weight that enter less those that leave; a whole number, free of rounding.
    balance: Floats

    @classmethod
    def of(cls, spans: Spans, size: int) -> Self:
        ending = tally(spans.last * 3 + spans.exit + spans.event, spans.weight, 3 * size).reshape(size, 3)
        present = (spans.weight != 0).astype(float)
        balance = tally(spans.first, present, size) - tally(spans.last, present, size)
        return cls(tally(spans.first, spans.weight, size), ending[:, 2], ending[:, 1], ending[:, 0], balance)


def before(values: Floats, start: float) -> Floats:
    """Each time's value at the time before it."""
    return np.concatenate([[start], values[:-1]])


def quotient(top: Floats | float, bottom: Floats) -> Floats:
    """0 where the divisor is 0: an empty risk set adds nothing to a sum."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0))


def _from_end(values: Floats) -> Floats:
    """The sum of each time's later values."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)


def crossing(starts: Floats, times: Floats, curve: Floats, level: float = 0.5) -> float:
    """Where a curve that falls from 1, in a straight line over each (start, time], first reaches `level`, or NaN.

    This is the median lifetime of Singer and Willett (2003, section 10.2.3).
    """
    reached = np.flatnonzero(curve <= level + 1e-12)
    if not len(reached):
        return np.nan
    k = reached[0]
    above = curve[k - 1] if k and np.isfinite(curve[k - 1]) else 1.0
    return float(starts[k] + (times[k] - starts[k]) * min((above - level) / (above - curve[k]), 1.0))


class ProductLimit:
    """The estimates of one stratum, given survival to its earliest entry."""

    def __init__(self, times: Floats, counts: RiskCounts) -> None:
        self.times, self.counts = times, counts
        leaving = counts.events + counts.other_exits + counts.censored
        # Summed from the end, where risk sets are small, so that rounding stays small beside them.
        staying = np.where(np.cumsum(counts.balance) > 0, _from_end(leaving - counts.entering).clip(0), 0.0)
        self.at_risk: Floats = staying + leaving
        self.without_event: Floats = staying + counts.censored + counts.other_exits
        self.without_exit: Floats = staying + counts.censored
        self.hazard = quotient(counts.events, self.at_risk)
        self.exit_hazard = quotient(counts.events + counts.other_exits, self.at_risk)

    @classmethod
    def of(cls, times: Floats, spans: Spans) -> Self:
        return cls(times, RiskCounts.of(spans, len(times)))

    @cached_property
    def survival(self) -> Floats:
        return np.cumprod(1 - self.hazard, dtype=np.float64)

    @cached_property
    def still_in(self) -> Floats:
        """The chance of no exit of any kind before each time."""
        return before(np.cumprod(1 - self.exit_hazard, dtype=np.float64), 1.0)

    @cached_property
    def incidence(self) -> Floats:
        """Aalen and Johansen (1978): the chance of having left by the event."""
        return np.cumsum(self.still_in * self.hazard)

    def restricted_mean(self, horizon: float) -> float:
        """The mean of min(T, horizon)."""
        return float(min(self.times[0], horizon) + self._areas(horizon).sum())

    def mean_slopes(self, horizon: float) -> Floats:
        """How the restricted mean moves with a unit of weight more among each time's events, at a fixed risk set."""
        areas = self._areas(horizon)
        return -quotient(areas + _from_end(areas), self.without_event)

    def _areas(self, horizon: float) -> Floats:
        return np.asarray(self.survival * np.diff(np.minimum(np.append(self.times, horizon), horizon)))

    def hazard_variance(self) -> Floats:
        """Binomial (Graham 2023, 15)."""
        return quotient(self.hazard * (1 - self.hazard), self.at_risk)

    def survival_variance(self) -> Floats:
        """Greenwood's (Graham 2023, 16)."""
        return self.survival**2 * np.cumsum(quotient(self.hazard, self.without_event))

    def mean_variance(self, horizon: float) -> float:
        return float(self.mean_slopes(horizon) ** 2 @ (self.hazard * self.without_event))

    def influence(self, spans: Spans, slopes: Floats) -> Floats:
        """Each spell's weighted sum of slope times (event - hazard) over its time at risk."""
        return spans.weight * (spans.event * slopes[spans.last] - spans.total(np.cumsum(slopes * self.hazard)))
