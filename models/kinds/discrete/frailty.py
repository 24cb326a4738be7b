"""A normal random intercept for each person, by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994).

The intercept is sd * u with u standard normal, so the likelihood is smooth through sd = 0. statsmodels has no such
fit by maximum likelihood. The nodes stay put while Newton's method runs, which makes its gradient exact, and are
then adapted again until the estimate stands still.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import special

from sojourn.models.core.arrays import Floats, Ints, run_starts
from sojourn.models.core.compare import FRAILTY, tests
from sojourn.models.core.newton import Evaluation, Maximum, maximise
from sojourn.models.core.regression import Block, Regression, Slopes
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Refitted, Scores
from sojourn.models.kinds.discrete.entry import with_unseen_periods
from sojourn.models.kinds.discrete.links import Link
from sojourn.schemas.errors import FitError

_NODES = (25, 51, 101)


@dataclass(frozen=True)
class Persons:
    """A shard with, for each person, a weight and the mode and spread of u given their outcomes."""

    block: Block
    starts: Ints
    weight: Floats
    mode: Floats
    spread: Floats

    def by_row(self, values: Floats) -> Floats:
        return np.repeat(values, np.diff(self.starts, append=len(self.block.person)))

    def total(self, values: Floats | None) -> Floats:
        assert values is not None
        return np.add.reduceat(values, self.starts)

    def times(self, multiplier: Floats) -> "Persons":
        return replace(self, weight=self.weight * multiplier[self.block.person[self.starts]])

    def slopes(self, link: Link, eta: Floats, intercept: Floats) -> Slopes:
        return link.slopes(self.block.data, eta + self.by_row(intercept), eta[:0])


def normal_mixture(extra: Floats) -> tuple[Floats, Floats]:
    """Intercepts and their shares that stand for a normal law, given its sd."""
    nodes, weights = special.roots_hermitenorm(80)
    return extra[0] * nodes, weights / weights.sum()


def fit_frailty(regression: Regression, link: Link, pooled: Maximum) -> Result:
    """`regression` has uncollapsed rows, and `pooled` is its maximum with no frailty."""
    sample = regression.sample
    rows, warnings = with_unseen_periods(sample, regression.terms)
    persons = (regression.blocks if rows is None else regression.blocks_of(rows, "_given")).keep(persons_of)
    gram = np.pad(regression.gram, (0, 1))
    gram[-1, -1] = sample.n_rows
    theta = np.append(pooled.theta, 0.7)
    for nodes, more in zip(_NODES, (*_NODES[1:], 201), strict=True):
        maximum, persons = _fit(link, persons, theta, gram, nodes)
        theta = maximum.theta
        finer = persons.sum(partial(_log_likelihood, link, theta, more))
        if abs(finer - maximum.log_likelihood) < 1e-7 * max(abs(finer), 1e3):
            break
    else:
        if abs(finer - maximum.log_likelihood) > 0.01:
            raise FitError(f"frailty_sd runs to {abs(theta[-1]):.3g}, where the integral over it is not reliable.")
    if len(theta) - 1 in maximum.notes:
        raise FitError(
            "the data does not determine frailty_sd: it needs repeated spells, or a baseline of fewer terms."
        )

    def refit(multiplier: Floats) -> Refitted:
        found = regression.own(_fit(link, persons.view(lambda shard: shard.times(multiplier)), theta, gram, nodes)[0])
        return Refitted(found.estimate, found)

    scores = partial(persons.view, partial(_scores, link, theta, nodes))
    estimates = regression.report(maximum, maximum.inverse(), scores, refit, [FRAILTY])
    result = regression.result(maximum, estimates)
    result.statistics["quadrature_nodes"] = nodes
    result.warnings += warnings
    add_frailty_test(sample, result, pooled.log_likelihood)
    return result


def add_frailty_test(sample: Sample, result: Result, pooled: float) -> None:
    """Against the log-likelihood with no frailty. frailty_sd gets its p-value, and an interval on the log scale."""
    assert result.estimates is not None
    theta = result.estimates.theta
    result.comparisons = tests("no_frailty", sample, result, np.eye(len(theta))[:, :-1], pooled, 1, boundary=True)
    if theta[-1] < 1e-4:
        result.warnings.append("frailty_sd is 0, the edge of its range: people differ no more than the model expects.")
    table, own = result.estimates.table(), pl.col("term") == FRAILTY
    at_zero = own & (pl.col("estimate") < 1e-4)
    factor = ((pl.col("conf_high") - pl.col("estimate")) / pl.col("estimate")).exp()
    changed = {
        "conf_low": pl.col("estimate") / factor,
        "conf_high": pl.col("estimate") * factor,
        "statistic": pl.lit(None),
        "p_value": pl.lit(result.comparisons[0].p_value),
    }
    table = table.with_columns(pl.when(own).then(new).otherwise(name).alias(name) for name, new in changed.items())
    result.coefficients = table.with_columns(
        pl.when(~at_zero).then(pl.col("std_error", "conf_low", "conf_high")).name.keep(),
        estimate=pl.when(at_zero).then(0.0).otherwise("estimate"),
        note=pl.when(at_zero).then(pl.lit("at the edge of its range: no standard error")).otherwise("note"),
    )


def persons_of(block: Block) -> Persons:
    """The integral that a late entry is conditioned on counts as a person with the opposite weight."""
    given = block.data.get("_given", 0)
    starts, rows = (
        run_starts(2 * block.person.astype(np.int64) + np.asarray(given, dtype=np.int64)),
        block.weights * (1 - 2 * given),
    )
    return Persons(block, starts, rows[starts], np.zeros(len(starts)), np.ones(len(starts)))


def _fit(
    link: Link, persons: Shards[Persons], theta: Floats, gram: Floats, nodes: int
) -> tuple[Maximum, Shards[Persons]]:
    for _ in range(30):
        persons = persons.keep(partial(_adapted, link, theta))
        maximum = maximise(partial(_total, link, nodes, persons), theta, gram, _reach)
        change = np.nan_to_num(maximum.estimate - theta)
        theta = np.append(maximum.theta[:-1], abs(maximum.theta[-1]))
        if change @ maximum.information @ change < 1e-6 and (maximum.theta[-1] >= 0 or theta[-1] < 1e-4):
            return replace(maximum, theta=theta), persons
    raise FitError("the frailty fit did not converge: the data says too little about frailty_sd.")


def _total(link: Link, nodes: int, persons: Shards[Persons], theta: Floats) -> Evaluation:
    return persons.sum(partial(_evaluate, link, theta, nodes))


def _reach(step: Floats) -> float:
    # Nodes that are held fixed serve only near where they were adapted.
    return 10 * abs(float(step[-1]))


def _adapted(link: Link, theta: Floats, shard: Persons) -> Persons:
    eta, sd, mode = shard.block.x.dot(theta[:-1]), theta[-1], shard.mode
    with np.errstate(all="ignore"):
        for iteration in range(60):
            slopes = shard.slopes(link, eta, sd * mode)
            precision = 1 - sd**2 * shard.total(slopes.curvature)
            step = (sd * shard.total(slopes.by_eta) - mode) / precision
            # A bound that shrinks stops a Newton step from jumping to and fro.
            bound = 0.9**iteration * 2 / max(sd, 1)
            mode = mode + np.clip(step, -bound, bound)
            if np.abs(step).max() < 1e-4:
                break
    return replace(shard, mode=mode, spread=precision**-0.5)


def _posterior(link: Link, theta: Floats, nodes: int, shard: Persons) -> tuple[Floats, Floats, Floats]:
    """Each person's log-likelihood, and (a row for each node) their nodes and posterior shares."""
    points, weights = special.roots_hermitenorm(nodes)
    u = shard.mode + shard.spread * points[:, None]
    eta = shard.block.x.dot(theta[:-1])
    with np.errstate(all="ignore"):
        joint = np.array([shard.total(shard.slopes(link, eta, theta[-1] * row).value) for row in u])
        joint += (np.log(weights / weights.sum()) + points**2 / 2)[:, None] - u**2 / 2 + np.log(shard.spread)
        total = np.asarray(special.logsumexp(joint, axis=0))
        return total, u, np.exp(joint - total)


