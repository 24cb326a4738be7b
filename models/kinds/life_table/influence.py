"""Sums of squared influence values of a whole curve, at the cost of a sort.

A unit (a person, a PSU, a design stratum) has an influence value at every time. It is z . v(t), where v depends only on
time and z steps only where one of the unit's spells enters or leaves. So the sum of squares over units is v' M(t) v,
M is a running sum, and no matrix of units by times is formed.
"""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, run_starts, tally
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.risk_sets.product_limit import ProductLimit, Spans, before, quotient
from sojourn.models.risk_sets.strata import cells
from sojourn.schemas.errors import FitError


class _Steps:
    """The moments at which spells enter, leave, and are gone, in order of unit and time."""

    def __init__(self, spans: Spans, unit: Ints, factor: Floats, size: int) -> None:
        self._size = size
        keys = np.tile(unit.astype(np.int64), 3) * (size + 1) + np.concatenate(
            [spans.first, spans.last, spans.last + 1]
        )
        self._order = np.argsort(keys, kind="stable")
        keys = keys[self._order]
        self._moments = run_starts(keys)
        owner, self._time = np.divmod(keys[self._moments], size + 1)
        self._starts = run_starts(owner)
        self._lengths = np.diff(np.append(self._starts, len(owner)))
        self._factor = np.tile(factor, 3)[self._order[self._moments]]

    def path(self, entering: Floats, leaving: Floats, gone: Floats) -> Floats:
        """A unit's value from each of its moments on, given each spell's three steps."""
        running = np.cumsum(np.add.reduceat(np.concatenate([entering, leaving, gone])[self._order], self._moments))
        return np.asarray(running - np.repeat(before(running, 0.0)[self._starts], self._lengths))

    def squares(self, *parts: tuple[Floats, Floats]) -> Floats:
        """At each time, the sum over units of factor * (sum of path * series) ** 2."""
        total = np.zeros(self._size)
        for i, (path, series) in enumerate(parts):
            for j, (other_path, other_series) in enumerate(parts[: i + 1]):
                product = self._factor * path * other_path
                change = np.diff(product, prepend=0.0)
                change[self._starts] = product[self._starts]
                moment = np.cumsum(tally(self._time, change, self._size + 1))[:-1]
                total += (1 if i == j else 2) * moment * series * other_series
        return total


def squared_influence(fit: ProductLimit, spans: Spans, unit: Ints, factor: Floats, *, incidence: bool) -> Floats:
    """The sum over units of factor * influence ** 2: a row for hazard, survival and, if asked, incidence.

    `unit` and `factor` are given for each spell. These are the infinitesimal jackknife values of R's survfit.
    """
    size, weight = len(fit.times), spans.weight
    if not len(weight):
        return np.zeros((2 + incidence, size))
    steps, none = _Steps(spans, unit, factor, size), np.zeros(len(weight))
    at_risk = steps.path(weight, none, -weight)

    def residuals(jump: Floats, drift: Floats) -> tuple[Floats, Floats]:
        # A running sum of (jump at the exit - drift while at risk) is path - at_risk * cumulative drift.
        total = np.cumsum(drift)
        entered = weight * before(total, 0.0)[spans.first]
        return steps.path(entered, weight * jump, -weight * total[spans.last]), total

    share = quotient(1.0, fit.at_risk)
    events = steps.path(none, weight * spans.event, -weight * spans.event)
    rows = [steps.squares((events, share), (at_risk, -fit.hazard * share))]

    slope = quotient(1.0, fit.without_event)
    path, drift = residuals(spans.event * slope[spans.last], slope * fit.hazard)
    rows.append(steps.squares((path, fit.survival), (at_risk, -fit.survival * drift)))

    if incidence:
        # dF(t) = sum of S(k-1) dh(k) - (F(t) - F(k)) dH(k) / (1 - H(k)), with H the hazard of any exit.
        f, direct, slope = fit.incidence, fit.still_in * share, quotient(1.0, fit.without_exit)
        exit_jump, exit_drift = spans.exit * slope[spans.last], slope * fit.exit_hazard
        own, own_drift = residuals(
            spans.event * direct[spans.last] + f[spans.last] * exit_jump, direct * fit.hazard + f * exit_drift
        )
        exits, drift = residuals(exit_jump, exit_drift)
        rows.append(steps.squares((own, np.ones(size)), (exits, -f), (at_risk, f * drift - own_drift)))
    return np.array(rows)


def linearised_curves(
    sample: Sample, rows: Shards[pl.DataFrame], keys: Sequence[str], squares: Callable[[pl.DataFrame], Floats]
) -> Floats:
    """What `core.variance.linearised` gives with `diagonal`, for influence values too many to write down.

    `squares` sums `_factor` times the squared influence over the values of `_unit`. It reads only `keys` and `_w`.
    """

    def of_persons(frame: pl.DataFrame, factor: Floats | float) -> Floats:
        each = factor / sample.survey.people(frame["person_no"].to_numpy())
        return squares(frame.with_columns(_unit="person_no", _factor=each))

    design = sample.survey.clusters
    if design is None:
        if sample.n_persons < 2:
            raise FitError("a cluster variance needs at least two people.")
        factor = sample.n_persons / (sample.n_persons - 1)
        return rows.sum(lambda frame: of_persons(frame, factor))

    def group(frame: pl.DataFrame) -> Ints:
        return design.group.take(frame["person_no"].to_numpy())

    pooled = cells(rows.view(lambda frame: frame.with_columns(_unit=group(frame))), ["_unit", *keys])
    stratum = design.stratum_of_group[pooled["_unit"].to_numpy()]
    if design.persons_are_psus:
        total = rows.sum(lambda frame: of_persons(frame, design.factor[group(frame)]))
    else:
        total = squares(pooled.with_columns(_factor=design.factor[stratum]))
    centring = design.factor * design.centred / design.n_psus
    variance = total - squares(pooled.with_columns(_unit=stratum, _factor=centring[stratum]))
    # What is left when the two cancel is rounding.
    return np.where(variance > 1e-12 * total, variance, 0.0)
