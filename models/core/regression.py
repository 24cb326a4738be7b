"""Maximum likelihood for any model in which each row's likelihood depends on x b and a few further parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats, group_rows, run_starts, tally
from sojourn.models.core.conditioning import bulk_gram, conditioned
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.newton import Evaluation, Maximum, maximise
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards, add
from sojourn.models.core.terms import Terms
from sojourn.models.core.variance import Refitted, Scores, estimated

Data = Mapping[str, Floats]


class Slopes(NamedTuple):
    """For each row: its log-likelihood, and the derivatives in eta = x b and (one row each) the further parameters."""

    value: Floats
    by_eta: Floats
    by_extra: Floats | None = None
    # The second derivative in eta. Where it is not given, and for the further parameters, slopes are differenced.
    curvature: Floats | None = None


class Likelihood:
    # The columns that `slopes` reads, as floats with NaN for NULL.
    columns: Sequence[str] = ()
    # The further parameters, and the size of a change in each that matters about as much as 1 does in eta.
    extra: Sequence[str] = ()
    extra_scale: Sequence[float] | None = None
    # Whether a contribution spans several rows, which `slopes` must then see together.
    coupled = False

    def slopes(self, data: Data, eta: Floats, extra: Floats) -> Slopes:
        raise NotImplementedError

    def coupling(self, theta: Floats, block: "Block") -> Floats | float:
        """What to add to the information when a contribution spans several rows."""
        return 0.0

    def expected_information(self, data: Data, eta: Floats) -> Floats | None:
        """Each row's expected information in eta, if the variance should rest on that and not on the observed."""
        return None


@dataclass(frozen=True)
class Block:
    """One shard, ready to fit. Rows that are alike in covariates and outcome may share a pattern."""

    x: Matrix
    data: dict[str, Floats]
    # Each pattern's total weight; None if all are 1.
    weight: Floats | None
    # For each row: its person, its weight (None for 1) and its pattern (None if it has its own).
    person: Ints
    row_weight: Floats | None
    pattern: Ints | None

    @property
    def weights(self) -> Floats:
        return np.ones(self.x.shape[0]) if self.weight is None else self.weight

    def weigh(self, values: Floats) -> Floats:
        return values if self.weight is None else values * self.weight

    def reweighted(self, multiplier: Floats) -> "Block":
        rows = multiplier[self.person] if self.row_weight is None else multiplier[self.person] * self.row_weight
        weight = rows if self.pattern is None else tally(self.pattern, rows, self.x.shape[0])
        return replace(self, weight=weight, person=self.person[:0], row_weight=None, pattern=None)


