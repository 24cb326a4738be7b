"""A quadrature rule for the unknown elapsed time u of a spell that was then seen for a time t.

It is the trapezoid rule in log u, whose error falls exponentially with the step, with both tails stretched as in
Takahasi and Mori's double-exponential rules. An adaptive integrator would take a Python call for each spell, and its
changing nodes would make the likelihood rough.
"""

from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Floats
from sojourn.models.kinds.left_truncated.standard import Standard

# Nodes over which a tail's step grows by a factor of e.
_STRETCH = 4.0
# How far a power-law tail is followed, in log u. It sums a tail as slow as u ** -1.001.
_HEAVY_REACH = 3e4
_MOST_NODES = 800
# How far, in log u, the even nodes go out of their way for another factor.
_FARTHEST = 12


class Rule(NamedTuple):
    """A row of nodes for each spell. The integral of f is the sum of f(u) exp(log_weight)."""

    log_elapsed: Floats
    log_weight: Floats


def rule(law: Standard, log_seen: Floats, step: float, fineness: int = 1, cover: Floats | None = None) -> Rule:
    """Nodes for spells of scale 1. They lie evenly from the time seen to where the spell has surely ended.

    They also reach the rows of `cover`, which say where some other factor of the integrand turns.
    """
    heavy, shape = law.heavy, law.shape
    typical = _log_wait(law, log_seen, 1.0)
    low = np.where(np.isfinite(log_seen), np.minimum(log_seen, typical), typical).clip(max=0) - 8 * step - 1 / shape
    high = typical.clip(min=0) + 8 * step + 2 / shape if heavy else _log_wait(law, log_seen, 32 + 5 / shape + 3 * shape)
    if cover is not None:
        low = cover.min(axis=0).clip(low - _FARTHEST, low)
        high = cover.max(axis=0).clip(high, high + _FARTHEST * heavy)
    if not np.isfinite(high - low).all():
        # Some spells never end, or the law has overflowed.
        return Rule(*np.full((2, len(log_seen), 2), np.nan))
    even = int(min(np.ceil((high - low).max() / step), _MOST_NODES)) * fineness
    width, stretch = ((high - low) / even)[:, None], _STRETCH * fineness
    scale = stretch * float(width.min())
    before = np.ceil(stretch * np.log1p(100 / min(shape, 1) / scale))
    after = np.ceil(stretch * np.log1p(_HEAVY_REACH / scale)) if heavy else 1
    index = np.arange(-before, even + after + 1)
    left, right = np.exp(-index / stretch), np.exp((index - even) / stretch) * heavy
    log_elapsed = low[:, None] + width * (index + stretch * (right - left))
    return Rule(log_elapsed, log_elapsed + np.log(width) + np.log1p(left + right))


def _log_wait(law: Standard, log_seen: Floats, hazard: float) -> Floats:
    """log u at which the cumulative hazard of u + t is `hazard` above that of t."""
    log_total = law.inverse(law.cumulative(log_seen) + hazard)
    return log_total + np.log(-np.expm1(log_seen - log_total))
