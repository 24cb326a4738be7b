"""How the chances of the true states move from one wave to the next, forwards and then backwards.

A mass is a list of arrays, each of one state, with a row for each cohort and a column for each history and track.
The backward pass takes the derivative of the log-likelihood in a mass, and gives that in the mass a step before.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.kinds.semi_markov.histories import HistoryChunk
from sojourn.models.kinds.semi_markov.kernels import ENTRY_NODES, Kernel, kernel, past_nodes, steady_state
from sojourn.models.kinds.semi_markov.process import HiddenProcess

Mass = list[Floats]


class Retraced(NamedTuple):
    before: Mass
    # The chance of each true state at the step's end, given all reports.
    posterior: Floats
    # By move: the scores of its x b in this step, and of its law's own parameters.
    scores: Floats


class Clock(ABC):
    # The state of each array of a mass.
    states: list[int]

    def __init__(self, process: HiddenProcess, theta: Floats, chunk: HistoryChunk) -> None:
        self.process, self.chunk, self.widths = process, chunk, np.diff(chunk.times)
        self.scales, self.columns = process.scales(theta, chunk.x), chunk.reports.shape[1]

    @abstractmethod
    def start(self, chances: Floats) -> Mass: ...

    @abstractmethod
    def forward(self, step: int, mass: Mass) -> Mass: ...

    @abstractmethod
    def backward(self, step: int, after: Mass) -> Retraced: ...

    def start_scores(self, joint: Mass) -> Floats | float:
        """The scores that come through `start`, from the posterior of its mass."""
        return 0.0

    def _patterns(self, step: int) -> tuple[Floats, Ints]:
        """The step's distinct scales, and which of them each column has."""
        used, which = np.unique(self.chunk.pattern[0 if self.chunk.steady else step], return_inverse=True)
        return self.scales[:, used], np.resize(which, self.columns)


class Memoryless(Clock):
    """Constant rates need no grid: a step is exp(Qt)."""

    def __init__(self, process: HiddenProcess, theta: Floats, chunk: HistoryChunk) -> None:
        super().__init__(process, theta, chunk)
        self.states = list(range(len(process.states)))
        self._masses: list[Floats] = []
        self._known: dict[float, tuple[Floats, Floats]] = {}

    def start(self, chances: Floats) -> Mass:
        return list(chances[:, None].copy())

    def forward(self, step: int, mass: Mass) -> Mass:
        self._masses.append(np.vstack(mass))
        return list(_apply(self._matrices(step)[0].swapaxes(0, 1), self._masses[step])[:, None])

    def backward(self, step: int, after: Mass) -> Retraced:
        (matrix, slopes), mass, wanted = self._matrices(step), self._masses[step], np.vstack(after)
        scores = _apply(slopes, (mass[:, None] * wanted).reshape(-1, self.columns))
        posterior = _apply(matrix.swapaxes(0, 1), mass) * wanted
        return Retraced(list(_apply(matrix, wanted)[:, None]), posterior, scores[:, None])

    def _matrices(self, step: int) -> tuple[Floats, Floats]:
        key = float(self.widths[step]) if self.chunk.steady else step
        if key not in self._known:
            scales, which = self._patterns(step)
            jet = self.process.chain.matrices(scales.T * self.widths[step], 1)
            parts = (np.moveaxis(part, 0, -1) for part in (jet.value, jet.first.reshape(*jet.first.shape[:2], -1)))
            matrix, slopes = (part.take(which, axis=2) if len(jet.value) > 1 else part for part in parts)
            self._known[key] = matrix, slopes
        return self._known[key]


class _Operators(NamedTuple):
    """For each state that can be left, the kernels of first and of later spells."""

    first: list[Kernel]
    later: list[Kernel]
    # From the entries that older spells cause, by state and cell, to all entries: (I - N)^-1 sums over the spells
    # that begin and end within the step.
    renewal: Floats


