"""What one step does to a cohort: those who entered a state at about the same time."""

from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.kinds.semi_markov.process import HiddenProcess

# Two Gauss-Legendre nodes stand for a time of entry that is uniform in a cell.
ENTRY_NODES = 0.5 + np.array([-1, 1]) / np.sqrt(12)
# Past this cumulative hazard no one is left.
_SPENT = 30.0


class Kernel(NamedTuple):
    """The last two axes are the cohort and the history; the latter has one entry if all histories share it.

    Slopes are in each move's x b and then its law's own parameters, move after move.
    """

    # The chance of each move in each cell of the step, and its slopes.
    exits: Floats
    exit_slopes: Floats
    # The chance of staying to the step's end, and then its slopes.
    stay: Floats

    def cohorts(self, chosen: slice) -> "Kernel":
        return Kernel(*(part[:, chosen] for part in self))

    def spread(self, which: Ints) -> "Kernel":
        return self if self.stay.shape[2] == 1 else Kernel(*(part.take(which, axis=2) for part in self))


def kernel(hazards: Floats, scales: Floats, weights: Floats, slopes: bool) -> Kernel:
    """`hazards` is cumulative, by cohort, edge of a cell, node and history. `scales` is by move and history.

    A cohort is a mixture of its nodes, which count by their `weights` and by their survival to the step's start.
    """
    total = sum(hazard[0] * scale for hazard, scale in zip(hazards, scales, strict=True))
    assert isinstance(total, np.ndarray)
    survival = np.exp(total[:, :1].min(axis=2, keepdims=True) - total) * weights[:, None]
    survival /= survival[:, :1].sum(axis=2, keepdims=True)
    leaving, size = survival[:, :-1] - survival[:, 1:], total.shape[::3]
    stay, exits = survival[:, -1].sum(axis=1), leaving.sum(axis=2)[None]
    if competing := len(hazards) > 1:
        rises, rise = np.diff(hazards, axis=3), np.maximum(np.diff(total, axis=1), 1e-300)
        shares = rises[:, 0] * scales[:, None, None, None] / rise
        exits = np.einsum("ciqn,mciqn->mcin", leaving, shares)
    if not slopes:
        return Kernel(_by_cell(exits), np.empty((0, *size)), stay[None])

    lost = np.einsum("mpciqn,ciqn->mpcin", hazards, survival) * scales[:, None, None, None]
    if competing:
        pulls = hazards * survival
        tilts = rises * (leaving / rise)
        moved = np.einsum("mpciqn,tciqn->mptcin", np.diff(pulls, axis=3) - tilts, shares)
        own = np.arange(len(hazards))
        moved[own, :, own] += tilts.sum(axis=4)
        moved *= scales[:, None, None, None, None]
    else:
        moved = np.diff(lost, axis=3)[:, :, None]
    moved += lost[:, :, None, :, :1] * exits
    kept = lost[:, :, :, 0] * stay - lost[:, :, :, -1]
    return Kernel(_by_cell(exits), _by_cell(moved), np.concatenate([stay[None], kept.reshape(-1, *size)]))


def past_nodes(process: HiddenProcess, extras: Floats, scales: Floats, cells: int) -> tuple[Floats, Floats]:
    """Nodes and weights for an integral of the survival over the elapsed time.

    Up to the last break it is the midpoint rule. From there it is the trapezoid rule in log time, with the short end
    stretched as in a double-exponential rule. The nodes do not move with the parameters, so slopes are exact.
    """
    step, kinked = 1.6 / cells, max(process.breaks, default=0) / process.unit
    index, count = np.arange(-4, 18, step), int(np.ceil(min(kinked, 48) * cells))
    stretch = np.exp(-index - 1.5)
    tail = np.exp(index - stretch)
    nodes = np.append((np.arange(count) + 0.5) * kinked / max(count, 1), kinked + tail)
    weights = np.append(np.full(count, kinked / max(count, 1)), tail * (1 + stretch) * step)
    kept = max(int((scales.min(axis=1) @ process.cumulative(extras, nodes)[:, 0] < _SPENT).sum()), 1)
    return nodes[:kept], weights[:kept]


def steady_state(hazards: Floats, scales: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each node's share of S(u) / mean, by history, and the slopes of its logarithm. `hazards` is by node."""
    pulls = hazards[..., None] * scales[:, None, None]
    shares = weights[:, None] * np.exp(-pulls[:, 0].sum(axis=0))
    shares /= shares.sum(axis=0)
    return shares, ((pulls * shares).sum(axis=2, keepdims=True) - pulls).reshape(-1, *shares.shape)


def _by_cell(values: Floats) -> Floats:
    """From (..., cohort, cell, history), with all that precedes the cohort on one axis."""
    return values.swapaxes(-3, -2).reshape(-1, values.shape[-3], values.shape[-1])
