"""Spells and periods as the three times that the likelihood reads, cut into pieces where a rate may jump."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats, people_in, tally
from sojourn.models.core.times import ROUNDED, coarse
from sojourn.schemas.outline import Outline

TIMES = ("_entry", "_lower", "_upper")


def with_times(frame: pl.DataFrame, *, grouped: bool) -> pl.DataFrame:
    """Adds `TIMES`. An exit that is not the event censors at its time, or at the middle of its bracket."""
    entry, lower, upper = pl.col("entry"), pl.col("duration"), pl.col("duration")
    if grouped:
        lower, upper = pl.max_horizontal("lower", entry), pl.col("upper")
    other_exit = (pl.col("exit") == 1) & (pl.col("event") == 0)
    return frame.with_columns(
        _entry=entry.cast(pl.Float64),
        _lower=pl.when(other_exit).then((lower + upper) / 2).otherwise(lower).cast(pl.Float64),
        _upper=pl.when(pl.col("event") == 1).then(upper).cast(pl.Float64),
    )


def interval_of(breaks: Sequence[float], time: Floats) -> Ints:
    """The number, from 1, of the interval (a, b] that holds each time. Time 0 is in the first."""
    return np.searchsorted(breaks, time) + 1


def split(breaks: Sequence[float], frame: pl.DataFrame) -> pl.DataFrame:
    """A row for each `interval` that a row passes through.

    Where a bracket straddles a break, `_shared` is 1 in its first piece and 2 in the others; elsewhere it is 0.
    """
    entry, lower, upper = (floats(frame, name) for name in TIMES)
    last = interval_of(breaks, np.fmax(lower, upper))
    first = np.minimum(np.searchsorted(breaks, entry, side="right") + 1, last)
    counts = last - first + 1
    row = np.repeat(np.arange(frame.height), counts)
    interval = np.arange(len(row)) - (np.cumsum(counts) - counts - first)[row]
    edges = np.array([0, *breaks, np.inf])
    start, low, high = (np.clip(time[row], edges[interval - 1], edges[interval]) for time in (entry, lower, upper))
    bracket = high > low
    exact = (lower == upper)[row] & (interval == last[row])
    shared = bracket & (tally(row, bracket.astype(float), frame.height) > 1)[row]
    return frame[row].with_columns(
        interval=interval,
        _entry=start,
        _lower=low,
        _upper=pl.Series(np.where(bracket | exact, high, np.nan), nan_to_null=True),
        _shared=(shared * (1 + (low > lower[row]))).astype(np.int8),
    )


class Totals(NamedTuple):
    """Sums that give starting values and find data with no estimate."""

    events: float
    exposure: float
    exits: int
    brackets: int
    # Events at time 0, and at the very time of entry.
    at_zero: int
    at_entry: int
    # Rows with a fractional time.
    fractional: int
    # The people with an event, and the sum over them of half a unit's share of their time.
    n_events: float
    coarseness: float


def totals(frame: pl.DataFrame) -> Totals:
    entry, lower, upper = (floats(frame, name) for name in TIMES)
    weight, people, end = floats(frame, "_w"), people_in(frame), np.fmax(lower, upper)
    return Totals(
        float(weight @ ~np.isnan(upper)),
        float(weight @ ((lower + end) / 2 - entry)),
        int(people @ floats(frame, "exit")),
        int((upper > lower).sum()),
        int(people @ (upper == 0)),
        int(people @ (upper == entry)),
        int((upper % 1 > 0).sum()),
        float(people @ ~np.isnan(upper)),
        float(np.nansum(people * 0.5 / np.maximum(upper, 1))),
    )


def last_time(frame: pl.DataFrame) -> float:
    return float(np.fmax(floats(frame, "_lower"), floats(frame, "_upper")).max())


def rounding_warnings(sums: Totals, outline: Outline, *, shaped: bool) -> list[str]:
    """Whole times that are taken as exact, if half a unit would move the estimates by much of a standard error."""
    if outline.is_panel or outline.bracketed or sums.fractional:
        return []
    shift = 0.75 * sums.coarseness / sums.n_events if shaped else 0.5 * sums.events / sums.exposure
    if not coarse(shift, sums.n_events):
        return []
    return [ROUNDED]
