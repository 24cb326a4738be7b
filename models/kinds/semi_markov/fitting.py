"""Maximum likelihood over the batches: the search, the grid that it needs, and the information."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.core.climb import climb
from sojourn.models.core.newton import Evaluation, independent
from sojourn.models.core.shards import Shards, add
from sojourn.models.core.variance import Scores
from sojourn.models.kinds.semi_markov.histories import HistoryBatch, HistoryChunk
from sojourn.models.kinds.semi_markov.likelihood import log_likelihoods
from sojourn.models.kinds.semi_markov.process import HiddenProcess
from sojourn.schemas.errors import FitError

CELLS, MOST_CELLS = 4, 16
# In standard errors: the cells are doubled while a finer grid could move some estimate by more.
GRID_ERROR = 0.25
# With less information than this, a predictor has a standard error above 30.
_FAINT = 1e-3
# A chance whose logit has a smaller standard error than this is known well enough for the usual intervals.
_LOOSE = 0.1
# The logit of a chance that is as good as 0.
_NEVER = -9.0
_FENCE = 100.0
_NUDGE = 1e-6


class Peak(NamedTuple):
    theta: Floats
    log_likelihood: float
    # The inverse information.
    covariance: Floats
    # Columns that span the directions which the data determines, and those which it does not.
    basis: Floats
    lost: Floats
    cells: int
    # How many standard errors a finer grid could move an estimate.
    grid_error: float


class Sequences:
    """`grams` holds the mean of x x' for each row of `HiddenProcess.copies`, over the waves that inform it."""

    def __init__(self, process: HiddenProcess, batches: Shards[HistoryBatch], grams: list[Floats]) -> None:
        self.process, self.batches = process, batches
        self.gram = np.eye(len(process.names))
        for columns, gram in zip(process.copies, grams, strict=True):
            self.gram[np.ix_(columns, columns)] = gram
        self.kept, self.whole = independent(self.gram)

    def maximise(self, start: Floats, given: int | None) -> Peak:
        """On a `given` number of cells, or on as many as it takes."""
        gridded, cells, error = self.process.distribution != "exponential", given or CELLS, 0.0
        # One cell a step gets near at a fraction of the cost.
        theta = climb(self.evaluator(1), start, self.whole, 0.1)[0] if gridded else start
        while True:
            theta, now = climb(self.evaluator(cells), theta, self.whole, 1e-4 if gridded else 1e-8)
            basis, lost = _split(self.whole, now.information)
            if gridded:
                # Each doubling cuts the error to a third or less, so what is left is at most half of the last change.
                pull = basis.T @ (self.evaluator(cells // 2)(theta).gradient - now.gradient)
                error = float(np.sqrt(pull @ np.linalg.solve(basis.T @ now.information @ basis, pull))) / 2
            if given or cells >= MOST_CELLS or not error > GRID_ERROR:
                break
            cells *= 2
        # Half the cells serve for the Hessian's correction, unless a steep hazard makes them find no maximum.
        for grid in (cells // 2, cells):
            information = now.information + self.batches.sum(partial(_shortfall, self.process, grid, theta))
            if np.isfinite(information).all() and (np.linalg.eigvalsh(basis.T @ information @ basis) > -1).all():
                break
        else:
            raise FitError("the fit stopped where the likelihood is flat but has no maximum.")
        basis, flat = _split(basis, information)
        step = _inverse(basis, information) @ now.gradient
        # Further off, the information at this point is no guide.
        step *= (gain := float(now.gradient @ step)) < 0.01
        height, covariance = (
            now.log_likelihood + gain / 2 * step.any(),
            self._covariance(theta, basis, now, information),
        )
        return Peak(theta + step, height, covariance, basis, np.hstack([lost, flat]), cells, error)

    def _covariance(self, theta: Floats, basis: Floats, now: Evaluation, information: Floats) -> Floats:
        """A chance of misreport whose estimate is 0 could well be above it, so the other errors allow for it."""
        chances, size = self.process.of_chances[: len(self.process.mistakes)], len(theta)
        zero = np.isin(np.arange(size), chances) & (theta < _NEVER) & (np.linalg.norm(basis, axis=1) < 1e-3)
        zero &= np.diag(now.information) > 0
        if not zero.any():
            return _inverse(basis, information)
        # A unit step in the chance itself is a vast one in its logit.
        wider = np.hstack([basis * ~zero[:, None], np.eye(size)[:, zero] / np.sqrt(np.diag(now.information)[zero])])
        mixed = np.where(zero | zero[:, None], now.information, information)
        mixed = mixed if np.linalg.eigvalsh(wider.T @ mixed @ wider)[0] > _FAINT else now.information
        return _inverse(wider, mixed + _NUDGE * np.diag(np.diag(mixed) * zero))

    def bend(self, peak: Peak, moves: Ints) -> float:
        """How far the likelihood is from the bell that standard errors stand for, as a chance of misreport moves.

        Each loose chance is held some way off, and the rest are fitted again. Under a bell, none of `moves` then
        shifts by more standard errors than the root of the rise in deviance. This is the most by which one does.
        """
        process, errors, evaluate = self.process, np.sqrt(np.diag(peak.covariance)), self.evaluator(1)
        chances = process.of_chances[: len(process.mistakes)]
        loose = sorted((j for j in chances if errors[j] > _LOOSE and peak.theta[j] > _NEVER), key=lambda j: -errors[j])
        if not loose:
            return 0.0
        # The coarsest grid serves, with its own maximum.
        (centre, top), worst = climb(evaluate, peak.theta, peak.basis, 1e-3), 0.0
        for j, side in product(loose[:3], (-3, 3)):
            held = centre + np.eye(len(centre))[j] * np.log(np.clip(1 + side * errors[j], 0.02, 20))
            others = peak.basis @ linalg.null_space(peak.basis[j : j + 1])
            theta, found = climb(evaluate, held, others, 1e-2)
            moved = np.abs(theta - centre)[moves] / np.where(errors[moves] > 1e-6, errors[moves], np.inf)
            worst = max(worst, moved.max(initial=0) - np.sqrt(2 * max(top.log_likelihood - found.log_likelihood, 0)))
        return worst

    def refit(self, peak: Peak, multiplier: Floats) -> tuple[Floats, Floats]:
        """A replicate's estimate, and the directions that it does not determine."""
        batches = self.batches.view(lambda batch: batch.reweighted(multiplier))
        evaluate = self.evaluator(peak.cells, batches)
        theta, now = climb(evaluate, peak.theta, peak.basis, 1e-6)
        return theta, _split(peak.basis, now.information)[1]

    def scores(self, peak: Peak) -> Shards[Scores]:
        return self.batches.view(partial(_scores, self.process, peak.cells, peak.theta))

    def evaluator(self, cells: int, batches: Shards[HistoryBatch] | None = None) -> Callable[[Floats], Evaluation]:
        """Its information is the outer product of the scores."""
        process, shards = self.process, self.batches if batches is None else batches

        def evaluate(theta: Floats) -> Evaluation:
            if np.abs(excess := process.beyond(theta)).max() < 1:
                # The shape of a move that hardly happens would run off. A fence holds it, and leaves the rest alone.
                fence = Evaluation(
                    -_FENCE * float(excess @ excess) / 2, -_FENCE * excess, _FENCE * np.diag(excess != 0)
                )
                found: Evaluation = add(shards.sum(partial(_evaluate, process, cells, theta)), fence)
                if all(np.isfinite(part).all() for part in found):
                    return found
            return Evaluation(-np.inf, np.full(len(theta), np.nan), np.eye(len(theta)))

        return evaluate


def _inverse(basis: Floats, information: Floats) -> Floats:
    return np.asarray(basis @ np.linalg.solve(basis.T @ information @ basis, basis.T))


def _split(basis: Floats, information: Floats) -> tuple[Floats, Floats]:
    values, vectors = linalg.eigh(basis.T @ information @ basis)
    return basis @ vectors[:, values > _FAINT], basis @ vectors[:, values <= _FAINT]


def _quietly(
    process: HiddenProcess, cells: int, theta: Floats, chunk: HistoryChunk, weight: Floats
) -> tuple[Floats, Floats]:
    # numpy's error state belongs to the thread. A history that a replicate leaves out must not spoil the sums.
    with np.errstate(all="ignore"):
        try:
            value, scores = log_likelihoods(process, cells, theta, chunk)
        except np.linalg.LinAlgError:
            value, scores = np.full(chunk.size, np.nan), np.full((len(theta), chunk.size), np.nan)
    return np.where(weight != 0, value, 0), np.where(weight != 0, scores, 0)


def _evaluate(process: HiddenProcess, cells: int, theta: Floats, batch: HistoryBatch) -> Evaluation:
    parts = [_quietly(process, cells, theta, chunk, weight) for chunk, weight in batch.weighted()]
    value, scores = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    with np.errstate(all="ignore"):
        return Evaluation(float(value @ batch.weight), scores @ batch.weight, scores * np.abs(batch.weight) @ scores.T)


def _scores(process: HiddenProcess, cells: int, theta: Floats, batch: HistoryBatch) -> Scores:
    scores = np.hstack([_quietly(process, cells, theta, chunk, weight)[1] for chunk, weight in batch.weighted()])
    return Scores(batch.person, batch.members @ scores.T)


def _shortfall(process: HiddenProcess, cells: int, theta: Floats, batch: HistoryBatch) -> Floats:
    """What the scores' outer product lacks of the negative Hessian, by differences of the exact scores.

    A column that is constant within each history needs no pass of its own: it acts as the intercept does, times x.
    """
    total = np.zeros((len(theta), len(theta)))
    for chunk, weight in batch.weighted():
        x, base = chunk.x[chunk.pattern], _quietly(process, cells, theta, chunk, weight)[1]
        total -= _NUDGE * (base * np.abs(weight)) @ base.T
        constant = (x == x[0]).all(axis=(0, 1))
        groups = [(columns[constant], x[0][:, constant]) for columns in process.copies[: len(process.moves)]]
        groups += [(columns, x[0]) for columns in process.of_opening]
        alone = np.setdiff1d(np.arange(len(theta)), np.concatenate([columns for columns, _ in groups]))
        for columns, factors in (*groups, *((j, np.ones((chunk.size, 1))) for j in alone[:, None])):
            nudged = theta + _NUDGE * (np.arange(len(theta)) == columns[0])
            total[:, columns] += (base - _quietly(process, cells, nudged, chunk, weight)[1]) * weight @ factors
    return (total + total.T) / (2 * _NUDGE)
