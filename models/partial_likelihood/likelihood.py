"""The partial likelihood (Cox 1972; Allison 1985, equation 3.7), its derivatives and its score residuals.

Each evaluation is two passes over the batches: rows into risk sets, then the baseline hazard back into rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.core.newton import UNBOUNDED, Evaluation, Maximum, maximise
from sojourn.models.core.shards import Shards
from sojourn.models.partial_likelihood.batch import Batch
from sojourn.models.partial_likelihood.event_times import EventTimes
from sojourn.models.partial_likelihood.ledgers import RangeLedger, Running, Tree
from sojourn.models.partial_likelihood.risk_sets import RiskSums, Ties, among, chunks

MONOTONE = "no finite estimate: the partial likelihood is monotone in it, as when a group has no events"
ABSORBED = "no estimate: it does not vary within any risk set, so the baseline hazard absorbs it"

# Variation within risk sets below this share of a column's square is rounding.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Point:
    """The partial likelihood at one value of b."""

    beta: Floats
    sets: RiskSums
    batches: Shards[Batch]
    ledger: RangeLedger

    def evaluate(self, by_time: Floats | None = None) -> Evaluation:
        """With `by_time`, each event time's share of the gradient and information is multiplied by its entry."""
        by_time = np.broadcast_to(1.0, len(self.sets.size)) if by_time is None else by_time
        linear, gradient, squares = self.moments(by_time)
        return Evaluation(linear - self.sets.log_denominator, gradient, squares - self.sets.mean_squares(by_time))

    def moments(self, by_time: Floats) -> tuple[float, Floats, Floats]:
        """The events' total x b; x summed over martingale residuals; and x x' summed over expected events."""
        return self.batches.sum(partial(_moments, self.beta, by_time, *self._hazards(by_time)))

    def _hazards(self, by_time: Floats) -> tuple[Floats, Floats]:
        """The baseline by account of the ledger, and the part of each step that an event is spared."""
        steps = self.sets.hazard
        steps *= by_time
        return self.ledger.gather(steps[0]), steps[1].copy()

    def scorer(self, by_time: Floats | None = None) -> Callable[[Batch], Floats]:
        """A function that gives each person's weighted score residuals (Lin and Wei 1989)."""
        sets, beta, gather = self.sets, self.beta, self.ledger.gather
        by_time = np.broadcast_to(1.0, len(sets.size)) if by_time is None else by_time
        (met, spared), steps = self._hazards(by_time), np.empty(sets.mean.shape)
        for times in chunks(0, len(steps)):
            steps[times] = sets.hazard_mean(times) * by_time[times, None]
        met_mean = gather(steps)

        def of_batch(batch: Batch) -> Floats:
            risk = batch.relative_risk(beta)
            residual = batch.events.by_row(by_time) - risk * _exposure(batch, met, spared)
            residuals = batch.by_person(residual)
            total = batch.x.sum_runs(residuals.indptr[:-1], residuals.data, residuals.indices)
            risks, ends = batch.by_person(risk), batch.events.accounts
            for weights, postings, means in (
                (risks, batch.at_risk, met_mean[batch.at_risk.accounts]),
                (risks, batch.events, -sets.spared_mean(ends) * by_time[ends, None]),
                (batch.members, batch.events, -sets.event_mean(ends) * by_time[ends, None]),
            ):
                total += (weights @ sparse.csr_array(postings.signs.T)) @ means
            return total

        return of_batch


def _exposure(batch: Batch, met: Floats, spared: Floats) -> Floats:
    """The baseline hazard that each row meets."""
    return batch.at_risk.by_row(met) - batch.events.by_row(spared)


def _moments(beta: Floats, by_time: Floats, met: Floats, spared: Floats, batch: Batch) -> tuple[float, Floats, Floats]:
    with np.errstate(all="ignore"):
        expected = batch.weights * batch.relative_risk(beta) * _exposure(batch, met, spared)
        observed = batch.x.tdot(batch.weights * batch.events.by_row(by_time))
        return float(observed @ beta), observed - batch.x.tdot(expected), batch.x.gram(expected)


