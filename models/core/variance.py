"""Cluster, design and replicate variances, written once on top of each estimator's scores and refits.

Linearisation follows Binder (1983) as R's survey package applies it; replication follows Judkins (1990).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, run_starts
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.newton import Maximum
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.schemas.errors import FitError

T = TypeVar("T")
# The estimate, NaN where there is none, when each row's weight is multiplied by the entry for its person_no.
Refit = Callable[[Floats], Floats]


class Scores(NamedTuple):
    """Weighted scores or influence values: a row for each entry of `person`, which may repeat within one shard.

    For a diagonal, `values` may be a sparse array with one row for each person, in order.
    """

    person: Ints
    values: Floats


class Refitted(NamedTuple):
    """A replicate's estimate with its maximum, at whose limits `derived` can still work a quantity out."""

    estimate: Floats
    maximum: Maximum


def chosen(sample: Sample, *, model: Callable[[], T], linear: Callable[[], T], replicate: Callable[[], T]) -> T:
    """The one place where the variance is chosen. `linear` serves both clusters and a design."""
    return {"model": model, "replicate": replicate}.get(sample.variance, linear)()


def spread(
    sample: Sample,
    estimate: Floats,
    influence: Callable[[], Shards[Scores]],
    refit: Refit | None = None,
    *,
    model: Callable[[], Floats] | None = None,
    diagonal: bool = False,
    n_clusters: int | None = None,
) -> Floats:
    """The covariance of any estimate, or only its diagonal, from its weighted influence values, which add up to 0.

    Without `refit`, a replicate moves the estimate by its reweighted influence values. Without `model`, the model's
    variance is that of independent people.
    """

    def linear() -> Floats:
        return linearised(sample, influence(), diagonal=diagonal, n_clusters=n_clusters)

    def replicate() -> Floats:
        if refit is not None:
            return replicated(sample, estimate, refit, diagonal=diagonal)
        values = influence().keep(_by_person)
        total = values.sum(lambda shard: shard.values.sum(axis=0))
        return replicated(
            sample, total, lambda by: values.sum(lambda shard: by[shard.person] @ shard.values), diagonal=diagonal
        )

    return chosen(sample, model=model or linear, linear=linear, replicate=replicate)


def estimated(
    sample: Sample,
    names: Sequence[str],
    maximum: Maximum,
    bread: Floats,
    scores: Callable[[], Shards[Scores]],
    refit: Callable[[Floats], Floats | Refitted],
    turn: Floats | None = None,
) -> Estimates:
    """A likelihood's estimates with their covariance. `bread` is the inverse information.

    `turn` maps the parameters of `bread` and `scores` to those of `maximum` and `refit`, if they differ.
    """
    turn = np.eye(len(bread)) if turn is None else turn
    far = (turn != np.eye(*turn.shape)).any()

    def turned(inner: Floats) -> Estimates:
        found = Estimates.of(names, maximum, turn @ inner @ turn.T, sample.df)
        return replace(found, root=turn @ square_root(inner)) if far and np.isfinite(inner).all() else found

    def replicate() -> Estimates:
        both = np.array(list(_each_replicate(sample, lambda _, multiplier: _with_limits(maximum, refit(multiplier)))))
        found = Estimates.of(names, maximum, _squares(sample, maximum.estimate, both[:, 0], False), sample.df)
        assert sample.survey.replicates is not None
        away = np.sqrt(sample.survey.replicates.scales)[:, None] * np.where(found.known, both[:, 0] - maximum.theta, 0)
        root = np.linalg.qr(away).R.T if far and np.isfinite(away).all() else None
        return replace(found, refits=both[:, 1], root=root)

    return chosen(
        sample,
        model=lambda: turned(bread),
        linear=lambda: turned(bread @ linearised(sample, scores()) @ bread.T),
        replicate=replicate,
    )


def square_root(covariance: Floats) -> Floats:
    """A matrix R with R R' = covariance."""
    size = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray(size[:, None] * vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0)))


def _with_limits(full: Maximum, refit: Floats | Refitted) -> Floats:
    """A replicate's estimate, and below it parameters that are NaN only where the replicate says nothing."""
    if not isinstance(refit, Refitted):
        return np.array([refit, np.where(np.isnan(full.estimate), full.theta, refit)])
    found = refit.maximum
    lost = found.null.any(axis=1) & ~full.null.any(axis=1)
    return np.array([refit.estimate, np.where(lost, np.nan, found.theta)])


