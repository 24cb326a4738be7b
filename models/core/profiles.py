"""Covariate profiles, and the bands around the curves fitted for them."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from sojourn.models.core.arrays import Floats, floats, levels_of
from sojourn.models.core.estimates import critical, exponentiated
from sojourn.models.core.result import curve
from sojourn.models.core.sample import Sample
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.study.section import Code, code_text

Profile = Mapping[str, list[Code] | Code]
# The columns of a period that its place in the spell decides.
CLOCK = ("period", "t_start", "t_stop", "width")


def check_profile(
    name: str, values: Profile, variables: Sequence[str], supplied: Sequence[str] = (), *, paths: bool = True
) -> None:
    """A profile gives each variable of the formula, apart from those that the kind supplies, such as `period`."""
    for key, value in values.items():
        if value == []:
            raise StudyError(f"profiles.{name}: the path of {key!r} is empty.")
        if key in supplied:
            raise StudyError(f"profiles.{name}: {key!r} is the curve's own clock, and cannot be set.")
        if isinstance(value, list) and not paths:
            raise ValueError(f"profiles.{name}: {key!r} takes one value, not a path: this model has no paths")
    for variable in variables:
        if variable not in values and variable not in supplied:
            given = f" It gives {listing(values)}." if values else ""
            raise StudyError(f"profiles.{name}: no value for {variable!r}, which the formula uses.{given}")


def clock_of(periods: pl.Series, width: float) -> pl.DataFrame:
    period = pl.col("period")
    return periods.to_frame("period").with_columns(t_start=period - 1, t_stop=period - 1 + width, width=width)


def seen_clock(sample: Sample, width: float) -> pl.DataFrame:
    """The periods of a fitted curve: those that were seen and lie on a grid of one width."""
    periods = levels_of(sample.rows, "period")["period"]
    return clock_of(periods.filter((periods - periods[0]) % width == 0), width)


def past_a_hole(clock: pl.DataFrame) -> Floats:
    """To add to a curve: 0 as long as the periods follow one another, and NaN from there on."""
    start, stop = floats(clock, "t_start"), floats(clock, "t_stop")
    return np.where(np.cumsum(np.append(False, start[1:] != stop[:-1])) > 0, np.nan, 0)


def profile_frame(values: Profile, clock: pl.DataFrame | None = None) -> pl.DataFrame:
    """A row for each row of `clock`, or else one. A path gives a value for each, and the shortest ends the curve."""
    clock = pl.DataFrame({"_row": [0]}) if clock is None else clock
    length = min([clock.height, *(len(path) for path in values.values() if isinstance(path, list))])
    columns = []
    for name, value in values.items():
        path = value[:length] if isinstance(value, list) else [value] * length
        text = any(isinstance(item, str) for item in path)
        columns.append(pl.Series(name, [code_text(item) if text else float(item) for item in path]))
    return clock.head(length).with_columns(columns)


def survival_curve(profile: str, time: ArrayLike, cumulative: Floats, error: Floats, df: float | None) -> pl.DataFrame:
    """Survival from a cumulative hazard and its standard error, with a band on the log(-log) scale."""
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(cumulative > 0, critical(df) * error / cumulative, 0))
        survival = np.exp(-cumulative)
        return curve(profile, "survival", time, survival, survival**factor, survival ** (1 / factor), survival * error)


def log_scale_curve(
    profile: str, quantity: str, time: ArrayLike, log_value: Floats, error: Floats, df: float | None
) -> pl.DataFrame:
    """A positive quantity, such as a rate, from its logarithm and the standard error of that."""
    value, error, low, high = exponentiated("", log_value, error, df).values()
    return curve(profile, quantity, time, value, low, high, error)