class Cohorts(Clock):
    """Each step is cut into cells, and those who enter a state in one cell are a cohort, uniform over it.

    A state that can be left has two arrays, of first spells and of later ones. Any other has one, of one row.
    """

    def __init__(self, process: HiddenProcess, theta: Floats, chunk: HistoryChunk, cells: int) -> None:
        super().__init__(process, theta, chunk)
        origins, targets = process.chain.origins, process.chain.targets
        self.cells, self.extras, self.left = cells, process.extras(theta), np.unique(origins).tolist()
        self.ends = [state for state in range(len(process.states)) if state not in self.left]
        self.states = [*np.repeat(self.left, 2).tolist(), *self.ends]
        self.moves = [np.flatnonzero(origins == state) for state in self.left]
        self.targets = [targets[moves] for moves in self.moves]
        self.edges = np.linspace(0, 1, cells + 1)
        self.entries = (chunk.times[:-1, None, None] + self._within()).reshape(-1, len(ENTRY_NODES))
        self.even = chunk.steady and bool(np.ptp(self.widths) < 1e-12)
        opening = self._patterns(0)[0]
        self.past = [past_nodes(process, self.extras[moves], opening[moves], cells) for moves in self.moves]
        # Under covariates that change, the nodes of an unknown elapsed time cannot be summed beforehand.
        self.by_node = chunk.elapsed is None and not chunk.steady
        self._firsts = self._first_kernels(slice(None), True) if chunk.steady else None
        self._laters = self._later_kernels(len(self.widths) - 1, True) if self.even else None
        # What the forward pass met, by step: the masses, those of later spells with the step's entries, and the ends'.
        self._masses: list[Mass] = []
        # One allocation, which the allocator can reuse: many small ones cost more in page faults than the sums do.
        ends = np.cumsum(cells * np.arange(1, len(chunk.times) + 1))
        self._grown = np.split(np.empty((len(self.left), ends[-1], self.columns)), ends[:-1], axis=1)
        self._ended: list[Mass] = []

    def start(self, chances: Floats) -> Mass:
        mass: Mass = []
        for index, state in enumerate(self.left):
            shares = self._steady_state(index)[0] if self.by_node else np.ones((1, 1))
            mass += [chances[state] * shares, np.empty((0, self.columns))]
        return [*mass, *chances[self.ends, None]]

    def start_scores(self, joint: Mass) -> Floats | float:
        if not self.by_node:
            return 0.0
        parts = [_apply(self._steady_state(index)[1], joint[2 * index]) for index in range(len(self.left))]
        return np.vstack(parts).reshape(len(self.extras), -1, self.columns)

    def forward(self, step: int, mass: Mass) -> Mass:
        (firsts, laters, renewal), old = self._operators(step, False), step * self.cells
        entered = np.zeros((len(self.process.states), self.cells, self.columns))
        for index, (first, later) in enumerate(zip(firsts, laters, strict=True)):
            exits = _apply(first.exits, mass[2 * index]) + _apply(later.exits[:, :old], mass[2 * index + 1])
            entered[self.targets[index]] += exits.reshape(-1, *entered.shape[1:])
        entered = _apply(renewal, entered.reshape(-1, self.columns)).reshape(entered.shape)
        after: Mass = []
        for index, (grown, room) in enumerate(zip(*self._grown[step : step + 2], strict=True)):
            grown[old:] = entered[self.left[index]]
            later_stays = np.multiply(grown, laters[index].stay[0], out=room[: len(grown)])
            after += [mass[2 * index] * firsts[index].stay[0], later_stays]
        ended = [part + entered[state].sum(axis=0) for state, part in zip(self.ends, mass[len(after) :], strict=True)]
        self._masses.append(mass)
        self._ended.append(ended)
        return [*after, *(part.copy() for part in ended)]

    def backward(self, step: int, after: Mass) -> Retraced:
        (firsts, laters, renewal), old = self._operators(step, True), step * self.cells
        mass, grown, before = self._masses[step], self._grown[step], list(after)
        wanted = np.empty((len(self.process.states), self.cells, self.columns))
        posterior, scores = np.empty(wanted.shape[::2]), []
        for index, (state, first, later) in enumerate(zip(self.left, firsts, laters, strict=True)):
            of_first, of_later = after[2 * index : 2 * index + 2]
            sums = _apply(first.stay, mass[2 * index] * of_first) + _apply(later.stay, grown[index] * of_later)
            of_first *= first.stay[0]
            of_later *= later.stay[0]
            posterior[state], wanted[state] = sums[0], of_later[old:]
            scores.append(sums[1:])
        for state, part, slope in zip(self.ends, self._ended[step], after[2 * len(self.left) :], strict=True):
            posterior[state], wanted[state] = (part * slope)[0], slope
        wanted = _apply(renewal.swapaxes(0, 1), wanted.reshape(-1, self.columns)).reshape(wanted.shape)
        for index, (first, later) in enumerate(zip(firsts, laters, strict=True)):
            entries = wanted[self.targets[index]].reshape(-1, self.columns)
            slopes = _apply(first.exit_slopes, mass[2 * index]) + _apply(later.exit_slopes, grown[index])
            scores[index] += np.einsum("pin,in->pn", slopes.reshape(-1, *entries.shape), entries)
            before[2 * index] += _apply(first.exits.swapaxes(0, 1), entries)
            before[2 * index + 1] = before[2 * index + 1][:old]
            before[2 * index + 1] += _apply(later.exits[:, :old].swapaxes(0, 1), entries)
        return Retraced(before, posterior, np.vstack(scores).reshape(len(self.extras), -1, self.columns))

    def _within(self) -> Floats:
        """By step and cell, how far into the step the nodes of entry lie."""
        return np.asarray(self.widths[:, None, None] * (np.arange(self.cells)[:, None] + ENTRY_NODES) / self.cells)

    def _operators(self, step: int, slopes: bool) -> _Operators:
        now = slice(step, step + 1)
        firsts = [table.cohorts(now) for table in self._firsts] if self._firsts else self._first_kernels(now, slopes)
        if self._laters is None:
            return _Operators(firsts, *self._later_kernels(step, slopes))
        # On even waves a cohort's chances depend on its age alone, so the last step's table holds every step's.
        tables, renewal = self._laters
        return _Operators(firsts, [table.cohorts(slice(-(step + 1) * self.cells, None)) for table in tables], renewal)

    def _first_kernels(self, steps: slice, slopes: bool) -> list[Kernel]:
        """With a cohort for each of these steps, or for each node of the one step."""
        scales, which = self._patterns(steps.start or 0)
        edges = (self.chunk.times[:-1, None] + self.widths[:, None] * self.edges)[steps, :, None, None]
        if (elapsed := self.chunk.elapsed) is not None and np.ptp(elapsed):
            scales, which = scales[:, which[: len(elapsed)]], np.resize(np.arange(len(elapsed)), self.columns)
        kernels = []
        for moves, (nodes, weights) in zip(self.moves, self.past, strict=True):
            if elapsed is not None:
                ages, weights = edges + (elapsed if np.ptp(elapsed) else elapsed[0]), np.ones(1)
            elif self.by_node:
                ages, weights = edges + nodes[:, None, None, None], np.ones(1)
            else:
                ages = edges + nodes[:, None]
            hazards = self.process.cumulative(self.extras[moves], ages)
            kernels.append(kernel(hazards, scales[moves], weights, slopes).spread(which))
        return kernels

    def _later_kernels(self, step: int, slopes: bool) -> tuple[list[Kernel], Floats]:
        (scales, which), cells = self._patterns(step), self.cells
        edges = self.chunk.times[step] + self.widths[step] * self.edges
        ages = edges[:, None] - self.entries[: (step + 1) * cells, None]
        hazards, weights = self.process.cumulative(self.extras, ages[..., None]), np.ones(len(ENTRY_NODES))
        kernels = [kernel(hazards[moves], scales[moves], weights, slopes) for moves in self.moves]
        count, size = scales.shape[1], len(self.process.states) * cells
        again = np.zeros((count, len(self.process.states), cells, len(self.process.states), cells))
        for state, targets, table in zip(self.left, self.targets, kernels, strict=True):
            exits = table.exits[:, -cells:].reshape(-1, cells, cells, count)
            again[:, targets, :, state] = exits.transpose(0, 3, 1, 2)
        renewal = np.moveaxis(np.linalg.inv(np.eye(size) - again.reshape(count, size, size)), 0, -1).astype(float)
        return [table.spread(which) for table in kernels], renewal.take(which, axis=2) if count > 1 else renewal

    def _steady_state(self, index: int) -> tuple[Floats, Floats]:
        (scales, which), (nodes, weights), moves = self._patterns(0), self.past[index], self.moves[index]
        shares, slopes = steady_state(self.process.cumulative(self.extras[moves], nodes), scales[moves], weights)
        return shares[:, which], slopes[..., which]


def _apply(matrices: Floats, columns: Floats) -> Floats:
    """Each column times its own matrix, along the last axis of `matrices`, or times the only one."""
    if matrices.shape[2] > 1:
        return np.asarray(np.einsum("icn,cn->in", matrices, columns))
    return matrices[:, :, 0] @ columns if len(columns) != 1 else matrices[:, 0] * columns