class Regression:
    """`rows` replaces the sample's frames, for a kind that splits them or adds columns."""

    def __init__(
        self,
        sample: Sample,
        formula: str | Terms,
        likelihood: Likelihood,
        rows: Shards[pl.DataFrame] | None = None,
        *,
        collapse: bool = True,
    ) -> None:
        self.sample, self.likelihood, self.rows = sample, likelihood, sample.rows if rows is None else rows
        self.terms = formula if isinstance(formula, Terms) else Terms.learn(formula, self.rows)
        self.names = [*self.terms.names, *likelihood.extra]
        self.scale = np.array(likelihood.extra_scale or [1.0] * len(likelihood.extra), dtype=float)
        blocks = self.rows.keep(partial(_block, self.terms, likelihood.columns, sample.weighs, collapse))
        self.blocks, gram, self._conditioning = conditioned(blocks, self.terms)
        self.gram = self._with_extra(gram)
        # Maps the parameters that are fitted to the formula's own.
        self._uncentre = np.eye(len(self.names))
        self._uncentre[: len(gram), : len(gram)] = self._conditioning.turn

    def blocks_of(self, rows: Shards[pl.DataFrame], *further: str) -> Shards[Block]:
        """Other rows, uncollapsed, in the columns that are fitted. Their data also has the `further` columns."""
        columns, applied = [*self.likelihood.columns, *further], self._conditioning.applied
        blocks = rows.view(partial(_block, self.terms, columns, self.sample.weighs, False))
        return blocks.keep(lambda block: replace(block, x=applied(block.x)))

    def restate(self, extra: Floats, level: Floats) -> None:
        """Report `extra` times the fitted further parameters, and add `level` times them to eta in every row."""
        size = len(self.terms.names)
        assert self.terms.constant is not None
        self._uncentre[size:, size:], self._uncentre[:size, size:] = extra, np.outer(self.terms.constant, level)

    def start(self, level: float, extra: Sequence[float] = ()) -> Floats:
        """Parameters that put eta as near to `level` in every row as the formula allows."""
        theta = np.zeros(len(self.names))
        size = len(self.terms.names)
        if self.terms.constant is not None:
            theta[:size] = level * np.linalg.solve(self._conditioning.mix, self.terms.constant)
        elif size:
            totals = self.blocks.sum(lambda block: block.x.tdot(block.x.tempered(block.weights)))
            theta[:size] = level * np.linalg.lstsq(self.gram[:size, :size], totals)[0]
        theta[size : size + len(extra)] = extra
        return theta

    def maximise(self, start: Floats, blocks: Shards[Block] | None = None) -> Maximum:
        """The maximum, in the fitted parameters: `estimates` turns it into the formula's."""
        gram = self.gram if blocks is None else self._gram(blocks)
        shards, size = self.blocks if blocks is None else blocks, len(self.terms.names)
        likelihood, scale = self.likelihood, self.scale

        def evaluate(theta: Floats) -> Evaluation:
            return shards.sum(partial(evaluate_block, likelihood, scale, theta))

        def reach(step: Floats) -> float:
            moves = shards.map(lambda block: block.x.reach(step[:size], 5))
            return float(max(*moves, 2 * np.abs(step[size:] / scale).max(initial=0)))

        return maximise(evaluate, start, gram, reach)

    def estimates(self, maximum: Maximum) -> Estimates:
        """The estimates with the sample's kind of variance."""
        likelihood, theta = self.likelihood, maximum.theta

        def refit(multiplier: Floats) -> Refitted:
            blocks = self.blocks.keep(lambda block: block.reweighted(multiplier))
            found = self.own(self.maximise(theta, blocks), maximum)
            return Refitted(found.estimate, found)

        bread = maximum.inverse(self._expected(theta))
        scores = partial(self.blocks.view, partial(_scores, likelihood, theta))
        return self.report(maximum, bread, scores, refit)

    def report(
        self,
        maximum: Maximum,
        bread: Floats,
        scores: Callable[[], Shards[Scores]],
        refit: Callable[[Floats], Floats | Refitted],
        further: Sequence[str] = (),
    ) -> Estimates:
        """Estimates in the formula's own parameters, from a bread and scores in the fitted ones.

        For a kind that has its own likelihood on these blocks, `further` names the parameters that it appends.
        """
        own, turn = self.own(maximum), self._turn(len(maximum.theta))
        return estimated(self.sample, [*self.names, *further], own, bread, scores, refit, turn)

    def fit(self, start: Floats) -> Result:
        maximum = self.maximise(start)
        return self.result(maximum, self.estimates(maximum))

    def result(self, maximum: Maximum, estimates: Estimates) -> Result:
        return Result(
            estimates,
            log_likelihood=maximum.log_likelihood,
            n_parameters=maximum.n_parameters,
            predictor={"terms": self.terms.to_json(), "estimates": estimates.to_json()},
            terms=self.terms,
            rows=self.rows,
        )

    def own(self, maximum: Maximum, full: Maximum | None = None) -> Maximum:
        """In the formula's own parameters. `full` is the full-sample maximum, if this is a replicate's."""
        return maximum.turned(self._turn(len(maximum.theta)), full)

    def _turn(self, size: int) -> Floats:
        turn = np.eye(size)
        turn[: len(self.names), : len(self.names)] = self._uncentre
        return turn

    def _gram(self, blocks: Shards[Block]) -> Floats:
        return self._with_extra(bulk_gram(blocks))

    def _with_extra(self, columns: Floats) -> Floats:
        gram = np.diag(np.append(np.zeros(len(columns)), self.sample.n_rows / self.scale**2))
        gram[: len(columns), : len(columns)] = columns
        return gram

    def _expected(self, theta: Floats) -> Floats | None:
        likelihood = self.likelihood
        if type(likelihood).expected_information is Likelihood.expected_information:
            return None

        def of_block(block: Block) -> Floats:
            with np.errstate(all="ignore"):
                information = likelihood.expected_information(block.data, block.x.dot(theta))
            assert information is not None
            return block.x.gram(block.weigh(information))

        return self.blocks.sum(of_block)


