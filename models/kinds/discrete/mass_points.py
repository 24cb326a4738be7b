"""A few hidden classes of people, each with its own shift of the intercept in each state (Heckman and Singer 1984).

After the formula's coefficients come, for each class but the first, its share and then its shifts.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import polars as pl
from scipy import special

from sojourn.models.core.arrays import Floats, levels_of, tally
from sojourn.models.core.climb import best_of, climb
from sojourn.models.core.estimates import critical
from sojourn.models.core.newton import Evaluation, Maximum, independent, maximise
from sojourn.models.core.regression import Block, Regression
from sojourn.models.core.result import Result
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Refitted, Scores
from sojourn.models.kinds.discrete.entry import with_unseen_periods
from sojourn.models.kinds.discrete.frailty import Persons, persons_of
from sojourn.models.kinds.discrete.links import Link
from sojourn.schemas.errors import FitError

_STARTS = 6
_DOUBTFUL = "no standard error: the data does not show that there are so many classes"


def mixture(n_states: int, state: int, extra: Floats) -> tuple[Floats, Floats]:
    """Each class's shift in one state, and its share."""
    table = _classes(n_states, extra)
    return table[:, 1 + state], table[:, 0]


def fit_mass_points(regression: Regression, link: Link, pooled: Maximum, points: int) -> Result:
    """`pooled` is the maximum with one class. Classes are added one at a time."""
    sample, size = regression.sample, len(pooled.theta)
    states = levels_of(sample.rows, "state")["state"].to_list()
    rows, warnings = with_unseen_periods(sample, regression.terms)
    rows = (rows or sample.rows.view(lambda frame: frame.with_columns(_given=0))).view(partial(_numbered, states))
    model = _Classes(regression, link, len(states), regression.blocks_of(rows, "_given", "_state").keep(persons_of))
    rng, theta, heights = np.random.default_rng(0), pooled.theta, [pooled.log_likelihood]
    for _ in range(points - 1):
        theta, height = best_of(model.search, model.starts(theta, rng), lambda found: found[1])
        heights.append(height)
    maximum = model.maximise(theta, model.persons)
    shares = np.arange(size, len(theta), 1 + len(states))
    if any(j in maximum.notes for j in shares):
        raise FitError(
            f"the data does not determine {points} classes. That takes repeated spells or covariates, and people "
            "who do differ: try fewer `points`, or no frailty."
        )

    def refit(multiplier: Floats) -> Refitted:
        found = regression.own(model.maximise(maximum.theta, model.persons.view(lambda own: own.times(multiplier))))
        return Refitted(found.estimate, found)

    names = [f"class{number}:{term}" for number in range(2, points + 1) for term in ("share", *states)]
    scores = partial(model.persons.view, partial(_scores, link, len(states), maximum.theta))
    result = regression.result(maximum, regression.report(maximum, maximum.inverse(), scores, refit, names))
    assert result.predictor is not None
    result.predictor["states"], gain = states, 2 * (maximum.log_likelihood - heights[-2])
    result.statistics["last_class_gain"] = gain
    if doubtful := gain < (1 + len(states)) * np.log(sample.n_persons):
        warnings.append(
            f"Class {points} lowers the deviance by {gain:.1f}, which chance could do: the data does not show so many "
            "classes. Use fewer `points`, or no frailty."
        )
    if not model.spans_states:
        warnings.append("The formula gives class 1 no level of its own in each state. Add C(state), or an intercept.")
    result.warnings += warnings
    result.coefficients = _coefficients(result, size, shares.tolist(), doubtful)
    ids = pl.concat(sample.rows.map(lambda frame: frame.filter(pl.col("person_no").is_first_distinct())[["person_id"]]))
    chances = np.hstack(list(model.persons.map(partial(_chances, link, len(states), maximum.theta))))
    classes = [ids.with_columns(pl.lit(c).alias("class"), probability=row) for c, row in enumerate(chances, 1)]
    result.tables["classes"] = pl.concat(classes).unique(["person_id", "class"], maintain_order=True)
    return result


