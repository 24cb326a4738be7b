"""Turnbull's (1974, 1976) maximum-likelihood estimate from times known to lie in (lower, upper], after a late entry.

In the steps of the cumulative hazard the log-likelihood is concave, and entry only shortens the time survived. Each
round pairs a self-consistency step, which alone can stall short of the maximum, with one of the iterative convex
minorant (Wellner and Zhan 1997). A round costs one pass over the brackets.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import isotonic_regression
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from sojourn.models.core.arrays import Flags, Floats, Ints, tally
from sojourn.schemas.errors import FitError

TOLERANCE = 1e-8
_MOST_ROUNDS = 20_000
# Up to this many values of the cumulative hazard, their information is inverted whole.
MOST_DENSE = 2_000


@dataclass(frozen=True)
class Brackets:
    """The innermost intervals (left, right], which alone can hold events.

    A row survives those from `first` to `low` - 1, and ends in one from `low` to `high` - 1: none if it is censored.
    """

    left: Floats
    right: Floats
    first: Ints
    low: Ints
    high: Ints

    @classmethod
    def of(cls, entry: Floats, lower: Floats, upper: Floats) -> Self:
        """`upper` is infinite for a censored time, and equal to `lower` for an exact one."""
        ends, rank = np.unique(np.concatenate([entry, lower, upper]), return_inverse=True)
        enters, opens, closes = 3 * rank.reshape(3, -1)
        # At one value, an exact time opens, then brackets close, then those that exclude it open. An entry closes an
        # interval too, since events are likelier where fewer are known to survive.
        enters, opens, closes = np.where(entry == 0, -2, enters + 1), opens + 2 * (lower != upper), closes + 1
        event = np.isfinite(upper)
        marks = np.unique(np.concatenate([enters, opens, closes[event]]))
        inner = np.flatnonzero((marks[:-1] % 3 != 1) & (marks[1:] % 3 == 1))
        left, right = marks[inner], marks[inner + 1]
        low = np.searchsorted(left, opens)
        high = np.where(event, np.searchsorted(right, closes, side="right"), low)
        first = np.minimum(np.searchsorted(right, enters, side="right"), low)
        return cls(ends[left // 3], ends[right // 3], first, low, high)


@dataclass(frozen=True)
class Npmle:
    """Its parameters are the `levels`: the distinct values of the cumulative hazard above 0."""

    brackets: Brackets
    weight: Floats
    # By interval: its finite cumulative hazard, and whether nobody is known to survive it, so that all end there.
    steps: Floats
    fatal: Flags
    log_likelihood: float
    rounds: int
    # The largest breach of the Kuhn-Tucker conditions.
    gap: float

    @cached_property
    def cumulative(self) -> Floats:
        """At each end of an interval, 0 first, leaving aside the fatal ones."""
        return _running(self.steps)

    @property
    def certain_steps(self) -> Floats:
        """With a fatal interval's so large that no survivor is left, to the last digit."""
        return self.steps + 40.0 * self.fatal

    @cached_property
    def survival(self) -> Floats:
        return np.where(_running(self.fatal) > 0, 0.0, np.exp(-self.cumulative))

    @cached_property
    def level(self) -> Ints:
        """For each end, 0 or the number of its level. Intervals with no events are taken as known to have none."""
        return _running(self.steps > 0).astype(np.intp)

    @cached_property
    def levels(self) -> Floats:
        return self.cumulative[1:][self.steps > 0]

    def passed(self, times: Floats) -> Ints:
        """The end that holds each time's survival."""
        return np.searchsorted(self.brackets.right, times, side="right")

    def inside(self, times: Floats) -> Flags:
        """Whether each time lies within an interval that holds events, where the data does not say when they fall."""
        end = self.passed(times)
        return np.asarray(
            np.append((self.steps > 0) | self.fatal, False)[end] & (np.append(self.brackets.left, 0)[end] < times)
        )

    def between(self, start: Ints, stop: Ints) -> sparse.csr_array:
        """The derivatives in the levels of the cumulative hazard between pairs of ends."""
        rows, ones = np.arange(len(start)), np.ones(len(start))
        places = np.tile(rows, 2), self.level[np.concatenate([stop, start])]
        matrix = sparse.csr_array((np.concatenate([ones, -ones]), places), shape=(len(rows), len(self.levels) + 1))
        return sparse.csr_array(matrix[:, 1:])

    @cached_property
    def scores(self) -> sparse.csr_array:
        """Each row's, unweighted."""
        rows = self.brackets
        ending = sparse.diags_array(self._odds) @ self.between(rows.low, rows.high)
        return sparse.csr_array(ending - self.between(rows.first, rows.low))

    def information(self, weight: Floats) -> sparse.csr_array:
        within = self.between(self.brackets.low, self.brackets.high)
        return sparse.csr_array(within.T @ (sparse.diags_array(weight * self._odds * (1 + self._odds)) @ within))

    def undetermined(self, gradients: Floats) -> Flags:
        """For each row of derivatives in the levels, whether the data leaves that quantity open."""
        return np.asarray((np.abs(gradients @ self._free) > 1e-9).any(axis=1))

    def solve(self, gradients: Floats) -> Floats:
        """The inverse information times each row of `gradients`, as columns."""
        if not (size := len(self.levels)):
            return gradients.T
        information = self.information(self.weight) + sparse.diags_array(tally(self._free.argmax(axis=0), None, size))
        if size <= MOST_DENSE:
            return np.linalg.solve(information.toarray(), gradients.T).astype(float)
        # So many values come from exact times, which tie neighbours: the tridiagonal part is nearly the whole.
        band = cholesky_banded(np.array([np.append(0, information.diagonal(1)), information.diagonal()]))
        rough = LinearOperator((size, size), lambda vector: cho_solve_banded((band, False), vector), dtype=float)
        solved = [cg(information, gradient, rtol=1e-10, M=rough, maxiter=2_000) for gradient in gradients]
        return np.array([np.full(size, np.nan) if failed else column for column, failed in solved]).T

    @cached_property
    def _odds(self) -> Floats:
        """Of surviving the row's bracket; 0 if it has none."""
        low, high, fatal = self.brackets.low, self.brackets.high, _running(self.fatal)
        within = self.cumulative[high] - self.cumulative[low]
        return np.asarray(1 / np.expm1(np.where((within > 0) & (fatal[high] == fatal[low]), within, np.inf)))

    @cached_property
    def _free(self) -> Floats:
        """A column for each set of levels that no chain of brackets ties to 0, and that so can move together."""
        used, size = (self._odds > 0) & (self.weight > 0), len(self.levels) + 1
        ends = self.level[self.brackets.low[used]], self.level[self.brackets.high[used]]
        count, label = connected_components(sparse.coo_array((np.ones(used.sum()), ends), (size, size)), directed=False)
        return np.asarray(label[1:, None] == np.delete(np.arange(count), label[0]), dtype=float)


