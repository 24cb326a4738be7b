"""Maximum likelihood for a chain seen at waves: each step contributes one entry of exp(Qt).

Parameters are ordered by transition, then by the formula's column, and are on the log scale.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Flags, Floats, Ints, floats, group_rows, run_starts, tally
from sojourn.models.core.conditioning import conditioned
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.newton import UNBOUNDED, Evaluation, Maximum, maximise
from sojourn.models.core.regression import Block
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.core.variance import Refitted, Scores, estimated
from sojourn.models.kinds.markov.chain import Chain, Jet

# The columns of a step: the numbers of the states at its two ends, and its length.
STEP = ("_before", "_after", "_width")
AT_ZERO = "on the boundary: the likelihood is greatest at a rate of 0, so there is no standard error"
ENDLESS = "no finite estimate: the likelihood rises as this rate grows, because waves are too far apart to time it"
# A diverging rate has gone to 0 if it moves fewer than this share of people in a step.
_NOTHING = 1e-9


class Transitions:
    """Steps collapsed to cells that are alike in covariates, states and length. The formula's first column is 1."""

    def __init__(self, sample: Sample, rows: Shards[pl.DataFrame], terms: Terms, chain: Chain) -> None:
        self.sample, self.chain, self.size = sample, chain, len(terms.names)
        blocks = rows.keep(partial(_block, terms))
        totals = blocks.sum(lambda block: block.x.tdot(block.weights))
        self.means = totals / totals[0]
        self.blocks, _, conditioning = conditioned(blocks, terms)
        self._turn = np.kron(np.eye(chain.size), conditioning.turn).astype(float)
        self.rates = np.arange(chain.size) * self.size

    def start(self) -> Floats:
        """Changes over time at risk, as if no step held two."""
        counts, exposure = self.blocks.sum(partial(_crude, self.chain.n_states))
        theta = np.zeros(self.chain.size * self.size)
        origins = self.chain.origins
        theta[self.rates] = np.log(np.maximum(counts[origins, self.chain.targets], 0.2) / exposure[origins])
        return theta

    def maximise(self, start: Floats, blocks: Shards[Block] | None = None) -> Maximum:
        shards, chain, size = self.blocks if blocks is None else blocks, self.chain, self.size
        # The rates out of a state are told apart by the steps that start in it.
        grams = shards.sum(partial(_grams, chain.n_states))
        gram = sparse.block_diag(list(grams[chain.origins])).toarray()

        def reach(step: Floats) -> float:
            return max(shards.map(lambda block: float(np.abs(_log_rates(step, size, block)).max())))

        return maximise(lambda theta: shards.sum(partial(_evaluate, chain, theta)), start, gram, reach)

    def estimates(self, names: list[str], maximum: Maximum) -> Estimates:
        own = self._own(maximum)

        def refit(multiplier: Floats) -> Refitted:
            # From far out on the log scale a rate could not come back, though this replicate might want it.
            start = self.start() if maximum.unbounded.size else maximum.theta
            found = self._own(self.maximise(start, self.blocks.keep(lambda block: block.reweighted(multiplier))))
            estimate = found.estimate
            estimate[[j for j, note in found.notes.items() if note == AT_ZERO]] = -np.inf
            # Replicates vary on the scale that is reported, which for a rate is not the logarithm.
            with np.errstate(over="ignore"):
                estimate[self.rates] = own.theta[self.rates] + np.expm1((estimate - own.theta)[self.rates])
            return Refitted(estimate, found)

        scores = partial(self.blocks.view, partial(_scores, self.chain, maximum.theta))
        return estimated(self.sample, names, own, maximum.inverse(), scores, refit, self._turn)

    def vanished(self, maximum: Maximum) -> Flags:
        """The transitions whose rate is 0 for everyone."""

        def most(block: Block) -> Floats:
            return np.asarray(
                _log_rates(maximum.theta, self.size, block).max(axis=0) + np.log(block.data["_width"].max())
            )

        diverging = maximum.unbounded.reshape(self.chain.size, -1).any(axis=1)
        return np.asarray(diverging & (np.max(list(self.blocks.map(most)), axis=0) < np.log(_NOTHING)))

    def _own(self, maximum: Maximum) -> Maximum:
        """In the formula's own parameters, with a note that tells a rate of 0 from one with no bound."""
        turn, notes = self._turn, dict(maximum.notes)
        theta = turn @ maximum.theta
        for j in [j for j, note in maximum.notes.items() if note == UNBOUNDED]:
            notes |= {int(i): UNBOUNDED for i in np.flatnonzero(turn[:, j])}
        typical = np.log(self.blocks.first(lambda block: block.data["_width"].mean()))
        for j, vanished in zip(self.rates.tolist(), self.vanished(maximum), strict=True):
            if vanished or (maximum.notes.get(j) == UNBOUNDED and theta[j] + typical < np.log(_NOTHING)):
                notes[j] = AT_ZERO
            elif maximum.notes.get(j) == UNBOUNDED and theta[j] + typical > 0:
                notes[j] = ENDLESS
        return replace(maximum, theta=theta, notes=notes, unbounded=turn @ maximum.unbounded, null=turn @ maximum.null)


