"""P(t) = exp(Qt) for many generators at once, with exact derivatives in the log of each rate.

scipy's expm_frechet takes one matrix and one direction at a time, and has no second derivative. Eigenvectors, the usual
shortcut, fail where two states have equal exit rates. Both routes here keep the relative precision of small entries.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Flags, Floats, Ints

# The series is used up to 2 ** 6 expected jumps in a step; past that it is too long.
_SERIES_LEVELS = (-4, 6)
# Floats in the largest array of a chunk.
_CHUNK = 1 << 18


class Jet(NamedTuple):
    """Values, and their derivatives with the transitions on axis 1, and on axes 1 and 2."""

    value: Floats
    first: Floats
    second: Floats


@dataclass(frozen=True)
class Chain:
    """Transition k leads from state `origins[k]` to `targets[k]`. `flows` are rates times the length of a step."""

    n_states: int
    origins: Ints
    targets: Ints

    @property
    def size(self) -> int:
        return len(self.origins)

    @property
    def directions(self) -> Floats:
        """The generator of each transition alone, at rate 1."""
        unit = np.eye(self.n_states)
        return unit[self.origins, :, None] * (unit[self.targets] - unit[self.origins])[:, None, :]

    @property
    def reachable(self) -> Flags:
        """Whether some path leads from the row's state to the column's."""
        linked = np.eye(self.n_states)
        linked[self.origins, self.targets] = 1
        return np.linalg.matrix_power(linked, self.n_states) > 0

    def generators(self, flows: Floats) -> Floats:
        return np.tensordot(flows, self.directions, 1)

    def exits(self, flows: Floats) -> Floats:
        """The total flow out of each state."""
        return flows @ np.eye(self.n_states)[self.origins]

    def log_probabilities(
        self, flows: Floats, before: Ints, after: Ints, *, curved: bool = True
    ) -> Iterator[tuple[Ints, Jet]]:
        """Chunks of steps, each with log P(after | before). Without `curved` the second derivatives are empty."""
        low, high = _SERIES_LEVELS
        levels = np.clip(np.frexp(self.exits(flows).max(axis=1))[1], low, high + 1)
        for level in np.unique(levels):
            chosen, jumps = np.flatnonzero(levels == level), 2.0**level
            each = self.size**2 if level > high else max(self._n_terms(jumps), self.n_states**2)
            chunk = max(_CHUNK // (each * self.n_states**2), 1)
            for start in range(0, len(chosen), chunk):
                rows = chosen[start : start + chunk]
                if level > high:
                    entry = (np.arange(len(rows)), ..., before[rows], after[rows])
                    jet = Jet(*(part[entry] for part in self.matrices(flows[rows], 1 + curved)))
                else:
                    jet = self._uniformised(flows[rows], before[rows], after[rows], jumps, curved)
                yield rows, _log(jet)

    def matrices(self, flows: Floats, derivatives: int) -> Jet:
        """Whole matrices P with 0, 1 or 2 derivatives, by scaling and squaring, for rates of any size."""
        squarings = max(int(np.frexp(self.exits(flows).max())[1]) + 3, 0)
        flows, (once, twice) = flows / 2.0**squarings, (self.size * (derivatives > order) for order in (0, 1))
        parts = flows[:, :once, None, None] * self.directions[:once]
        small = Jet(self.generators(flows), parts, np.eye(twice)[:, :, None, None] * parts[:, None, :twice])
        jet, unit = Jet(*(np.zeros_like(part) for part in small)), np.eye(self.n_states)
        for order in range(10 + self.n_states, 0, -1):
            jet = Jet(*(part / order for part in _product(small, jet._replace(value=jet.value + unit))))
        jet = jet._replace(value=jet.value + unit)
        for _ in range(squarings):
            # Rows sum to 1. Left alone, their rounding errors would double with each squaring.
            value, first, second = _product(jet, jet)
            value = value / value.sum(axis=-1, keepdims=True)
            first = first - value[:, None] * first.sum(axis=-1, keepdims=True)
            jet = Jet(value, first, second - value[:, None, None] * second.sum(axis=-1, keepdims=True))
        return jet

    def _n_terms(self, jumps: float) -> int:
        """Enough for the Poisson tail to fall below rounding, after the longest path through the states."""
        return int(jumps + 7.5 * np.sqrt(jumps)) + 6 + self.n_states

    def _uniformised(self, flows: Floats, before: Ints, after: Ints, jumps: float, curved: bool) -> Jet:
        """One entry of each P, as a Poisson mixture of the powers of the stochastic matrix R = I + Qt / jumps."""
        n, states, terms, index = len(flows), self.n_states, self._n_terms(jumps), np.arange(len(flows))
        poisson = np.exp(-jumps) * np.cumprod(np.append(1, jumps / np.arange(1, 2 * terms + 1)))
        shares = flows / jumps
        step = np.eye(states) + self.generators(shares)
        # With E the unit matrix at (after, before), sums[s] adds R^r E R^m over r + m = s. The derivative of the
        # entry of R^(s + 1) along a direction D is then the trace of sums[s] D.
        both = np.zeros((terms, n, 2 * states, states))
        powers, sums = both[:, :, :states], both[:, :, states:]
        powers[0] = np.eye(states)
        for term in range(terms):
            if term:
                np.matmul(both[term - 1], step, out=both[term])
            sums[term, index, :, before] += powers[term, index, :, after]
        a, b, flat = self.origins, self.targets, sums.reshape(terms, -1)
        value = poisson[:terms] @ powers[:, index, before, after]
        once = (poisson[1 : terms + 1] @ flat).reshape(n, states, states)
        first = shares * (once[:, b, a] - once[:, a, a])
        if not curved:
            return Jet(value, first, np.empty((n, 0, 0)))
        order = np.add.outer(np.arange(terms), np.arange(terms))
        twice = (np.where(order < terms, poisson[order + 2], 0) @ flat).reshape(terms, n, -1)
        paths = (twice.transpose(1, 2, 0) @ powers.reshape(terms, n, -1).transpose(1, 0, 2)).reshape(n, *[states] * 4)
        paths = paths[:, :, a, b] - paths[:, :, a, a]
        ordered = (paths[:, b, :, a] - paths[:, a, :, a]).transpose(1, 2, 0) * shares[:, :, None] * shares[:, None, :]
        return Jet(value, first, ordered + ordered.transpose(0, 2, 1) + first[:, :, None] * np.eye(self.size))


def _product(left: Jet, right: Jet) -> Jet:
    kept = left.second.shape[1]
    mixed = left.first[:, :kept, None] @ right.first[:, None, :kept]
    return Jet(
        left.value @ right.value,
        left.first @ right.value[:, None] + left.value[:, None] @ right.first,
        left.second @ right.value[:, None, None]
        + left.value[:, None, None] @ right.second
        + (mixed + mixed.swapaxes(1, 2)),
    )


def _log(jet: Jet) -> Jet:
    first = jet.first / jet.value[:, None]
    kept = first[:, : jet.second.shape[1]]
    return Jet(np.log(jet.value), first, jet.second / jet.value[:, None, None] - kept[:, :, None] * kept[:, None, :])
