"""The law of what remains of a spell whose start is unknown: Lu and Weidman's (3.2), with its E-step.

With w(u) = f0(u) / S(u), the remainder t has the density of w(u) g(u + t) integrated over u, and the survival of
w(u) S(u + t). w is the hazard when f0 = g, and 1 / mean when spells start at a steady rate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.kinds.left_truncated.quadrature import rule
from sojourn.models.kinds.left_truncated.standard import Curved, Standard

Elapsed = Literal["stationary", "same"]

# Past this cumulative hazard u + t rounds to t, and only S(t) still matters.
_DEEPEST = 1e6
_SPELLS_AT_ONCE = 128
_TABLE_BLOCK, _MOST_TABLE_POINTS = 8, 1024


class LaterSpells(NamedTuple):
    """A person's later spells are Poisson with log-mean `level + slope log u`, where u is in units of the scale."""

    later: Floats
    level: Floats
    slope: float
    # The log of the scale, since the parameters belong to u in the study's unit of time.
    eta: Floats

    def at(self, log_elapsed: Floats) -> Curved:
        """The log-probability of the count. `log_elapsed` has a row of nodes for each spell."""
        later, log_time = self.later[:, None], log_elapsed + self.eta[:, None]
        log_mean = self.level[:, None] + self.slope * log_elapsed
        mean = np.exp(np.minimum(log_mean, 200))
        design = np.stack([np.ones_like(log_time), log_time])
        value = later * np.minimum(log_mean, 200) - mean - special.gammaln(later + 1)
        return Curved(value, (later - mean) * design, mean * design * design[:, None])

    def take(self, rows: Ints | slice) -> "LaterSpells":
        return LaterSpells(self.later[rows], self.level[rows], self.slope, self.eta[rows])


@dataclass(frozen=True)
class Integral:
    """The log of the integral over u, as a function of log(t / scale)."""

    law: Standard
    elapsed: Elapsed
    # The density of the remainder, not its survival.
    ended: bool
    # The information that would be there if u were known, as EM wants it, not the observed information.
    complete: bool = False
    # The integrand is multiplied by u ** power.
    power: int = 0
    fineness: int = 1

    def __call__(self, log_seen: Floats, count: LaterSpells | None = None) -> Curved:
        deepest = float(self.law.inverse(np.array(_DEEPEST)))
        within = np.minimum(log_seen, deepest)
        packed = self._tabulated(within) if count is None else self._beyond_survival(within, count)
        size = 1 + len(self.law.extra) + 2 * (count is not None)
        found = Curved(packed[0], packed[1 : 1 + size], packed[1 + size :].reshape(size, size, -1))
        _add(found, self.law.log_survival(log_seen))
        return found

    def _tabulated(self, log_seen: Floats) -> Floats:
        """Covariates only rescale time, so one short table serves every spell."""
        if not (seen := np.isfinite(log_seen)).all():
            packed = np.repeat(self._beyond_survival(np.array([-np.inf]), None), len(log_seen), axis=1)
            if seen.any():
                packed[:, seen] = self._tabulated(log_seen[seen])
            return packed
        block = _TABLE_BLOCK * self._spacing
        first, last = int(np.floor(log_seen.min() / block)), int(np.floor(log_seen.max() / block)) + 1
        pays = len(log_seen) > min((last - first + 1) * _TABLE_BLOCK, _MOST_TABLE_POINTS)
        spline = _table(self, first, last) if pays else None
        return self._beyond_survival(log_seen, None) if spline is None else np.ascontiguousarray(spline(log_seen).T)

    @property
    def _spacing(self) -> float:
        return 0.8 * self.law.resolution / self.fineness

    def _beyond_survival(self, log_seen: Floats, count: LaterSpells | None) -> Floats:
        """The result less log S(t), in one array. What is left is smooth, and small even far in the tail."""
        parts = []
        for start in range(0, len(log_seen), _SPELLS_AT_ONCE):
            rows = slice(start, start + _SPELLS_AT_ONCE)
            found = self._integrate(log_seen[rows], None if count is None else count.take(rows))
            _add(found, self.law.log_survival(log_seen[rows]), -1)
            parts.append(np.vstack([found.value, found.slopes, *found.information]))
        return np.hstack(parts)

    def _integrate(self, log_seen: Floats, count: LaterSpells | None) -> Curved:
        step, cover = self.law.resolution, None
        if count is not None:
            step = min(step, 0.6 / (abs(count.slope) * np.sqrt(count.later.max() + 4) + 1e-9))
            cover = (np.log([0.3 + 0 * count.later, count.later + 10]) - count.level) / (count.slope or 1e-9)
        log_elapsed, log_weight = rule(self.law, log_seen, step, self.fineness, cover)
        log_total = np.logaddexp(log_elapsed, log_seen[:, None])
        whole = self.law.log_survival(log_total)
        if self.ended:
            _add(whole, self.law.log_hazard(log_total))
        _add(whole, self.law.log_hazard(log_elapsed) if self.elapsed == "same" else self.law.log_inflow())
        counted = None if count is None else count.at(log_elapsed)
        log_terms = whole.value + log_weight + self.power * log_elapsed + (0 if counted is None else counted.value)
        top = log_terms.max(axis=1)
        posterior = np.exp(log_terms - top[:, None])
        total = posterior.sum(axis=1)
        posterior /= total[:, None]
        diverges = np.maximum(posterior[:, 0], posterior[:, -1]) > 1e-7
        scores = whole.slopes if counted is None else np.concatenate([whole.slopes, counted.slopes])
        slopes = np.einsum("anj,nj->an", scores, posterior)
        information, own = np.zeros((len(scores), len(scores), len(log_seen))), len(whole.slopes)
        information[:own, :own] = np.einsum("abnj,nj->abn", whole.information, posterior)
        if counted is not None:
            information[own:, own:] = np.einsum("abnj,nj->abn", counted.information, posterior)
        if not self.complete:
            # Louis (1982): the information that is missing is the posterior variance of the score.
            spread = (scores - slopes[..., None]) * np.sqrt(posterior)
            information -= np.einsum("anj,bnj->abn", spread, spread)
        return Curved(np.where(diverges, np.inf, top + np.log(total)), slopes, information)


@lru_cache(maxsize=16)
def _table(integral: Integral, first: int, last: int) -> Callable[[Floats], Floats] | None:
    from scipy.interpolate import make_interp_spline

    steps = min((last - first) * _TABLE_BLOCK, _MOST_TABLE_POINTS * integral.fineness)
    ends = np.array([first, last]) * _TABLE_BLOCK * integral._spacing
    # A spline is least accurate at its ends, so they lie outside the range in use.
    grid = ends[0] + np.arange(-3, steps + 4) * (ends[1] - ends[0]) / steps
    grid = grid[integral.law.cumulative(grid) < 1e4 * _DEEPEST]
    values = integral._beyond_survival(grid, None)
    if np.isposinf(values[0]).all():
        return lambda log_seen: np.full((len(log_seen), len(values)), np.inf)
    if len(grid) < 8 or not np.isfinite(values).all():
        return None
    spline: Callable[[Floats], Floats] = make_interp_spline(grid, values.T, k=7, check_finite=False)
    return spline


def _add(to: Curved, other: Curved, sign: int = 1) -> None:
    """Add terms in eta and the law's own parameters, in place."""
    own = len(other.slopes)
    for part, addend in zip((to.value, to.slopes[:own], to.information[:own, :own]), other, strict=True):
        (np.add if sign > 0 else np.subtract)(part, addend, out=part)
