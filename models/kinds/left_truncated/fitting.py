"""The fit: by Newton's method, confirmed by EM and by a finer quadrature."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, run_starts
from sojourn.models.core.climb import climb
from sojourn.models.core.compare import FRAILTY
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.newton import UNBOUNDED, Evaluation, Maximum, maximise
from sojourn.models.core.regression import Block, Likelihood, Regression
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Scores
from sojourn.models.kinds.left_truncated.em import Path, expectation_maximisation
from sojourn.models.kinds.left_truncated.frailty import Frailty
from sojourn.models.kinds.left_truncated.independent import Independent
from sojourn.models.laws.rows import TIMES
from sojourn.schemas.errors import FitError

Model = Independent | Frailty

# Information for each row below this share of the largest is within the quadrature's error.
_NOISE = 1e-8
# Far beyond real durations: the largest sd of a frailty on the log-hazard scale.
_MOST_FRAILTY = 8
_MOST_STRAYS = 8


class _Declared(Likelihood):
    """Tells `Regression` what to keep and what to name. The derivatives are the model's own."""

    def __init__(self, columns: Sequence[str], extra: Sequence[str]) -> None:
        self.columns, self.extra = columns, extra


class Truncated(Regression):
    def __init__(self, sample: Sample, formula: str, model: Model, rows: Shards[pl.DataFrame]) -> None:
        shared = isinstance(model, Frailty)
        columns = [*TIMES, "_left", *["_later"] * model.spells.counted, *["_first", "_under_way"] * shared]
        declared = _Declared(columns, [*model.spells.names, *[FRAILTY] * shared])
        super().__init__(sample, formula, declared, rows, collapse=not shared)
        # The coefficients and the law's own parameters.
        self.model, self.n_own = model, len(self.terms.names) + len(model.spells.baseline.names)

    def maximise(self, start: Floats, blocks: Shards[Block] | None = None, model: Model | None = None) -> Maximum:
        """Another `model` may leave off the last parameters, or the count's."""
        gram = self.gram if blocks is None else self._gram(blocks)
        shards, size = self.blocks if blocks is None else blocks, len(self.terms.names)
        model = model or self.model

        def reach(step: Floats) -> float:
            moves = shards.map(lambda block: float(np.abs(block.x.dot(step[:size])).max()))
            return float(max(*moves, 6 * np.abs(step[size:] / np.maximum(np.abs(here[size:]) / 3, 1)).max()))

        strays, here = 0, start

        def evaluate(theta: Floats) -> Evaluation:
            nonlocal strays, here
            here = theta
            if not _in_range(model, theta) and (strays := strays + 1) > _MOST_STRAYS:
                what = "the shape or frailty_sd" if isinstance(model, Frailty) else "the shape"
                raise FitError(
                    f"the fit did not converge: {what} runs to an extreme, so the data does not determine it."
                )
            return _total(model, shards, False, theta)

        gram = gram[: len(start), : len(start)]
        maximum = maximise(evaluate, start, gram, reach)
        if isinstance(model, Frailty) and maximum.theta[-1] < 0:
            # The likelihood is even in sd.
            maximum = maximise(evaluate, np.append(maximum.theta[:-1], -maximum.theta[-1]), gram, reach)
        return _without_noise(maximum)

    def accurate_maximum(self, start: Floats) -> tuple[Maximum, float]:
        """The maximum, and how far its log-likelihood moves when the quadrature has twice the nodes."""
        for fineness in (1, 3):
            self.model = _with_fineness(self.model, fineness)
            maximum = self.maximise(start)
            finer = _total(_with_fineness(self.model, 2 * fineness), self.blocks, False, maximum.theta)
            error, start = abs(finer.log_likelihood - maximum.log_likelihood), maximum.theta
            if error < 1e-4 + 1e-8 * self.sample.n_rows:
                return maximum, error
        raise FitError("the estimates run to where the integral over the elapsed time is not reliable.")

    def highest(self, maximum: Maximum, blocks: Shards[Block]) -> float:
        """The greatest log-likelihood of other blocks, which may determine few terms, or lie at the shape's limit."""
        seen = []

        def evaluate(theta: Floats) -> Evaluation:
            seen.append(_total(self.model, blocks, False, theta))
            return seen[-1]

        with suppress(FitError, np.linalg.LinAlgError):
            climb(evaluate, maximum.theta, maximum.basis * np.sqrt(self.sample.n_rows) / 2, 1e-3, iterations=15)
        return max(found.log_likelihood for found in seen if np.isfinite(found.log_likelihood))

    def em(self, start: Floats, maximum: Maximum) -> Path:
        """EM from `start`, in the directions that the direct maximum found the data to determine."""
        basis = maximum.basis
        start = maximum.theta + basis @ (basis.T @ (self.gram @ (start - maximum.theta)))
        path = expectation_maximisation(partial(_total, self.model, self.blocks, True), start, basis)
        if isinstance(self.model, Frailty):
            path.theta[-1] = abs(path.theta[-1])
        return path

    def estimates(self, maximum: Maximum) -> Estimates:
        def refit(multiplier: Floats) -> Floats:
            blocks = self.blocks.keep(lambda block: block.reweighted(multiplier))
            return self.own(self.maximise(maximum.theta, blocks), maximum).estimate

        scores = partial(self.blocks.view, partial(person_scores, self.model, maximum.theta))
        return self.report(maximum, maximum.inverse(), scores, refit)

    def expected_elapsed(self, maximum: Maximum) -> Floats:
        """For each row whose start is unknown, in order."""
        return np.concatenate(list(self.blocks.map(partial(_expected_elapsed, self.model, maximum))))

    def in_formula_terms(self, maximum: Maximum) -> dict[str, float]:
        """The coefficients and shape of a fit that may lack the later parameters."""
        size = self.n_own
        padding = (0, len(self.names) - len(maximum.theta))
        unbounded, null = (np.pad(part, (padding, (0, 0))) for part in (maximum.unbounded, maximum.null))
        own = self.own(replace(maximum, theta=np.pad(maximum.theta, padding), unbounded=unbounded, null=null))
        return dict(zip(self.names[:size], own.estimate[:size].tolist(), strict=True))


