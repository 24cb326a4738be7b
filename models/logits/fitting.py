"""Maximum likelihood for multinomial logits on periods.

statsmodels' MNLogit takes no weights and needs the whole dense matrix at once.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import combinations_with_replacement

import numpy as np
import polars as pl
from scipy import linalg

from sojourn.models.core.arrays import Floats, run_starts, tally
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.newton import Evaluation, Maximum, maximise
from sojourn.models.core.regression import Block, Likelihood, Regression
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards, add
from sojourn.models.core.variance import Refitted, Scores, estimated
from sojourn.models.logits.moves import Moves
from sojourn.schemas.errors import FitError
from sojourn.schemas.limits import MAX_PARAMETERS

# A prime, so that it does not fall in step with the waves.
_MANY, _ONE_IN = 200_000, 23


class _Choices(Likelihood):
    # The origin's number, and 0 for staying or the move's place among those out of the origin, from 1.
    columns = ("_origin", "_choice")


class Logits(Regression):
    """A copy of the formula's columns for each move. `rows` have the columns `_origin` and `_choice`."""

    def __init__(self, sample: Sample, formula: str, moves: Moves, rows: Shards[pl.DataFrame]) -> None:
        super().__init__(sample, formula, _Choices(), rows)
        self.moves = moves
        self.names = [f"{move}:{term}" for move in moves.flat for term in self.terms.names]
        if not self.names:
            raise FitError("the formula has no terms.")
        if len(self.names) > MAX_PARAMETERS:
            raise FitError(
                f"{len(moves.flat):,} moves give {len(self.names):,} terms, past the limit of {MAX_PARAMETERS:,}. "
                "Merge states, or shorten the formula."
            )
        if len(moves.labels) > 1:
            self.blocks = self.blocks.keep(_sorted)

    def fitted(self) -> Result:
        moves, crude = self.moves, self._crude()
        maximum = self.maximise(self._near(crude))

        def refit(multiplier: Floats) -> Refitted:
            # From far out a term could not come back, though this replicate might want it.
            start = crude if maximum.unbounded.size else maximum.theta
            found = self.own(
                self.maximise(start, self.blocks.keep(lambda block: block.reweighted(multiplier))), maximum
            )
            return Refitted(found.estimate, found)

        scores = partial(self.blocks.view, partial(_scores, moves, maximum.theta))
        result = self.result(
            maximum,
            estimated(self.sample, self.names, self.own(maximum), maximum.inverse(), scores, refit, self._turn(0)),
        )
        result.positions = list(np.arange(len(self.names)).reshape(len(moves.flat), -1))
        return result

    def maximise(self, start: Floats, blocks: Shards[Block] | None = None) -> Maximum:
        shards, moves = self.blocks if blocks is None else blocks, self.moves
        # The moves out of a state are told apart by the periods that start in it.
        grams = [self.gram] if blocks is None and len(moves.labels) == 1 else shards.sum(partial(_grams, moves))
        gram = linalg.block_diag(*(gram for gram, labels in zip(grams, moves.labels, strict=True) for _ in labels))

        def reach(step: Floats) -> float:
            return max(shards.map(partial(_reach, moves, step)))

        return maximise(lambda theta: shards.sum(partial(_evaluate, moves, theta)), start, gram, reach)

    def _crude(self) -> Floats:
        """Each move's log odds in the whole sample."""
        moves, size = self.moves, max(map(len, self.moves.labels)) + 1

        def count(block: Block) -> Floats:
            cell = (block.data["_origin"] * size + block.data["_choice"]).astype(np.intp)
            return tally(cell, block.weight, len(moves.labels) * size)

        logs = np.log(self.blocks.sum(count) + 0.5).reshape(-1, size)
        odds = [row[1 : len(labels) + 1] - row[0] for row, labels in zip(logs, moves.labels, strict=True)]
        return np.outer(np.concatenate(odds), self.start(1.0)[: len(self.terms.names)]).ravel()

    def _near(self, start: Floats) -> Floats:
        """On many rows: the maximum for a few, then steps on the slope of all with the curvature of the few."""
        if self.blocks.sum(lambda block: block.x.shape[0]) < _MANY:
            return start
        try:
            rough = self.maximise(start, self.blocks.keep(_thinned))
        except FitError:
            return start
        if rough.unbounded.size:
            return start
        inverse, theta, kept, gain = rough.inverse() / _ONE_IN, rough.theta, start, np.inf
        while True:
            gradient = self.blocks.sum(partial(_evaluate, self.moves, theta, curved=False)).gradient
            last, gain = gain, float(gradient @ inverse @ gradient)
            if not gain < last / 10:
                return kept
            kept, theta = theta, theta + inverse @ gradient
            if gain < 0.01:
                return theta

    def _turn(self, size: int) -> Floats:
        return np.kron(np.eye(len(self.moves.flat)), self._uncentre).astype(float)