def _block(terms: Terms, columns: Sequence[str], weighted: bool, collapse: bool, frame: pl.DataFrame) -> Block:
    person = frame["person_no"].to_numpy()
    row_weight = frame["_w"].to_numpy() if weighted else None
    pattern, weight = None, row_weight
    if collapse and terms.all_discrete:
        groups, member = group_rows(frame, list(dict.fromkeys([*terms.variables, *columns])))
        if 2 * len(member) <= frame.height:
            pattern, weight, frame = groups.astype(np.int32), tally(groups, row_weight, len(member)), frame[member]
    x = terms.matrix(frame, by_person=pattern is None)
    return Block(x, {name: floats(frame, name) for name in columns}, weight, person, row_weight, pattern)


def evaluate_block(likelihood: Likelihood, scale: Floats, theta: Floats, block: Block) -> Evaluation:
    def of_chunk(rows: slice, x: Matrix) -> tuple[Any, ...]:
        data = {name: values[rows] for name, values in block.data.items()}
        return _sums(likelihood, scale, theta, x, data, None if block.weight is None else block.weight[rows])

    chunks = [(slice(None), block.x)] if likelihood.coupled else block.x.chunks()
    with np.errstate(all="ignore"):
        value, vectors, gram, by_extra, among_extra = reduce(add, starmap(of_chunk, chunks))
        products = block.x.expand(vectors)
        second = np.block([[block.x.expand_gram(gram), products[1:].T], [products[1:], among_extra]])
        information = likelihood.coupling(theta, block) - (second + second.T) / 2
        return Evaluation(float(value), np.append(products[0], by_extra), information)


def _sums(
    likelihood: Likelihood, scale: Floats, theta: Floats, x: Matrix, data: Data, weight: Floats | None
) -> tuple[Any, ...]:
    def weigh(values: Floats) -> Floats:
        # A row that a replicate leaves out must not spoil the sum with 0 * inf.
        return values if weight is None else values * weight if complete else np.where(weight != 0, values * weight, 0)

    complete = weight is None or weight.all()
    eta, extra = x.dot(theta[: x.shape[1]]), theta[x.shape[1] :]
    slopes = likelihood.slopes(data, eta, extra)
    curvature = slopes.curvature
    if curvature is None:
        up, down = (likelihood.slopes(data, eta + step, extra).by_eta for step in (1e-5, -1e-5))
        curvature = (up - down) / 2e-5
    vectors, by_extra, among_extra = [slopes.by_eta], np.empty(len(extra)), np.empty((len(extra), len(extra)))
    for j, step in enumerate(1e-5 * scale):
        shift = np.eye(1, len(extra), j)[0] * step
        above, below = (likelihood.slopes(data, eta, extra + sign * shift) for sign in (1, -1))
        assert slopes.by_extra is not None and above.by_extra is not None and below.by_extra is not None
        vectors.append((above.by_eta - below.by_eta) / (2 * step))
        by_extra[j] = weigh(slopes.by_extra[j]).sum()
        among_extra[j] = weigh(above.by_extra - below.by_extra).sum(axis=1) / (2 * step)
    return (
        weigh(slopes.value).sum(),
        x.reduce(map(weigh, vectors)),
        x.reduce_gram(weigh(curvature)),
        by_extra,
        among_extra,
    )


def _scores(likelihood: Likelihood, theta: Floats, block: Block) -> Scores:
    size, starts = block.x.shape[1], run_starts(block.person)
    with np.errstate(all="ignore"):
        slopes = likelihood.slopes(block.data, block.x.dot(theta[:size]), theta[size:])

    def by_row(values: Floats) -> Floats:
        values = values if block.pattern is None else values[..., block.pattern]
        return values if block.row_weight is None else values * block.row_weight

    scores = block.x.sum_runs(starts, by_row(slopes.by_eta), block.pattern)
    if len(theta) > size:
        assert slopes.by_extra is not None
        scores = np.hstack([scores, np.add.reduceat(by_row(slopes.by_extra), starts, axis=1).T])
    return Scores(block.person[starts], scores)