def _block(terms: Terms, frame: pl.DataFrame) -> Block:
    pattern, member = group_rows(frame, [*terms.variables, *STEP])
    weight, cells = floats(frame, "_w"), frame[member]
    data = {name: floats(cells, name) for name in STEP}
    person, total = frame["person_no"].to_numpy(), tally(pattern, weight, len(member))
    return Block(terms.matrix(cells), data, total, person, weight, pattern.astype(np.int32))


def _states(block: Block) -> tuple[Ints, Ints]:
    return block.data["_before"].astype(np.intp), block.data["_after"].astype(np.intp)


def _crude(n_states: int, block: Block) -> tuple[Floats, Floats]:
    before, after = _states(block)
    counts = tally(before * n_states + after, block.weights, n_states**2).reshape(n_states, n_states)
    return counts, tally(before, block.weigh(block.data["_width"]), n_states)


def _grams(n_states: int, block: Block) -> Floats:
    weights = block.x.tempered(block.weights)
    return np.array([block.x.gram(weights * (block.data["_before"] == state)) for state in range(n_states)])


def _log_rates(theta: Floats, size: int, block: Block) -> Floats:
    return np.column_stack([block.x.dot(beta) for beta in theta.reshape(-1, size)])


def _chunks(chain: Chain, flows: Floats, block: Block, curved: bool) -> Iterator[tuple[Ints, Floats, Jet]]:
    """The cells that have weight, with their rows of the model matrix and their log-probabilities."""
    used, (before, after) = np.flatnonzero(block.weights), _states(block)
    for rows, jet in chain.log_probabilities(flows[used], before[used], after[used], curved=curved):
        yield used[rows], block.x.take(used[rows]).dense(), jet


def _flows(theta: Floats, block: Block) -> Floats:
    return np.exp(_log_rates(theta, block.x.shape[1], block)) * block.data["_width"][:, None]


def _evaluate(chain: Chain, theta: Floats, block: Block) -> Evaluation:
    size = block.x.shape[1]
    value, gradient, hessian = 0.0, np.zeros((chain.size, size)), np.zeros((chain.size**2, size**2))
    with np.errstate(all="ignore"):
        flows = _flows(theta, block)
        if not flows.max() < 1e60:
            return Evaluation(-np.inf, gradient.ravel(), np.zeros((len(theta), len(theta))))
        for rows, x, jet in _chunks(chain, flows, block, True):
            weighted = x * block.weights[rows, None]
            value += float(block.weights[rows] @ jet.value)
            gradient += jet.first.T @ weighted
            hessian += jet.second.reshape(len(rows), -1).T @ (weighted[:, :, None] * x[:, None]).reshape(len(rows), -1)
    ordered = hessian.reshape(chain.size, chain.size, size, size).transpose(0, 2, 1, 3)
    return Evaluation(value, gradient.ravel(), -ordered.reshape(len(theta), len(theta)))


def _scores(chain: Chain, theta: Floats, block: Block) -> Scores:
    assert block.pattern is not None and block.row_weight is not None
    by_cell = np.zeros((block.x.shape[0], len(theta)))
    for rows, x, jet in _chunks(chain, _flows(theta, block), block, False):
        by_cell[rows] = (jet.first[:, :, None] * x[:, None]).reshape(len(rows), -1)
    starts = run_starts(block.person)
    parts = (block.row_weight, block.pattern, np.append(starts, len(block.person)))
    return Scores(block.person[starts], sparse.csr_array(parts, (len(starts), len(by_cell))) @ by_cell)
