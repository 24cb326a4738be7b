"""The shared likelihood, as a regression."""

from collections.abc import Sequence

import numpy as np

from sojourn.models.core.arrays import Floats, Ints, tally
from sojourn.models.core.regression import Block, Data, Likelihood, Slopes
from sojourn.models.laws.law import Law, Sloped
from sojourn.models.laws.likelihood import log_event, log_likelihood
from sojourn.models.laws.rows import TIMES


class Lifetimes(Likelihood):
    """Rows that have the columns `TIMES`."""

    columns: Sequence[str] = TIMES

    def __init__(self, law: Law, scale: Sequence[float] | None = None) -> None:
        self.law, self.extra, self.extra_scale = law, law.names, scale

    def slopes(self, data: Data, eta: Floats, extra: Floats) -> Slopes:
        value, slopes = log_likelihood(self.law, data["_entry"], data["_lower"], data["_upper"], eta, extra)
        return Slopes(value, slopes[0], slopes[1:])


class Straddling(Lifetimes):
    """Pieces of rows under proportional hazards, where some brackets straddle a break.

    Such a bracket contributes g(H) = log(1 - exp(-H)), with H summed over its pieces. So they must stay together, in
    order and uncollapsed.
    """

    columns = (*TIMES, "_shared")
    coupled = True

    def slopes(self, data: Data, eta: Floats, extra: Floats) -> Slopes:
        upper = np.where(data["_shared"] > 0, np.nan, data["_upper"])
        value, slopes = log_likelihood(self.law, data["_entry"], data["_lower"], upper, eta, extra)
        rows, starts, pieces, event = self._brackets(data, eta, extra)
        value[rows[starts]] += event.value
        slopes[:, rows] += np.repeat(event.slopes[0], np.diff(starts, append=len(rows))) * pieces.slopes
        return Slopes(value, slopes[0], slopes[1:])

    def coupling(self, theta: Floats, block: Block) -> Floats:
        """What `Regression`'s information lacks, because it moves the eta of all of a bracket's pieces together.

        The true term is -g'' u u' with u = sum(H_j x_j), where differencing gives -g'' H sum(H_j x_j x_j').
        """
        size = block.x.shape[1]
        with np.errstate(all="ignore"):
            rows, starts, pieces, event = self._brackets(block.data, block.x.dot(theta[:size]), theta[size:])
            slope, weight = event.slopes[0], block.weights[rows[starts]]
            bend = np.where(weight != 0, weight * slope * (1 + slope), 0)
            sums = block.x.sum_runs(starts, pieces.value, rows)
            whole = np.repeat(bend * np.add.reduceat(pieces.value, starts), np.diff(starts, append=len(rows)))
            differenced = block.x.gram(tally(rows, whole * pieces.value, block.x.shape[0]))
            return np.pad((sums.T * bend) @ sums - differenced, (0, len(theta) - size))

    def _brackets(self, data: Data, eta: Floats, extra: Floats) -> tuple[Ints, Ints, Sloped, Sloped]:
        """The pieces' rows, where among them each bracket begins, their cumulative hazards, and each g(H)."""
        rows = np.flatnonzero(data["_shared"])
        starts = np.flatnonzero(data["_shared"][rows] == 1)
        pieces = self.law.cumulative_hazard(data["_lower"][rows], data["_upper"][rows], eta[rows], extra)
        return rows, starts, pieces, log_event(Sloped(np.add.reduceat(pieces.value, starts), np.ones((1, len(starts)))))
