"""Margins: what a model predicts, averaged over its sample with one covariate set for everyone in turn.

Errors are the delta method's with the covariates held fixed (Graubard and Korn 1999), or the replicates' own. A kind
supplies an `Averager`; the batches, weights, differences and variances are here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

import numpy as np
import polars as pl
from pydantic import BeforeValidator, Field

from sojourn.models.core.arrays import Floats, floats, group_rows, tally
from sojourn.models.core.estimates import Estimates, critical
from sojourn.models.core.implied import settled
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec, WithFormula
from sojourn.models.core.terms import Terms
from sojourn.models.core.variance import derived
from sojourn.schemas.errors import FitError, StudyError, listing, nearest
from sojourn.schemas.study.section import Code, code_text

# Entries of a dense array held at once.
CELLS = 1 << 21
# A quantity, its outcome and its time.
Label = tuple[str, str | None, float | None]
_PROBABILITIES = ("hazard", "survival", "incidence")


def _levels_or_slope(given: object) -> object:
    if given == "slope":
        return given
    if not isinstance(given, list | tuple) or not given or not all(isinstance(level, Code) for level in given):
        raise ValueError(f'give a list of values, such as [0, 1], or "slope", not {given!r}')
    if len({code_text(level) for level in given}) < len(given):
        raise ValueError("a value is listed twice")
    return given


class WithMargins(WithFormula):
    margins: dict[str, Annotated[Literal["slope"] | list[Code], BeforeValidator(_levels_or_slope)]] = Field(
        default_factory=dict
    )
    """For a covariate, the values to set for everyone in turn, or `"slope"`."""
    horizon: float | None = Field(None, gt=0)
    """Where the margins' restricted means end. Left out, it is the curve's last time."""

    def check_margins(self, clock: Sequence[str] | None = None) -> None:
        """`clock` is given by a kind in continuous time: the columns that its curves run along."""
        if self.horizon is not None and not self.margins:
            raise ValueError("`horizon` ends the restricted means of `margins`, and this model asks for none")
        known = [*self.variables(), *self.covariates()]
        for name, levels in self.margins.items():
            if name not in known:
                raise ValueError(f"margins: the model does not use {name!r}. {nearest(name, known)}")
            if clock is not None and name in clock:
                raise ValueError(f"margins: {name!r} is the curve's own clock, and cannot be set")
            if clock is not None and levels == "slope":
                raise ValueError(
                    f'margins: a "slope" is that of a period\'s hazard, which kind = "discrete" has. Here give '
                    f"{name} two values to compare"
                )

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(_spell="_unit") if self.margins else frame

    def same_apart_from(self, other: Spec, *keys: str) -> bool:
        return super().same_apart_from(other, "margins", "horizon", *keys)


class Averager:
    """A model's predictions, summed with weights. It goes to the workers, so it holds no rows.

    Sums come as a row for each label: the value and, if `sloped`, its derivative in each parameter.
    """

    terms: Terms
    # The columns that a spell's curve depends on, and what `of_spells` gives.
    held: Sequence[str]
    curves: Sequence[Label]
    # What `of_rows` gives, for a model on periods.
    hazards: Sequence[Label] = ()
    # The columns that it reads besides the formula's.
    read: Sequence[str] = ()

    def of_spells(self, theta: Floats, spells: pl.DataFrame, sloped: bool) -> Floats:
        """`spells` has the columns `held` and the weight `_w`."""
        raise NotImplementedError

    def of_rows(self, theta: Floats, x: Matrix, rows: pl.DataFrame, sloped: bool) -> Floats:
        """`rows` has the columns `read` and the weight `_w`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Baseline:
    """For a model with parameters beyond its estimates, as the steps of Cox's baseline are."""

    # From the estimates and a replicate's multiplier, or None, to all the parameters.
    parameters: Callable[[Floats, Floats | None], Floats]
    # From values and their derivatives in those, to the values and their errors.
    errors: Callable[[Floats, Floats], tuple[Floats, Floats]]


