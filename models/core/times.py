"""Times that differ only by rounding, made equal before an estimator compares them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats
from sojourn.models.core.shards import Shards
from sojourn.schemas.rounding import tolerance

ROUNDED = (
    "The durations are whole numbers, and are taken as exact. If they were rounded up, the unit is coarse enough to "
    'bias the estimates: write time = "grouped". If they are exact, write time = "exact".'
)


def tied(rows: Shards[pl.DataFrame], columns: Sequence[str], marks: Sequence[float] = ()) -> Shards[pl.DataFrame]:
    """Close values in any of `columns` become one: a mark among them, or else a short decimal, or else the least."""
    seen = np.unique(np.concatenate([marks, *rows.map(partial(_values, columns))]))
    opens = np.diff(seen, prepend=-np.inf) > tolerance(seen)
    group, least = np.cumsum(opens) - 1, seen[opens]
    short = least.round(6)
    settled = np.where(np.abs(short - least) <= tolerance(least) / 100, short, least)
    settled[group[np.searchsorted(seen, marks)]] = marks
    moved = settled[group] != seen
    return rows.view(partial(_replaced, columns, seen[moved], settled[group][moved])) if moved.any() else rows


def _values(columns: Sequence[str], frame: pl.DataFrame) -> Floats:
    values = np.unique(np.concatenate([floats(frame, name) for name in columns]))
    return np.asarray(values[np.isfinite(values)])


def _replaced(columns: Sequence[str], old: Floats, new: Floats, frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.col(columns).replace(pl.Series(old), pl.Series(new)))


def periods_as_spells(frame: pl.DataFrame, *, at_waves: bool) -> pl.DataFrame:
    """With the times that a spell has. An exit lies anywhere between two waves, but a file of periods dates it."""
    start, stop, ends = pl.col("t_start"), pl.col("t_stop"), pl.col("exit") == 1
    earliest = start if at_waves else stop - 1 if frame["t_stop"].dtype.is_integer() else stop
    lower = pl.when(ends).then(earliest).otherwise(stop)
    return frame.with_columns(entry=start, duration=stop, lower=lower, upper=pl.when(ends).then(stop))


def coarse(shift: float, n_events: float) -> bool:
    """Whether an estimate that rounding moves by this share moves by much of its standard error."""
    return bool(shift * np.sqrt(n_events) >= (0.5 if shift > 0.02 else 1))


def overlap(steps: pl.DataFrame, ends: Floats) -> bool:
    """Whether one of these sorted times lies a unit or more within an exit's step, from `lower` to `upper`."""
    lower, upper = floats(steps, "lower") + 0.99, floats(steps, "upper") - 0.99
    return bool((np.searchsorted(ends, upper) > np.searchsorted(ends, lower)).any())
