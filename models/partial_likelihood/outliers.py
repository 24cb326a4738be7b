"""Events that an outlying covariate makes certain, whose exp(x b) would overflow.

Say the first to leave has 9999 arrests. At any b above 0 that event has probability 1, and adds nothing. Leaving a row
out can only raise the partial likelihood, so if that changes nothing at the maximum, it is the maximum of all rows.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.models.core.arrays import Flags, Floats, Ints
from sojourn.models.core.newton import Maximum
from sojourn.models.partial_likelihood.batch import Batch
from sojourn.models.partial_likelihood.likelihood import PartialLikelihood
from sojourn.schemas.errors import FitError

# A difference in x b at which one row is nothing beside another.
_CERTAIN = 50
_MOST = 200


def maximum_of(whole: PartialLikelihood) -> tuple[PartialLikelihood, Maximum, int]:
    """The likelihood without the certain events, its maximum, and how many they are."""
    try:
        return _maximum(whole)
    except FitError as error:
        if not whole.has_outliers:
            raise
        raise FitError(f"{error} A covariate has extreme values: are they a code for missing?") from None


def _maximum(whole: PartialLikelihood) -> tuple[PartialLikelihood, Maximum, int]:
    if whole.has_outliers:
        parts = whole.batches.map(partial(_outlying_events, whole.times.ties))
        first, time, x = (np.concatenate(part) for part in zip(*parts, strict=True))
        left = np.flatnonzero(_may_be_certain(whole, first, time))
        while len(left):
            rest = whole.changed(partial(_without, time[left]))
            maximum = rest.maximise()
            certain = _certain(rest, maximum.theta, first[left], time[left], x[left] @ maximum.theta)
            if certain.all():
                return rest, maximum, len(left)
            left = left[certain]
    return whole, whole.maximise(), 0


def _outlying_events(ties: Ints, batch: Batch) -> tuple[Ints, Ints, Floats]:
    assert batch.x.damping is not None
    rows = np.flatnonzero(batch.event & (batch.x.damping < 1) & (ties[batch.after - 1] == 1))
    return batch.first[rows], batch.after[rows] - 1, batch.x.take(rows).dense()


def _may_be_certain(whole: PartialLikelihood, first: Ints, time: Ints) -> Flags:
    if len(time) > _MOST:
        return np.zeros(len(time), dtype=bool)
    leads, trails = _places(whole.changed(partial(_without, time)), first, time)
    return leads | trails


def _places(rest: PartialLikelihood, first: Ints, time: Ints) -> tuple[Flags, Flags]:
    """Whether each of the events is at risk only at the times of these, and whether no other row is at its own."""

    def others(batch: Batch) -> Ints:
        return np.array([((batch.first <= k) & (k < batch.after) & (batch.weights != 0)).sum() for k in time], int)

    return _meets(first, time).sum(axis=1) == time - first, rest.batches.sum(others) == 0


def _meets(first: Ints, time: Ints) -> Flags:
    """Whether row i is at risk at the earlier event j."""
    return (first[:, None] <= time) & (time < time[:, None])


def _certain(rest: PartialLikelihood, beta: Floats, first: Ints, time: Ints, eta: Floats) -> Flags:
    def extremes(batch: Batch) -> tuple[float, float]:
        own, used = batch.x.dot(beta), (batch.first < batch.after) & (batch.weights != 0)
        return own[used & batch.event].min(initial=np.inf), own[used].max(initial=-np.inf)

    lows, highs = zip(*rest.batches.map(extremes), strict=True)
    leads, trails = _places(rest, first, time)
    rivals = _meets(first, time) & (eta - eta[:, None] < _CERTAIN)
    apart = (leads & (eta > max(highs) + _CERTAIN)) | (trails & (eta < min(lows) - _CERTAIN))
    return np.asarray(apart & ~rivals.any(axis=0) & ~rivals.any(axis=1))


def _without(time: Ints, batch: Batch) -> Batch:
    kept = ~(batch.event & np.isin(batch.after - 1, time))
    return replace(batch, weights=batch.weights * kept, members=batch.by_person(kept.astype(float)))