def add_margins(
    spec: WithMargins, sample: Sample, result: Result, averager: Averager, baseline: Baseline | None = None
) -> None:
    assert result.estimates is not None
    estimates, tables = result.estimates, []
    baseline = baseline or Baseline(lambda theta, _: theta, partial(settled, estimates, reach=np.ones(1)))
    for name, levels in spec.margins.items():
        try:
            margin = _slope(sample, averager, name) if levels == "slope" else _levels(averager, name, levels)
            tables.append(_estimated(sample, estimates, baseline, margin).with_columns(variable=pl.lit(name)))
        except FitError as error:
            raise StudyError(f"margins.{name}: {error}") from None
    table = result.tables["margins"] = pl.concat(tables)
    if unknown := table.filter(pl.col("estimate").is_nan())["variable"].unique(maintain_order=True).to_list():
        result.warnings.append(
            f"Some margins of {listing(unknown)} are NULL: they rest on a term with no estimate, or on times for which "
            "the model has no hazard."
        )


def step_areas(times: Floats, origin: float, horizon: float) -> Floats:
    """How long before the horizon a curve stays at 1, and then at its value at each of `times`."""
    return np.asarray(np.diff(np.clip([origin, *times, np.inf], origin, max(horizon, origin))))


def with_area(curve: Floats, areas: Floats, weight: float) -> Floats:
    """The sums of a survival curve, and below them those of the area under it."""
    used = np.flatnonzero(areas[1:])
    area = areas[1:][used] @ curve[used]
    area[0] += areas[0] * weight
    return np.vstack([curve, area])


def most_points(sample: Sample) -> int:
    """A curve in continuous time costs its spells times its points."""
    return 2000 if sample.n_persons <= 20_000 else 500


@dataclass(frozen=True)
class _Margin:
    # The quantity, outcome, time and level of each row of the result.
    labels: list[tuple[str, str | None, float | None, str | None]]
    # From parameters, `sloped` and a shard: its sums, and the total weights that they are to be divided by.
    sums: Callable[[Floats, bool, pl.DataFrame], tuple[Floats, Floats]]
    # From their ratios to the rows of the result.
    arranged: Callable[[Floats], Floats]


def _estimated(sample: Sample, estimates: Estimates, baseline: Baseline, margin: _Margin) -> pl.DataFrame:
    def averages(theta: Floats, multiplier: Floats | None, sloped: bool) -> Floats:
        rows = sample.rows if multiplier is None else sample.rows.view(partial(_reweighted, multiplier))
        sums, weights = rows.sum(partial(margin.sums, baseline.parameters(theta, multiplier), sloped))
        return margin.arranged(sums / weights[:, None])

    def delta() -> tuple[Floats, Floats]:
        found = averages(estimates.theta, None, True)
        return baseline.errors(found[:, 0], found[:, 1:])

    def again(theta: Floats, multiplier: Floats | None) -> Floats:
        # A term that this replicate leaves empty spoils only the quantities that use it.
        lost = np.flatnonzero(np.isnan(theta))
        found = averages(np.nan_to_num(theta), multiplier, bool(len(lost)))
        return np.where(found[:, 1 + lost].any(axis=1), np.nan, found[:, 0])

    value, error = derived(sample, estimates, again, delta)
    schema = {"quantity": pl.String, "outcome": pl.String, "time": pl.Float64, "level": pl.String}
    table, reach = pl.DataFrame(margin.labels, schema, orient="row"), critical(estimates.df) * error
    ends = np.array([value, value - reach, value + reach])
    ends = np.where(table["quantity"].is_in(_PROBABILITIES).to_numpy(), ends.clip(0, 1), ends)
    error = np.where(np.isnan(value), np.nan, error)
    return table.with_columns(estimate=ends[0], std_error=error, conf_low=ends[1], conf_high=ends[2])