class _Classes:
    def __init__(self, regression: Regression, link: Link, n_states: int, persons: Shards[Persons]) -> None:
        self.regression, self.link, self.n_states, self.persons = regression, link, n_states, persons
        self.size = len(regression.terms.names)
        gram, across, self.counts = persons.sum(lambda own: _products(n_states, own.block))
        # The coefficients that add 1 to the predictor in each state, as nearly as the formula allows.
        basis = independent(gram)[1]
        self.levels = basis @ (basis.T @ across)
        self.spans_states = bool(((across * self.levels).sum(axis=0) > (1 - 1e-8) * self.counts).all())

    def starts(self, theta: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """A new class splits from the first, at random, in each direction in turn."""
        first = _classes(self.n_states, theta[self.size :])[0, 0]
        for number in range(_STARTS):
            shifts = rng.uniform(0.5, 2, self.n_states) * (-1.0) ** (number >> np.arange(self.n_states) % 3)
            yield np.concatenate([theta, [first * rng.uniform(0.1, 0.4)], shifts])

    def search(self, theta: Floats) -> tuple[Floats, float]:
        """Near a maximum at which the first class is the largest."""
        basis = independent(self._gram(theta) / self.regression.sample.n_rows)[1]
        for _ in range(3):
            theta, found = climb(self._evaluator(self.persons), theta, basis, 1e-3)
            table = _classes(self.n_states, theta[self.size :])
            order = np.argsort(-table[:, 0], kind="stable")
            base = table[order[0], 1:]
            theta = np.append(theta[: self.size] + self.levels @ base, (table[order] - np.append(0, base))[1:])
            if order[0] == 0 or self.spans_states:
                return theta, found.log_likelihood
        raise FitError("the class with no shift is never the largest. Give the formula a level for each state.")

    def maximise(self, theta: Floats, persons: Shards[Persons]) -> Maximum:
        try:
            return maximise(
                self._evaluator(persons), theta, self._gram(theta), lambda step: float(np.abs(step[self.size :]).max())
            )
        except FitError as error:
            raise FitError(f"{error} The data may not determine so many classes: try fewer `points`.") from None

    def _gram(self, theta: Floats) -> Floats:
        own = np.resize(np.append(25 * self.counts.sum(), self.counts), len(theta) - self.size)
        gram = np.diag(np.append(np.zeros(self.size), own))
        gram[: self.size, : self.size] = self.regression.gram
        return gram

    def _evaluator(self, persons: Shards[Persons]) -> Callable[[Floats], Evaluation]:
        def evaluate(theta: Floats) -> Evaluation:
            if (_classes(self.n_states, theta[self.size :])[:, 0] <= 0).any():
                return Evaluation(-np.inf, 0 * theta, np.eye(len(theta)))
            return persons.sum(partial(_evaluate, self.link, self.n_states, theta))

        return evaluate


def _classes(n_states: int, extra: Floats) -> Floats:
    """A row for each class, the first too."""
    others = extra.reshape(-1, 1 + n_states)
    return np.vstack([np.append(1 - others[:, 0].sum(), np.zeros(n_states)), others])


def _numbered(states: list[str], frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(_state=pl.col("state").cast(pl.Enum(states)).to_physical())


def _products(n_states: int, block: Block) -> tuple[Floats, Floats, Floats]:
    inside = 1.0 * (block.data["_state"] == np.arange(n_states)[:, None])
    return block.x.gram(inside.sum(axis=0)), np.column_stack([block.x.tdot(row) for row in inside]), inside.sum(axis=1)


def _moments(link: Link, n_states: int, theta: Floats, own: Persons) -> tuple[Floats, Floats, Floats, Floats]:
    """Each person's log-likelihood, chances and score, and the observed information by Louis's (1982) identity."""
    x, size, count = own.block.x, own.block.x.shape[1], len(own.starts)
    table, eta, state = _classes(n_states, theta[size:]), x.dot(theta[:size]), own.block.data["_state"].astype(np.intp)
    cell, shares = (
        own.by_row(np.arange(0.0, count)).astype(np.intp) * n_states + state,
        np.arange(size, len(theta), 1 + n_states),
    )
    score, information, flat = np.zeros((count, len(theta))), np.zeros((len(theta), len(theta))), np.zeros(len(eta))
    with np.errstate(all="ignore"):
        slopes = [link.slopes(own.block.data, eta + row[1:][state], eta[:0]) for row in table]
        joint = np.array([own.total(rows.value) for rows in slopes]) + np.log(table[:, :1])
        total = np.asarray(special.logsumexp(joint, axis=0))
        chances = np.exp(joint - total)
        for number, (rows, chance) in enumerate(zip(slopes, chances, strict=True)):
            given, weight = np.zeros_like(score), chance * own.weight
            given[:, :size] = x.sum_runs(own.starts, rows.by_eta)
            curvature = -own.by_row(weight) * rows.curvature  # type: ignore[operator]
            flat += curvature
            mine = shares[number - 1 : number] if number else shares
            given[:, mine] = (1 if number else -1) / table[number, 0]
            information[np.ix_(mine, mine)] += weight.sum() / table[number, 0] ** 2
            if number:
                shifts = mine[0] + 1 + np.arange(n_states)
                given[:, shifts] = tally(cell, rows.by_eta, count * n_states).reshape(count, n_states)
                information[shifts, shifts] += tally(state, curvature, n_states)
                across = np.array([x.tdot(curvature * (state == each)) for each in range(n_states)])
                information[shifts, :size] += across
                information[:size, shifts] += across.T
            score += chance[:, None] * given
            information -= (given.T * weight) @ given
        information[:size, :size] += x.gram(flat)
    return total, chances, score, information + (score.T * own.weight) @ score


def _evaluate(link: Link, n_states: int, theta: Floats, own: Persons) -> Evaluation:
    total, _, score, information = _moments(link, n_states, theta, own)
    return Evaluation(float(own.weight @ total), own.weight @ score, information)


def _scores(link: Link, n_states: int, theta: Floats, own: Persons) -> Scores:
    return Scores(own.block.person[own.starts], own.weight[:, None] * _moments(link, n_states, theta, own)[2])


def _chances(link: Link, n_states: int, theta: Floats, own: Persons) -> Floats:
    return _moments(link, n_states, theta, own)[1][:, own.block.data["_given"][own.starts] == 0]


def _coefficients(result: Result, size: int, shares: list[int], doubtful: bool) -> pl.DataFrame:
    """A share's interval is on the logit scale. It has no test, since 0 is the edge of its range."""
    assert result.estimates is not None
    position, value, table = pl.int_range(pl.len()), pl.col("estimate"), result.estimates.table()
    share, void = position.is_in(shares), (position >= size) & pl.lit(doubtful)
    factor = (critical(result.estimates.df) * pl.col("std_error") / (value * (1 - value))).exp()
    return table.with_columns(
        pl.when(~share).then(pl.col("statistic", "p_value")),
        conf_low=pl.when(share).then(1 / (1 + (1 / value - 1) * factor)).otherwise("conf_low"),
        conf_high=pl.when(share).then(1 / (1 + (1 / value - 1) / factor)).otherwise("conf_high"),
    ).with_columns(
        pl.when(~void).then(pl.col("std_error", "statistic", "p_value", "conf_low", "conf_high")),
        note=pl.when(void).then(pl.coalesce("note", pl.lit(_DOUBTFUL))).otherwise("note"),
    )
