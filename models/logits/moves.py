"""The moves that the logits tell apart, and their chances at given covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sojourn.models.core.arrays import Floats
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.implied import settled


@dataclass(frozen=True)
class Moves:
    """Parameters are ordered by origin, then by destination, then by the formula's column."""

    # For each origin, the labels of the moves out of it.
    labels: Sequence[Sequence[str]]

    @property
    def flat(self) -> list[str]:
        return [label for labels in self.labels for label in labels]

    @property
    def of_origins(self) -> list[slice]:
        """Where each origin's moves are among all."""
        return [slice(*ends) for ends in pairwise(accumulate(map(len, self.labels), initial=0))]

    def chances(self, theta: NDArray[Any], x: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
        """For each row of `theta` and of `x`: the chance of staying in each origin, and that of each move."""
        eta = x @ theta.reshape(len(theta), len(self.flat), -1).swapaxes(1, 2)
        stays, moves = [], []
        for own in self.of_origins:
            top = eta.real[..., own].max(axis=-1, keepdims=True, initial=0)
            odds, stay = np.exp(eta[..., own] - top), np.exp(-top)
            total = stay + odds.sum(axis=-1, keepdims=True)
            stays.append(stay / total)
            moves.append(odds / total)
        return np.concatenate(stays, axis=-1), np.concatenate(moves, axis=-1)

    def predicted(self, estimates: Estimates, x: Floats, origin: int) -> tuple[Floats, Floats]:
        """For each row of `x`, the chances of staying and of each move, and their standard errors."""
        own = self.of_origins[origin]
        stays, moves = (part[0] for part in self.chances(estimates.theta[None], np.nan_to_num(x)))
        chances, unit = np.column_stack([stays[:, origin], moves[:, own]]), np.eye(len(self.labels[origin]) + 1)
        slopes, errors = np.zeros((len(x), len(self.flat))), np.empty_like(chances)
        reach = np.tile(np.abs(x), len(self.flat))
        for outcome, chance in enumerate(chances.T.copy()):
            slopes[:, own] = chance[:, None] * (unit[outcome, 1:] - moves[:, own])
            gradients = (slopes[:, :, None] * x[:, None]).reshape(len(x), len(estimates.theta))
            chances[:, outcome], errors[:, outcome] = settled(estimates, chance, gradients, reach)
        lacking = np.where(np.isnan(x).any(axis=1, keepdims=True), np.nan, 0)
        return chances + lacking, errors + lacking