def _reweighted(multiplier: Floats, frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(_w=floats(frame, "_w") * multiplier[frame["person_no"].to_numpy()])


def _collapsed(frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
    group, member = group_rows(frame, columns)
    return frame.select(*columns, "_w")[member].with_columns(_w=tally(group, floats(frame, "_w"), len(member)))


def _cells(averager: Averager, frame: pl.DataFrame, but: str | None = None) -> pl.DataFrame:
    columns = [name for name in dict.fromkeys([*averager.terms.variables, *averager.read]) if name != but]
    return _collapsed(frame, columns) if averager.terms.all_discrete else frame


def _levels(averager: Averager, name: str, levels: Sequence[Code]) -> _Margin:
    # A curve runs along the clock, so setting that gives only hazards.
    own = [*averager.hazards, *(averager.curves if name in averager.held else ())]
    rows = []
    for quantity in dict.fromkeys(label[0] for label in own):
        places = [(at, label[1:]) for at, label in enumerate(own) if label[0] == quantity]
        for suffix, first in (("", 0), ("_difference", 1)):
            rows += [
                ((quantity + suffix, *rest, code_text(levels[level])), level * len(own) + at, at if first else -1)
                for level in range(first, len(levels))
                for at, rest in places
            ]
    plain, reference = (np.array([row[part] for row in rows], dtype=np.intp) for part in (1, 2))

    def arranged(found: Floats) -> Floats:
        result = found[plain]
        result[reference >= 0] -= found[reference[reference >= 0]]
        return result

    return _Margin([row[0] for row in rows], partial(_at_levels, averager, name, levels), arranged)


def _at_levels(
    averager: Averager, name: str, levels: Sequence[Code], theta: Floats, sloped: bool, frame: pl.DataFrame
) -> tuple[Floats, Floats]:
    opens = (pl.col("_person").diff().fill_null(1) != 0) | (pl.col("_spell").diff() != 0)
    spells = _collapsed(frame.filter(opens), [other for other in averager.held if other != name])
    cells = _cells(averager, frame, but=name) if averager.hazards else frame
    sums, weights = [], []
    for level in levels:
        value = pl.lit(_typed(level, frame[name].dtype)).alias(name)
        if averager.hazards:
            rows = cells.with_columns(value)
            sums.append(averager.of_rows(theta, averager.terms.matrix(rows), rows, sloped))
            weights += [floats(rows, "_w").sum()] * len(averager.hazards)
        if name in averager.held:
            sums.append(averager.of_spells(theta, spells.with_columns(value), sloped))
            weights += [floats(spells, "_w").sum()] * len(averager.curves)
    return np.vstack(sums), np.array(weights)


def _typed(level: Code, fitted: pl.DataType) -> float | str:
    if not (fitted.is_numeric() or fitted == pl.Boolean):
        return code_text(level)
    if isinstance(level, str):
        raise FitError(f"it is a number in the fitted rows, not text such as {level!r}.")
    return int(level) if float(level).is_integer() and not fitted.is_float() else float(level)


def _slope(sample: Sample, averager: Averager, name: str) -> _Margin:
    if not sample.rows.first(lambda frame: frame[name].dtype.is_numeric()) or name in averager.terms.categorical:
        raise FitError("the formula takes it as levels, so it has no slope. List the values to compare.")
    ends = np.array(list(sample.rows.map(lambda frame: [frame[name].min(), frame[name].max()])), dtype=float)
    low, high = np.nanmin(ends), np.nanmax(ends)
    if not low < high:
        raise FitError("it has one value in the fitted rows, so no slope.")
    labels = [("slope", outcome, None, None) for _, outcome, _ in averager.hazards]

    def arranged(found: Floats) -> Floats:
        if found.shape[1] > 1 and not found.any():
            raise FitError("the formula uses it only in steps, so it has no slope. List the values to compare.")
        return found

    return _Margin(list(labels), partial(_differenced, averager, name, low, high), arranged)


def _differenced(
    averager: Averager, name: str, low: float, high: float, theta: Floats, sloped: bool, frame: pl.DataFrame
) -> tuple[Floats, Floats]:
    """Central differences in each row, which stay within the values seen: a spline has none beyond them."""
    cells = _cells(averager, frame)
    value, weight = floats(cells, name), floats(cells, "_w")
    # Short near 0, where a logarithm bends fast, and long enough far from it to stand out from rounding.
    span = high - low
    step = 1e-6 * np.clip(np.where(value == 0, span, np.abs(value)), 1e-3 * span, 1e3 * span)
    ends = [np.minimum(value + step, high), np.maximum(value - step, low)]
    sides = [cells.with_columns(pl.Series(name, end, nan_to_null=True)) for end in ends]
    up, down = (averager.terms.matrix(side) for side in sides)
    probe = np.random.default_rng(0).uniform(1, 2, up.shape[1]) / np.maximum(up.largest, down.largest).clip(1e-300)
    if np.abs(up.dot(probe) - down.dot(probe)).max() > 0.5 and len(np.unique(value)) > 1:
        raise FitError("the formula jumps at some of its values, so it has no slope. List the values to compare.")
    per_unit = np.nan_to_num(weight / (ends[0] - ends[1]))
    above, below = (
        averager.of_rows(theta, x, side.with_columns(_w=per_unit), sloped)
        for x, side in zip((up, down), sides, strict=True)
    )
    return above - below, np.full(len(above), weight.sum())
