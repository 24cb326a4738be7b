"""The two rates as exp(x b): given the present state (Allison 1985, equation 6.7), and with it (6.1 to 6.5).

The two likelihoods share no parameter, so one maximum of their sum gives both estimates and their covariance.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from scipy import linalg

from sojourn.models.core.arrays import Floats, run_starts
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.newton import Evaluation, Maximum, maximise
from sojourn.models.core.regression import Block, Data, Likelihood, Regression
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Scores, estimated

# A rate whose logarithm diverges is 0 if it has come below this.
NOTHING = 1e-9
_NUDGE = 1e-5


class _States(Likelihood):
    """`_state` is 0 or 1. The state `_met` held at the time `_since` the origin, where the state was `_origin`.

    It is the one that a backward event left, and otherwise the row's own. In equilibrium `_since` is infinite.
    """

    columns = ("_state", "_met", "_since", "_origin", "time", "event")


class TwoRates(Regression):
    """A copy of the formula's columns for each state; with `joint`, two more."""

    def __init__(self, sample: Sample, formula: str, rows: Shards[pl.DataFrame]) -> None:
        super().__init__(sample, formula, _States(), rows)
        self.size = len(self.terms.names)

    def maximise(self, start: Floats, blocks: Shards[Block] | None = None) -> Maximum:
        shards = self.blocks if blocks is None else blocks
        own = shards.sum(_grams)
        gram = linalg.block_diag(*[*own, own.sum(axis=0), own.sum(axis=0)][: len(start) // self.size])

        def reach(step: Floats) -> float:
            return max(shards.map(lambda block: max(block.x.reach(beta, 5) for beta in step.reshape(-1, self.size))))

        return maximise(lambda theta: shards.sum(partial(_evaluate, theta)), start, gram, reach)

    def conditional(self, maximum: Maximum) -> float:
        return self.blocks.sum(partial(_evaluate, maximum.theta[: 2 * self.size])).log_likelihood

    def rates(self, names: list[str], maximum: Maximum) -> Estimates:
        """With each intercept as a rate."""
        is_rate = np.arange(len(names)) % self.size == 0

        def natural(found: Maximum) -> Maximum:
            return replace(found, theta=np.where(is_rate, np.exp(found.theta), found.theta))

        def refit(multiplier: Floats) -> Floats:
            blocks = self.blocks.keep(lambda block: block.reweighted(multiplier))
            found = natural(self.own(self.maximise(maximum.theta, blocks), maximum))
            return np.where(is_rate & (found.theta < NOTHING), 0, found.estimate)

        own, scores = natural(self.own(maximum)), partial(self.blocks.view, partial(_scores, maximum.theta))
        turn = np.where(is_rate, own.theta, 1)[:, None] * self._turn(len(names))
        found = estimated(self.sample, names, own, maximum.inverse(), scores, refit, turn)
        if self.sample.robust or len(names) == 2 * self.size:
            return found
        # The joint estimate is efficient, so its variance is also its covariance with the other.
        half, covariance = 2 * self.size, found.covariance.copy()
        covariance[:half, half:] = covariance[half:, :half] = covariance[half:, half:]
        return replace(found, covariance=covariance, root=None)

    def _turn(self, size: int) -> Floats:
        return np.kron(np.eye(size // self.size), self._uncentre).astype(float)


def _grams(block: Block) -> Floats:
    weights = block.x.tempered(block.weights)
    return np.array([block.x.gram(weights * (block.data["_state"] == state)) for state in (0, 1)])


def _slopes(data: Data, eta: Floats, joint: bool) -> tuple[Floats, Floats]:
    """Each row's log-likelihood, and its slopes in the two states' log rates."""
    rates, states = np.exp(eta), np.arange(2)[:, None]
    held, met = data["_state"] == states, data["_met" if joint else "_state"] == states
    exposure = held * rates * data["time"]
    value, slopes = (met * data["event"] * eta - exposure).sum(axis=0), met * data["event"] - exposure
    if not joint:
        return value, slopes
    share = (~met * rates).sum(axis=0) / rates.sum(axis=0)
    since, began = np.minimum(data["_since"], 1e200), data["_met"] == data["_origin"]
    memory, forgotten = np.exp(-rates.sum(axis=0) * since), -np.expm1(-rates.sum(axis=0) * since)
    chance = share * forgotten + began * memory
    change = (1 - 2 * met) * share * (1 - share) * forgotten - (began - share) * memory * since * rates
    return value + np.log(chance), slopes + change / chance


def _predictors(theta: Floats, block: Block) -> Floats:
    return np.array([block.x.dot(beta) for beta in theta.reshape(-1, block.x.shape[1])]).reshape(
        -1, 2, block.x.shape[0]
    )


def _evaluate(theta: Floats, block: Block) -> Evaluation:
    total, gradient, information = 0.0, [], []
    with np.errstate(all="ignore"):
        for joint, eta in enumerate(_predictors(theta, block)):
            at = partial(_slopes, block.data, joint=bool(joint))
            value, slopes = at(eta)
            bends = [(at(eta - step)[1] - at(eta + step)[1]) / (2 * _NUDGE) for step in _NUDGE * np.eye(2)[:, :, None]]
            total += float(block.weigh(value).sum())
            gradient += [block.x.tdot(block.weigh(row)) for row in slopes]
            information.append(np.block([[block.x.gram(block.weigh(row)) for row in bend] for bend in bends]))
    both = linalg.block_diag(*information)
    return Evaluation(total, np.concatenate(gradient), (both + both.T) / 2)


def _scores(theta: Floats, block: Block) -> Scores:
    starts, parts = run_starts(block.person), []
    for joint, eta in enumerate(_predictors(theta, block)):
        slopes = _slopes(block.data, eta, bool(joint))[1]
        slopes = slopes if block.pattern is None else slopes[:, block.pattern]
        slopes = slopes if block.row_weight is None else slopes * block.row_weight
        parts += [block.x.sum_runs(starts, row, block.pattern) for row in slopes]
    return Scores(block.person[starts], np.hstack(parts))
