"""Cluster, design and replicate variances, written once on top of each estimator's scores and refits.

Linearisation follows Binder (1983) as R's survey package applies it; replication follows Judkins (1990).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, run_starts
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.schemas.errors import FitError


class Scores(NamedTuple):
    """Weighted scores or influence values: a row for each entry of `person`, which may repeat within one shard."""

    person: Ints
    values: Floats


def covariance(
    sample: Sample,
    estimate: Floats,
    bread: Floats,
    scores: Callable[[], Shards[Scores]],
    refit: Callable[[Floats], Floats],
    n_clusters: int | None = None,
) -> Floats:
    """The covariance of the kind in `sample.variance`. `bread` is the inverse information.

    `refit` gives the estimate, NaN where there is none, when each row's weight is multiplied by the array's entry
    for its person_no.
    """
    if sample.variance == "model":
        return bread
    if sample.variance == "replicate":
        return replicated(sample, estimate, refit)
    return np.asarray(bread @ linearised(sample, scores(), n_clusters=n_clusters) @ bread.T)


def linearised(
    sample: Sample, scores: Shards[Scores], *, diagonal: bool = False, n_clusters: int | None = None
) -> Floats:
    """The variance of the scores' total, over persons or over the design's PSUs. The total itself must be 0."""

    def squares(values: Floats, factor: Floats) -> Floats:
        return np.asarray(factor @ values**2 if diagonal else (values.T * factor) @ values)

    if sample.variance != "design":
        count = n_clusters or sample.n_persons
        if count < 2:
            raise FitError("a cluster variance needs at least two people.")

        def of_persons(shard: Scores) -> Floats:
            person, values = _by_person(shard)
            return squares(values, np.ones(len(person)))

        return scores.sum(of_persons) * count / (count - 1)

    design = sample.survey.clusters
    assert design is not None
    stratum = design.stratum_of_group

    def of_groups(shard: Scores) -> tuple[Floats, Floats]:
        person, values = _by_person(shard)
        group = design.group[person]
        own = squares(values, design.factor[group]) if design.persons_are_psus else np.zeros(())
        return own, _totals(group, values, len(stratum))

    within, totals = scores.sum(of_groups)
    means = _totals(stratum, totals, len(design.n_psus)) * (design.centred / design.n_psus)[:, None]
    if design.persons_are_psus:
        return within - squares(means, design.factor * design.n_psus)
    return squares(totals - means[stratum], design.factor[stratum])


def replicated(
    sample: Sample, estimate: Floats, refit: Callable[[Floats], Floats], *, diagonal: bool = False
) -> Floats:
    """The spread of the replicates about the full-sample estimate. NaN for what some replicate cannot estimate."""
    replicates = sample.survey.replicates
    assert replicates is not None

    def distance(number: int, multiplier: Floats) -> Floats:
        try:
            return refit(np.nan_to_num(multiplier)) - estimate
        except FitError as error:
            raise FitError(f"under replicate weight {number}: {error}") from None

    jobs = (partial(distance, *replicate) for replicate in enumerate(replicates.multipliers(), 1))
    total = np.zeros((len(estimate),) * (1 if diagonal else 2))
    for scale, away in zip(replicates.scales, sample.rows.fan_out(jobs), strict=True):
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
    return np.asarray(members @ values)