def _log_likelihood(link: Link, theta: Floats, nodes: int, shard: Persons) -> float:
    return float(shard.weight @ _posterior(link, theta, nodes, shard)[0])


def _moments(link: Link, theta: Floats, nodes: int, shard: Persons) -> tuple[Floats, Floats, Floats]:
    """Each person's log-likelihood and score, and the observed information by Louis's (1982) identity."""
    total, u, shares = _posterior(link, theta, nodes, shard)
    x, eta = shard.block.x, shard.block.x.dot(theta[:-1])
    score, information = np.zeros((len(total), len(theta))), np.zeros((len(theta), len(theta)))
    flat, crossed = np.zeros(len(eta)), np.zeros(len(eta))
    with np.errstate(all="ignore"):
        for at, share in zip(u, shares, strict=True):
            if share.max() < 1e-15:
                continue
            slopes, weight = shard.slopes(link, eta, theta[-1] * at), share * shard.weight
            own = np.column_stack([x.sum_runs(shard.starts, slopes.by_eta), at * shard.total(slopes.by_eta)])
            own[share == 0] = 0
            score += share[:, None] * own
            information -= (own.T * weight) @ own
            curvature = shard.by_row(weight) * slopes.curvature  # type: ignore[operator]
            flat -= curvature
            crossed -= curvature * shard.by_row(at)
            information[-1, -1] -= shard.total(curvature) @ at**2
        information += (score.T * shard.weight) @ score
        information[:-1, :-1] += x.gram(flat)
        information[-1, :-1] += x.tdot(crossed)
        information[:-1, -1] = information[-1, :-1]
    return total, score, information


def _evaluate(link: Link, theta: Floats, nodes: int, shard: Persons) -> Evaluation:
    total, score, information = _moments(link, theta, nodes, shard)
    return Evaluation(float(shard.weight @ total), shard.weight @ score, information)


def _scores(link: Link, theta: Floats, nodes: int, shard: Persons) -> Scores:
    return Scores(shard.block.person[shard.starts], shard.weight[:, None] * _moments(link, theta, nodes, shard)[1])