def person_scores(model: Model, theta: Floats, block: Block) -> Scores:
    with np.errstate(all="ignore"):
        return Scores(block.person[run_starts(block.person)], model.scores(theta, block))


def _total(model: Model, blocks: Shards[Block], complete: bool, theta: Floats) -> Evaluation:
    if not _in_range(model, theta):
        return Evaluation(-np.inf, np.zeros(len(theta)), np.eye(len(theta)))
    return blocks.sum(partial(_evaluate, model, theta, complete))


def _in_range(model: Model, theta: Floats) -> bool:
    """A trial step that fails this is turned back before it costs thousands of nodes."""
    shared = isinstance(model, Frailty)
    law = model.spells.standard(theta[-len(model.spells.names) - shared :])
    return law.in_range and (not shared or bool(abs(theta[-1]) * law.shape < _MOST_FRAILTY))


def _evaluate(model: Model, theta: Floats, complete: bool, block: Block) -> Evaluation:
    # numpy's error state belongs to the thread.
    with np.errstate(all="ignore"):
        return model.evaluate(theta, complete, block)


def _without_noise(maximum: Maximum) -> Maximum:
    """A term that runs off to infinity can come to rest on the quadrature's error, and pass for an estimate."""
    values, vectors = np.linalg.eigh(maximum.basis.T @ maximum.information @ maximum.basis)
    faint = values < _NOISE * values.max(initial=0)
    if not faint.any():
        return maximum
    lost = maximum.basis @ vectors[:, faint]
    diverges = (lost**2).sum(axis=1) > 1e-9 * (maximum.basis**2).sum(axis=1)
    return replace(
        maximum,
        notes=dict.fromkeys(np.flatnonzero(diverges).tolist(), UNBOUNDED) | maximum.notes,
        basis=maximum.basis @ vectors[:, ~faint],
        unbounded=np.hstack([maximum.unbounded, lost * diverges[:, None]]),
    )


def _with_fineness(model: Model, fineness: int) -> Model:
    return replace(model, spells=replace(model.spells, fineness=fineness))


def _expected_elapsed(model: Model, maximum: Maximum, block: Block) -> Floats:
    left = block.data["_left"] > 0
    expected = np.full(len(left), np.nan)
    with np.errstate(all="ignore"):
        expected[left] = model.expected_elapsed(maximum.theta, block)
    for direction in maximum.unbounded.T:
        moves = np.abs(block.x.dot(direction[: block.x.shape[1]]))
        expected[moves > 1e-4 * moves.max()] = np.nan
    return expected[left] if block.pattern is None else expected[block.pattern][left[block.pattern]]
