"""The likelihood of a block of spells that are independent given x (Lu and Weidman's Assumption 1)."""

from dataclasses import dataclass

import numpy as np

from sojourn.models.core.arrays import Floats, run_starts
from sojourn.models.core.newton import Evaluation
from sojourn.models.core.regression import Block
from sojourn.models.kinds.left_truncated.spells import SpellLikelihood


@dataclass(frozen=True)
class Independent:
    spells: SpellLikelihood

    def evaluate(self, theta: Floats, complete: bool, block: Block) -> Evaluation:
        size = block.x.shape[1]
        rows = self.spells.log_likelihood(block.data, block.x.dot(theta[:size]), theta[size:], complete=complete)
        # A row that a replicate leaves out must not spoil the sum with 0 * inf.
        value, slopes, curvature = (
            part if block.weight is None else np.where(block.weight != 0, part * block.weight, 0) for part in rows
        )
        information = np.empty((len(theta), len(theta)))
        information[:size, :size] = block.x.gram(curvature[0, 0])
        information[size:, :size] = [block.x.tdot(across) for across in curvature[0, 1:]]
        information[:size, size:] = information[size:, :size].T
        information[size:, size:] = curvature[1:, 1:].sum(axis=2)
        gradient = np.append(block.x.tdot(slopes[0]), slopes[1:].sum(axis=1))
        return Evaluation(float(value.sum()), gradient, (information + information.T) / 2)

    def scores(self, theta: Floats, block: Block) -> Floats:
        """A row for each person."""
        size, starts = block.x.shape[1], run_starts(block.person)
        slopes = self.spells.log_likelihood(block.data, block.x.dot(theta[:size]), theta[size:]).slopes
        slopes = slopes if block.pattern is None else slopes[:, block.pattern]
        slopes = slopes if block.row_weight is None else slopes * block.row_weight
        by_extra = np.add.reduceat(slopes[1:], starts, axis=1).T
        return np.hstack([block.x.sum_runs(starts, slopes[0], block.pattern), by_extra])

    def expected_elapsed(self, theta: Floats, block: Block) -> Floats:
        """For each of the block's patterns whose start is unknown."""
        size, left = block.x.shape[1], np.flatnonzero(block.data["_left"] > 0)
        data = {name: column[left] for name, column in block.data.items()}
        return self.spells.expected_elapsed(data, block.x.dot(theta[:size])[left], theta[size:])