class PartialLikelihood:
    def __init__(self, batches: Shards[Batch], times: EventTimes, ties: Ties, n_rows: int) -> None:
        self.batches, self.times, self._ties, self._n_rows = batches, times, ties, n_rows
        self.size, self.has_outliers = batches.first(lambda batch: (batch.x.shape[1], batch.x.damping is not None))
        self._ledger: RangeLedger = Running(len(times))
        self._events = np.zeros(len(times))
        for accounts, weights in batches.map(lambda batch: (batch.events.accounts, batch.events.signs @ batch.weights)):
            self._events[accounts] += weights

    def reweighted(self, multiplier: Floats) -> Self:
        return self.changed(lambda batch: batch.reweighted(multiplier))

    def changed(self, change: Callable[[Batch], Batch]) -> Self:
        """The likelihood of the same rows with other weights."""
        other = type(self)(self.batches.keep(change, spill=False), self.times, self._ties, self._n_rows)
        other._ledger = self._ledger
        return other

    def at(self, beta: Floats) -> Point:
        ledger = self._ledger
        tied = self._ties.times
        posted, ending = np.zeros((ledger.accounts, 1 + self.size)), np.zeros((len(tied), 1 + self.size))
        with np.errstate(all="ignore"):
            for (accounts, values), *ends in self.batches.map(partial(_post, beta, bool(len(tied)))):
                posted[accounts if len(accounts) < len(posted) else slice(None)] += values
                for times, totals in ends:
                    own, place = among(times, tied)
                    ending[place] += totals[own]
            at_risk = ledger.spread(posted)
            if isinstance(ledger, Running) and self._cancels(at_risk[:, 0]):
                tree = self._ledger = Tree(len(self.times))
                self.batches = self.batches.keep(lambda batch: batch.in_ledger(tree))
                return self.at(beta)
            return Point(beta, RiskSums.of(at_risk, ending, self._events, self._ties), self.batches, ledger)

    def maximise(self, start: Floats | None = None) -> Maximum:
        bulk = self.changed(_tempered) if self.has_outliers else self
        at_zero, squares = bulk._at_zero()
        gram = _without_rounding(at_zero.information, np.diag(squares))

        def reach(step: Floats) -> float:
            return max(self.batches.map(lambda batch: float(np.abs(batch.x.dot(step)).max())))

        def evaluate(beta: Floats) -> Evaluation:
            return self.at(beta).evaluate() if beta.any() or self.has_outliers else at_zero

        maximum = maximise(evaluate, np.zeros(self.size) if start is None else start, gram, reach)
        notes = {j: ABSORBED if squares[j, j] and not gram[j, j] else note for j, note in maximum.notes.items()}
        return replace(maximum, notes=notes | {j: MONOTONE for j in notes if notes[j] == UNBOUNDED})

    def _at_zero(self) -> tuple[Evaluation, Floats]:
        zero, ones = self.at(np.zeros(self.size)), np.ones(len(self.times))
        _, gradient, squares = zero.moments(ones)
        return Evaluation(-zero.sets.log_denominator, gradient, squares - zero.sets.mean_squares(ones)), squares

    def _cancels(self, size: Floats) -> bool:
        """Whether the running total reaches a risk set after one so much larger that its rounding would show."""
        largest = np.maximum.accumulate(size[::-1])[::-1]
        return bool((largest > max(1e4, 10 * self._n_rows) * size)[self._events != 0].any())


def _tempered(batch: Batch) -> Batch:
    return replace(batch, weights=batch.x.tempered(batch.weights))


def _post(beta: Floats, tied: bool, batch: Batch) -> list[tuple[Ints, Floats]]:
    with np.errstate(all="ignore"):
        risk = batch.weights * batch.relative_risk(beta)
        wanted = (batch.at_risk, batch.events) if tied else (batch.at_risk,)
        return [(postings.accounts, postings.totals(risk, batch.x)) for postings in wanted]


def _without_rounding(information: Floats, squares: Floats) -> Floats:
    """The information is a difference, so a term that the baseline absorbs leaves rounding in place of 0."""
    scale = np.sqrt(np.where(squares > 0, squares, 1))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    cleaned = (vectors * np.where(values > _ROUNDING, values, 0)) @ vectors.T
    varies = np.diag(cleaned) > _ROUNDING
    return np.asarray(cleaned * np.outer(scale * varies, scale * varies))