def derived(
    sample: Sample,
    estimates: Estimates,
    function: Callable[[Floats, Floats | None], Floats],
    delta: Callable[[], tuple[Floats, Floats]] | None = None,
) -> tuple[Floats, Floats]:
    """A vector function of the parameters, and its standard errors: the delta method's, or the replicates' own.

    `function` also gets the replicate's multiplier by person_no, or None for the full sample. `delta` replaces
    central differences.
    """
    if (thetas := estimates.refits) is None:
        return delta() if delta else estimates.delta(lambda theta: function(theta, None))
    with np.errstate(all="ignore"):
        value = (delta() if delta else estimates.delta(lambda theta: function(theta, None)))[0]
        again = _each_replicate(sample, lambda number, multiplier: function(thetas[number], multiplier))
        return value, np.sqrt(_squares(sample, value, again, diagonal=True))


def linearised(
    sample: Sample, scores: Shards[Scores], *, diagonal: bool = False, n_clusters: int | None = None
) -> Floats:
    """The variance of the scores' total, over persons or over the design's PSUs. The total itself must be 0."""

    def squares(values: Floats, factor: Floats) -> Floats:
        return np.asarray(factor @ values**2 if diagonal else (values.T * factor) @ values)

    # The score of a person who stands for several is the sum of theirs.
    design, people = sample.survey.clusters, sample.survey.people
    if design is None:
        count = n_clusters or sample.n_persons
        if count < 2:
            raise FitError("a cluster variance needs at least two people.")

        def of_persons(shard: Scores) -> Floats:
            person, values = _by_person(shard)
            return squares(values, 1 / people(person))

        return scores.sum(of_persons) * count / (count - 1)

    stratum = design.stratum_of_group

    def of_groups(shard: Scores) -> tuple[Floats, Floats]:
        person, values = _by_person(shard)
        group = design.group[person]
        own = squares(values, design.factor[group] / people(person)) if design.persons_are_psus else np.zeros(())
        return own, _totals(group, values, len(stratum))

    within, totals = scores.sum(of_groups)
    means = _totals(stratum, totals, len(design.n_psus)) * (design.centred / design.n_psus)[:, None]
    if design.persons_are_psus or sparse.issparse(totals):
        about_zero = within if design.persons_are_psus else squares(totals, design.factor[stratum])
        return about_zero - squares(means, design.factor * design.n_psus)
    return squares(totals - means[stratum], design.factor[stratum])


def replicated(sample: Sample, estimate: Floats, refit: Refit, *, diagonal: bool = False) -> Floats:
    """The spread of the replicates about the full-sample estimate. NaN for what some replicate cannot estimate."""
    return _squares(sample, estimate, _each_replicate(sample, lambda _, multiplier: refit(multiplier)), diagonal)


def _each_replicate(sample: Sample, function: Callable[[int, Floats], Floats]) -> Iterator[Floats]:
    assert sample.survey.replicates is not None

    def one(number: int, multiplier: Floats) -> Floats:
        try:
            return function(number, np.nan_to_num(multiplier))
        except FitError as error:
            raise FitError(f"under replicate weight {number + 1}: {error}") from None

    return sample.rows.fan_out(partial(one, *each) for each in enumerate(sample.survey.replicates.multipliers()))


def _squares(sample: Sample, estimate: Floats, refits: Iterable[Floats], diagonal: bool) -> Floats:
    assert sample.survey.replicates is not None
    total = np.zeros((len(estimate),) * (1 if diagonal else 2))
    for scale, refit in zip(sample.survey.replicates.scales, refits, strict=True):
        away = refit - estimate
        total += scale * (away**2 if diagonal else np.outer(away, away))
    return total


def _by_person(shard: Scores) -> Scores:
    person, values = shard
    if (person[1:] > person[:-1]).all():
        return shard
    if (person[1:] >= person[:-1]).all():
        starts = run_starts(person)
        return Scores(person[starts], np.add.reduceat(values, starts))
    persons, index = np.unique(person, return_inverse=True)
    return Scores(persons, _totals(index, values, len(persons)))


def _totals(group: Ints, values: Floats, size: int) -> Floats:
    members = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), (size, len(group)))
    return cast(Floats, members @ values)
