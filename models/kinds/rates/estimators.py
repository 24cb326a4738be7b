"""Tuma and Hannan's (1979) estimators of a constant rate, as pure functions of arrays.

Each is a count over an exposure, and both are sums over spells. The last axis runs over spells, so any axes before it
can hold the samples of a Monte Carlo study:

    count, exposure = ESTIMATORS["doubled"].totals(Histories(time, event, ...), weight)
    rate(count, exposure), poisson_interval(count, exposure)

A weight of 0 pads samples that have fewer spells than others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from sojourn.models.core.arrays import Flags, Floats

_TAIL = 0.025


@dataclass(frozen=True)
class Histories:
    """What the estimators need to know of each spell. A flag may be one value for all."""

    # Time observed: duration - entry.
    time: Floats
    event: Flags
    # The person's first spell.
    first: Flags | bool = True
    # The spell still under way when the person was last seen.
    last: Flags | bool = False
    # The spell began with an event that was seen.
    after_event: Flags | bool = False
    # It ended in an exit that is not the event.
    other_exit: Flags | bool = False
    # It was censored because its person left the panel.
    attriter: Flags | bool = False


@dataclass(frozen=True)
class Estimator:
    equation: int
    # Each spell's part in the count and in the exposure.
    parts: Callable[[Histories], tuple[Floats, Floats]]
    # Why it is biased, if it is.
    bias: str | None = None

    def totals(self, spells: Histories, weight: Floats | float = 1.0) -> tuple[Floats, Floats]:
        count, exposure = self.parts(spells)
        return (count * weight).sum(axis=-1), (exposure * weight).sum(axis=-1)


def _among(spells: Histories, kept: Flags | bool, count: Flags | bool) -> tuple[Floats, Floats]:
    share = np.broadcast_to(kept, spells.time.shape).astype(float)
    return share * count, share * spells.time


ESTIMATORS = {
    "all_event": Estimator(23, lambda s: _among(s, True, s.event)),
    "first_event": Estimator(25, lambda s: _among(s, s.first, s.event)),
    "last_spell": Estimator(37, lambda s: _among(s, s.last, s.after_event)),
    "last_spell_far": Estimator(30, lambda s: _among(s, s.last, True)),
    "drop_censored": Estimator(27, lambda s: _among(s, s.event, True), "it leaves out the censored spells"),
    "censored_as_event": Estimator(28, lambda s: _among(s, True, True), "it counts each censored spell as an event"),
    "doubled": Estimator(
        38,
        lambda s: (np.ones(s.time.shape), np.where(s.event, s.time, 2 * s.time)),
        "it counts each censored spell as a completed one of twice the length",
    ),
    "drop_other_exits": Estimator(
        55, lambda s: _among(s, np.logical_not(s.other_exit), s.event), "it leaves out the spells with another exit"
    ),
    "drop_attriters": Estimator(
        55, lambda s: _among(s, np.logical_not(s.attriter), s.event), "it leaves out the spells cut short by attrition"
    ),
}


def rate(count: Floats, exposure: Floats) -> Floats:
    """NaN with no exposure."""
    result = np.full(np.broadcast(count, exposure).shape, np.nan)
    return np.asarray(np.divide(count, exposure, out=result, where=exposure > 0))


def poisson_interval(count: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """Garwood's exact 95% interval. It is statsmodels' "exact-c", without two seconds of imports."""
    low = np.where(count > 0, special.gammaincinv(np.where(count > 0, count, 1), _TAIL), 0.0)
    return rate(low, exposure), rate(np.asarray(special.gammaincinv(count + 1, 1 - _TAIL), float), exposure)


def ratio_interval(count: Floats, exposure: Floats, base_count: Floats, base_exposure: Floats) -> tuple[Floats, Floats]:
    """The exact 95% interval of a ratio of rates (45), from the binomial law of the count given both counts' sum."""
    low = np.where(count > 0, special.betaincinv(np.where(count > 0, count, 1), base_count + 1, _TAIL), 0.0)
    high = np.asarray(special.betaincinv(count + 1, base_count, 1 - _TAIL), float)
    scale = rate(base_exposure, exposure)
    return scale * rate(low, 1 - low), scale * rate(high, 1 - high)


def grouped_slope(rates: Floats, widths: Floats) -> Floats:
    """The derivative by the rate of log(1 - exp(-rate * width)), or of log(rate) for an exact time, of width 0."""
    return np.asarray(1 / (rates * special.exprel(np.minimum(rates * widths, 700))))


def grouped_rate(events: Floats, widths: Floats, survived: Floats) -> tuple[Floats, Floats]:
    """The maximum-likelihood rate and its information, when events are known only to lie in brackets.

    `events` counts them by the `widths` of their brackets, along the last axis, and `survived` is the time known to
    hold none. With one width w the rate is log(1 + w Y / survived) / w. NaN if nothing was survived.
    """
    count = events.sum(axis=-1)
    usable = (count > 0) & (survived > 0)
    # The score is convex and falls, so Newton's steps rise to its root from any point below it, as this one is.
    rates = np.where(usable, rate(count, survived + events @ widths / 2), 1.0)
    for _ in range(200):
        slope = grouped_slope(rates[..., None], widths)
        information = (events * slope * (slope + widths)).sum(axis=-1)
        step = np.where(usable, rate((events * slope).sum(axis=-1) - survived, information), 0.0)
        rates = rates + step
        if (np.abs(step) <= 1e-13 * rates).all():
            break
    return np.where(usable, rates, np.where(survived > 0, 0.0, np.nan)), np.where(usable, information, np.nan)