def _sorted(block: Block) -> Block:
    """With each origin's patterns together."""
    order = np.argsort(block.data["_origin"].astype(np.int16), kind="stable")
    place = np.empty(len(order), dtype=np.int32)
    place[order] = np.arange(len(order))
    return replace(
        block,
        x=block.x.take(order),
        data={name: values[order] for name, values in block.data.items()},
        weight=None if block.weight is None else block.weight[order],
        pattern=place if block.pattern is None else place[block.pattern],
    )


def _thinned(block: Block) -> Block:
    rows = np.arange(0, block.x.shape[0], _ONE_IN)
    data = {name: values[rows] for name, values in block.data.items()}
    return Block(block.x.take(rows), data, block.weights[rows], block.person[:0], None, None)


def _origins(moves: Moves, block: Block) -> Iterator[tuple[slice, slice, Matrix]]:
    """For each origin: its moves, its patterns and their model matrix."""
    ends = np.searchsorted(block.data["_origin"], np.arange(len(moves.labels) + 1))
    for own, rows in zip(moves.of_origins, map(slice, ends, ends[1:]), strict=True):
        whole = len(moves.labels) == 1
        yield own, rows, block.x if whole else block.x.sliced(rows)


def _grams(moves: Moves, block: Block) -> Floats:
    return np.array([x.gram(block.x.tempered(block.weights)[rows]) for _, rows, x in _origins(moves, block)])


def _reach(moves: Moves, step: Floats, block: Block) -> float:
    betas = step.reshape(len(moves.flat), -1)
    return max((x.reach(b, 5) for own, _, x in _origins(moves, block) if x.shape[0] for b in betas[own]), default=0)


def _residuals(betas: Floats, x: Matrix, choice: Floats) -> tuple[Floats, Floats, Floats]:
    """Each pattern's log-likelihood, and for each move its chance and the outcome less that."""
    eta, chosen = np.array([x.dot(beta) for beta in betas]), 1.0 * (choice == np.arange(1, len(betas) + 1)[:, None])
    top = eta.max(axis=0, initial=0) if eta.max() > 500 else 0.0
    value = np.einsum("kn,kn->n", eta, chosen) - top
    # The steps work in place: on a large panel this is the inner loop.
    chances = np.exp(np.subtract(eta, top, out=eta), out=eta)
    total = chances.sum(axis=0) + np.exp(-top)
    chances /= total
    value -= np.log(total, out=total)
    return value, chances, np.subtract(chosen, chances, out=chosen)


def _sums(betas: Floats, x: Matrix, choice: Floats, weight: Floats, curved: bool) -> tuple[float, Floats, Floats]:
    value, chances, residuals = _residuals(betas, x, choice)
    pairs = combinations_with_replacement(range(len(betas) * curved), 2)
    grams = [x.reduce_gram(weight * chances[j] * ((j == k) - chances[k])) for j, k in pairs]
    residuals *= weight
    return float(value @ weight), x.reduce(residuals), np.array(grams)


def _evaluate(moves: Moves, theta: Floats, block: Block, curved: bool = True) -> Evaluation:
    betas, weights = theta.reshape(len(moves.flat), -1), block.weights
    total, gradient, information = 0.0, np.zeros(betas.shape), np.zeros(betas.shape * 2)
    for own, rows, x in _origins(moves, block):
        if not (x.shape[0] and len(betas[own])):
            continue
        choice, weight = block.data["_choice"][rows], weights[rows]
        with np.errstate(all="ignore"):
            value, vectors, grams = reduce(
                add, (_sums(betas[own], c, choice[at], weight[at], curved) for at, c in x.chunks())
            )
        total, gradient[own] = total + value, x.expand(vectors)
        for (j, k), gram in zip(combinations_with_replacement(range(own.start, own.stop), 2), grams, strict=curved):
            information[j, :, k] = information[k, :, j] = x.expand_gram(gram)
    return Evaluation(total, gradient.ravel(), information.reshape(len(theta), -1))


def _scores(moves: Moves, theta: Floats, block: Block) -> Scores:
    betas, starts = theta.reshape(len(moves.flat), -1), run_starts(block.person)
    scores = np.zeros((len(starts), *betas.shape))
    for own, rows, x in _origins(moves, block):
        if not (x.shape[0] and len(betas[own])):
            continue
        # The rows of this origin, and the people who have any.
        pattern, mine, people, runs = block.pattern, slice(None), slice(None), starts
        if pattern is not None:
            mine = np.flatnonzero((pattern >= rows.start) & (pattern < rows.stop))  # type: ignore[assignment]
            pattern, runs = pattern[mine] - rows.start, run_starts(block.person[mine])
            people = np.searchsorted(block.person[starts], block.person[mine][runs])  # type: ignore[assignment]
        for move, residual in enumerate(_residuals(betas[own], x, block.data["_choice"][rows])[2], own.start):
            values = residual if pattern is None else residual[pattern]
            values = values if block.row_weight is None else values * block.row_weight[mine]
            scores[people, move] = x.sum_runs(runs, values, pattern)
    return Scores(block.person[starts], scores.reshape(len(starts), -1))
