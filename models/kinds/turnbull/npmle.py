"""Turnbull's (1974, 1976) maximum-likelihood estimate of a distribution from times known to lie in (lower, upper].

Turnbull's own self-consistency steps can take a hundred thousand rounds and stall short of the maximum, so each is
paired with a step of the iterative convex minorant (Wellner and Zhan 1997). A round costs one pass over the brackets.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import LinearOperator, cg

from sojourn.models.core.arrays import Floats, Ints, tally
from sojourn.schemas.errors import FitError

TOLERANCE = 1e-8
_MOST_ROUNDS = 20_000
# Up to this many values of F, their information is inverted whole.
MOST_DENSE = 2_000


@dataclass(frozen=True)
class Brackets:
    """The innermost intervals (left, right], which alone can hold mass. A bracket covers `low` to `high` - 1.

    With F the distribution function at the intervals' ends, 0 first, a bracket has the chance F[high] - F[low].
    """

    left: Floats
    right: Floats
    low: Ints
    high: Ints

    @classmethod
    def of(cls, lower: Floats, upper: Floats) -> Self:
        """`upper` is infinite for a censored time, and equal to `lower` for an exact one."""
        ends, rank = np.unique(np.concatenate([lower, upper]), return_inverse=True)
        # At one value, an exact time opens, then brackets close, then those that exclude it open.
        opens, closes = 3 * rank[: len(lower)] + np.where(lower == upper, 0, 2), 3 * rank[len(lower) :] + 1
        marks = np.unique(np.concatenate([opens, closes]))
        inner = np.flatnonzero((marks[:-1] % 3 != 1) & (marks[1:] % 3 == 1))
        left, right = marks[inner], marks[inner + 1]
        low, high = np.searchsorted(left, opens), np.searchsorted(right, closes, side="right")
        return cls(ends[left // 3], ends[right // 3], low, high)


@dataclass(frozen=True)
class Npmle:
    cdf: Floats
    log_likelihood: float
    rounds: int
    # The largest breach of the Kuhn-Tucker conditions. Times the total weight, it bounds the likelihood left to gain.
    gap: float


def maximise(brackets: Brackets, weight: Floats, start: Floats | None = None) -> Npmle:
    size = len(brackets.left)
    codes, cell = np.unique(brackets.low.astype(np.int64) * (size + 1) + brackets.high, return_inverse=True)
    share = tally(cell, weight, len(codes)) / weight.sum()
    low, high = np.divmod(codes[share > 0], size + 1)
    likelihood = _Likelihood(low, high, share[share > 0], size)
    cdf = np.linspace(0, 1, size + 1) if start is None else start
    for rounds in range(_MOST_ROUNDS):
        mass, pull = np.diff(cdf), likelihood.pull(cdf)
        # At the maximum no interval pulls by more than 1, and those with mass by exactly 1 (Gentleman and Geyer 1994).
        gap = float(max(pull.max() - 1, (1 - pull[mass > 0]).max()))
        if gap < TOLERANCE:
            return Npmle(cdf, float(weight.sum() * likelihood.share @ np.log(likelihood.chance(cdf))), rounds, gap)
        cdf = np.append(0.0, np.cumsum(mass * pull))
        cdf = likelihood.minorant_step(cdf / cdf[-1])
    raise FitError(f"Turnbull's estimate did not reach its maximum: the Kuhn-Tucker conditions are off by {gap:.1e}.")


@dataclass(frozen=True)
class _Likelihood:
    low: Ints
    high: Ints
    share: Floats
    size: int

    def chance(self, cdf: Floats) -> Floats:
        return cdf[self.high] - cdf[self.low]

    def gradient(self, ratio: Floats) -> Floats:
        return tally(self.high, ratio, self.size + 1) - tally(self.low, ratio, self.size + 1)

    def pull(self, cdf: Floats) -> Floats:
        """The derivative of the mean log-likelihood by each interval's mass."""
        return -np.cumsum(self.gradient(self.share / self.chance(cdf)))[:-1].clip(None, 0)

    def minorant_step(self, cdf: Floats) -> Floats:
        """A Newton step with a diagonal Hessian, kept monotone, and halved until it gains."""
        if self.size == 1:
            return cdf
        chance = self.chance(cdf)
        ratio = self.share / chance
        curvature = (tally(self.high, ratio / chance, self.size + 1) + tally(self.low, ratio / chance, self.size + 1))[
            1:-1
        ]
        # A replicate can leave an end with no bracket on it.
        curvature = np.maximum(curvature, 1e-12)
        target = isotonic_regression(cdf[1:-1] + self.gradient(ratio)[1:-1] / curvature, weights=curvature).x
        trial: Floats = np.concatenate([[0.0], np.clip(target, 0, 1), [1.0]])
        for _ in range(12):
            change = self.chance(trial - cdf) / chance
            if change.min() > -1 + 1e-9 and self.share @ np.log1p(change) >= 0:
                return trial
            trial = (trial + cdf) / 2
        return cdf


def levels(cdf: Floats) -> Ints:
    """For each end, which distinct value of F it has: 0 where F is 0, and one more after each interval with mass."""
    return np.append(0, np.cumsum(np.diff(cdf) > 0))


def scores(brackets: Brackets, cdf: Floats) -> sparse.csr_array:
    """Each bracket's score for the distinct values of F between 0 and 1. Intervals with no mass are taken as known."""
    level = levels(cdf)
    inverse, rows = 1 / (cdf[brackets.high] - cdf[brackets.low]), np.arange(len(brackets.low))
    places = (np.tile(rows, 2), np.concatenate([level[brackets.high], level[brackets.low]]))
    matrix = sparse.csr_array((np.concatenate([inverse, -inverse]), places), shape=(len(rows), level[-1] + 1))
    return sparse.csr_array(matrix[:, 1:-1])


def inverse_information(score: sparse.csr_array, weight: Floats, columns: Ints) -> Floats:
    """Some columns of it. A bracket's chance is linear in F, so the information is the scores' outer product."""
    information = sparse.csr_array(score.T @ (sparse.diags_array(weight) @ score))
    size = information.shape[0]
    if size <= MOST_DENSE:
        return np.linalg.solve(information.toarray(), np.eye(size)[:, columns]).astype(float)
    # So many values come from exact times, which tie neighbours: the tridiagonal part is nearly the whole.
    band = cholesky_banded(np.array([np.append(0, information.diagonal(1)), information.diagonal()]))
    rough = LinearOperator((size, size), lambda vector: cho_solve_banded((band, False), vector), dtype=float)
    solved = [cg(information, np.eye(1, size, column)[0], rtol=1e-8, M=rough, maxiter=2_000) for column in columns]
    return np.array([np.full(size, np.nan) if failed else column for column, failed in solved]).T
