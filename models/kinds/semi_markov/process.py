"""The states, moves and kinds of wrong report of one model, and where each has its parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.kinds.markov.chain import Chain
from sojourn.models.laws.law import Law
from sojourn.models.laws.log_rate import EXPONENTIAL, Stepwise, WeibullHazard

# What a wave can show besides a state. They count from the end of a row of `HiddenProcess.emissions`.
BLANK, IMPOSSIBLE, ALIVE = -1, -2, -3
_SHAPES = (0.1, 10)


def law_of(distribution: str, breaks: list[float]) -> Law:
    return {"piecewise": Stepwise(breaks), "weibull": WeibullHazard()}.get(distribution, EXPONENTIAL)


@dataclass(frozen=True)
class HiddenProcess:
    """Parameters come in this order: for each move, the formula's columns and then the law's own; the first state's
    logits; the logit of each wrong report against the right one; and the logit of a copy.
    """

    states: list[str]
    # Each move's origin and target, in order of origin.
    moves: list[tuple[int, int]]
    # The states that are not absorbing, and those of them that a history may begin in.
    alive: list[int]
    opening: list[int]
    columns: list[str]
    distribution: str
    breaks: list[float]
    # The law's clock counts in this unit, a typical step, so that the shape barely moves the intercept.
    unit: float
    misclassification: bool
    seams: bool

    @cached_property
    def chain(self) -> Chain:
        return Chain(len(self.states), *np.array(self.moves, dtype=np.intp).reshape(-1, 2).T)

    @cached_property
    def law(self) -> Law:
        return law_of(self.distribution, [time / self.unit for time in self.breaks])

    @cached_property
    def labels(self) -> list[str]:
        return [f"{self.states[a]}->{self.states[b]}" for a, b in self.moves]

    @cached_property
    def mistakes(self) -> list[tuple[int, int]]:
        """Each true state with a state that it may be reported as."""
        return [(a, b) for a in self.alive for b in self.alive if a != b and self.misclassification]

    @cached_property
    def names(self) -> list[str]:
        effects = [f":{column}" * (column != "Intercept") for column in self.columns]
        return [
            *(label + term for label in self.labels for term in (*effects, *(f":{name}" for name in self.law.names))),
            *(f"first[{self.states[state]}]{term}" for state in self.opening[1:] for term in effects),
            *(f"reported[{self.states[a]} as {self.states[b]}]" for a, b in self.mistakes),
            *["seam_copy"] * self.seams,
        ]

    @cached_property
    def of_moves(self) -> Ints:
        """The positions of the parameters, a row for each move."""
        return np.arange(len(self.moves) * (len(self.columns) + len(self.law.names))).reshape(len(self.moves), -1)

    @cached_property
    def of_opening(self) -> Ints:
        count = (len(self.opening) - 1) * len(self.columns)
        return self.of_moves.size + np.arange(count).reshape(-1, len(self.columns))

    @cached_property
    def of_chances(self) -> Ints:
        """Those of the mistakes, then that of a copy."""
        return np.arange(self.of_moves.size + self.of_opening.size, len(self.names))

    @cached_property
    def copies(self) -> Ints:
        """A row for each copy of the formula's columns."""
        return np.vstack([self.of_moves[:, : len(self.columns)], self.of_opening])

    def extras(self, theta: Floats) -> Floats:
        """The law's own parameters, a row for each move."""
        return theta[self.of_moves[:, len(self.columns) :]]

    def scales(self, theta: Floats, x: Floats) -> Floats:
        """exp(x b), a row for each move."""
        return np.asarray(np.exp(theta[self.of_moves[:, : len(self.columns)]] @ x.T))

    def beyond(self, theta: Floats) -> Floats:
        """How far each log shape lies outside the range of real durations; 0 for every other parameter."""
        excess = np.zeros(len(theta))
        if self.distribution == "weibull":
            excess[self.of_moves[:, -1]] = (self.extras(theta) - self.extras(theta).clip(*np.log(_SHAPES)))[:, 0]
        return excess

    def cumulative(self, extras: Floats, time: Floats) -> Floats:
        """For each row of `extras`, the baseline's cumulative hazard and then its derivatives in them."""
        started = time.ravel() > 0
        stop, found = time.ravel()[started], np.zeros((len(extras), 1 + extras.shape[1], time.size))
        for move, extra in zip(found, extras, strict=True):
            move[:, started] = self.law.cumulative_hazard(0 * stop, stop, 0 * stop, extra).slopes
        return found.reshape(*found.shape[:2], *time.shape)

    def first_chances(self, theta: Floats, x: Floats) -> Floats:
        """The chance of each first true state, a row for each state."""
        chances = np.zeros((len(self.states), len(x)))
        chances[self.opening] = special.softmax(np.vstack([np.zeros(len(x)), theta[self.of_opening] @ x.T]), axis=0)
        return chances

    def emissions(self, theta: Floats) -> Floats:
        """For each true state, the chance of each report, and then of ALIVE, IMPOSSIBLE and BLANK."""
        size = len(self.states)
        odds = np.eye(size)
        for pair, logit in zip(self.mistakes, theta[self.of_chances], strict=False):
            odds[pair] = np.exp(logit)
        alive = np.isin(np.arange(size), self.alive)
        return np.column_stack([odds / odds.sum(axis=1, keepdims=True), alive, np.zeros(size), np.ones(size)])

    def natural(self, theta: Floats) -> Floats:
        """With rates and chances on their own scale."""
        values, rates, emissions = theta.copy(), self.of_moves[:, 0], self.emissions(theta)
        shapes = np.exp(self.extras(theta)[:, 0]) if self.distribution == "weibull" else 1
        values[rates] = np.exp(theta[rates] / shapes) / self.unit
        values[self.of_chances] = [
            *(emissions[pair] for pair in self.mistakes),
            *[special.expit(theta[-1])] * self.seams,
        ]
        return values