def maximise(brackets: Brackets, weight: Floats) -> Npmle:
    size, first, low, high = len(brackets.left), brackets.first, brackets.low, brackets.high
    # A negative replicate weight can outweigh the rest of its cell.
    weight = weight.clip(0)
    present = (weight > 0).astype(float)
    covered = covering(low, high, present, size) > 0
    fatal = covered & (covering(first, low, present, size) == 0)
    live = (high > low) & (weight > 0) & (_running(fatal)[high] == _running(fatal)[low])
    free = covering(low, high, live.astype(float), size) > 0
    place, count = _running(free).astype(np.int64), int(free.sum())
    codes, cell = np.unique(place[low[live]] * (count + 1) + place[high[live]], return_inverse=True)
    survived = covering(first, low, weight, size)[free]
    likelihood = _Likelihood(*np.divmod(codes, count + 1), tally(cell, weight[live], len(codes)), survived)
    steps = np.zeros(size)
    steps[free], rounds, gap = likelihood.maximum() if count else (np.zeros(0), 0, 0.0)
    return Npmle(brackets, weight, steps, fatal, likelihood.value(steps[free]), rounds, gap)


def _running(values: Floats | Flags) -> Floats:
    return np.append(0.0, np.cumsum(values))


def covering(low: Ints, high: Ints, values: Floats, size: int) -> Floats:
    """For each interval, the sum over the ranges that hold it. From the end, where the sums are small."""
    return np.cumsum((tally(high, values, size + 1) - tally(low, values, size + 1))[:0:-1])[::-1]


@dataclass(frozen=True)
class _Likelihood:
    """The sum over brackets of weight * log(1 - exp(-their steps)), less survived . steps."""

    low: Ints
    high: Ints
    weight: Floats
    survived: Floats

    def within(self, steps: Floats) -> Floats:
        cumulative = _running(steps)
        return np.where(self.high == self.low + 1, steps[self.low], cumulative[self.high] - cumulative[self.low])

    def value(self, steps: Floats) -> float:
        return float(self.weight @ np.log(-np.expm1(-self.within(steps))) - self.survived @ steps)

    def maximum(self) -> tuple[Floats, int, float]:
        size, survived = len(self.survived), self.survived
        # With each bracket's events spread evenly: Kaplan and Meier's estimate, if no bracket holds two intervals.
        steps = np.log1p(covering(self.low, self.high, self.weight / (self.high - self.low), size) / survived)
        scale = survived + 1e-5 * survived.max()
        for rounds in range(_MOST_ROUNDS):
            pull = covering(self.low, self.high, self.weight / np.expm1(self.within(steps)), size)
            # At the maximum no step's slope is above 0, and only that of an empty one is below.
            slope = (pull - survived) / scale
            gap = float(max(slope.max(), -slope[steps > 0].min()))
            if gap < TOLERANCE:
                return steps, rounds, gap
            steps = self._towards(steps, np.log1p(np.expm1(steps) * pull.clip(0) / survived))
            steps = self._towards(steps, self._minorant(steps))
        raise FitError(
            f"Turnbull's estimate did not reach its maximum: the Kuhn-Tucker conditions are off by {gap:.1e}."
        )

    def _minorant(self, steps: Floats) -> Floats:
        """A Newton step in the cumulative hazard with a diagonal Hessian, kept monotone."""
        size, odds = len(steps), 1 / np.expm1(self.within(steps))
        slope = covering(self.low, self.high, self.weight * odds, size) - self.survived
        bend = self.weight * odds * (1 + odds)
        curvature = (tally(self.high, bend, size + 1) + tally(self.low, bend, size + 1))[1:]
        # An end may have no bracket on it.
        curvature = np.maximum(curvature, 1e-9 * self.weight.mean())
        target = np.cumsum(steps) - np.diff(slope, append=0) / curvature
        return np.diff(isotonic_regression(target, weights=curvature).x.clip(0), prepend=0)

    def _towards(self, steps: Floats, trial: Floats) -> Floats:
        """`trial`, brought back by halves until it gains."""
        odds = 1 / np.expm1(self.within(steps))
        for _ in range(30):
            with np.errstate(over="ignore"):
                change = -np.expm1(-self.within(trial - steps)) * odds
            if change.min() > -1 + 1e-9 and self.weight @ np.log1p(change) >= self.survived @ (trial - steps):
                return trial
            trial = (trial + steps) / 2
        return steps
