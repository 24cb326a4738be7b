"""Array types, and grouping of rows without a hash table."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sojourn.models.core.shards import Shards

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Flags = NDArray[np.bool_]

# Up to this many possible codes, counting beats sorting.
_COUNTABLE = 1 << 21


def floats(frame: pl.DataFrame, name: str) -> Floats:
    """A column as floats, with NaN for NULL."""
    return frame[name].cast(pl.Float64).to_numpy()


def people_in(frame: pl.DataFrame) -> Floats:
    """How many people each row stands for."""
    return floats(frame, "_n") if "_n" in frame else np.ones(frame.height)


def distinct(frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
    """The distinct rows, in memory of their own. What Polars' `unique` gives can keep a whole batch's alive."""
    found = _levels(frame[columns[0]]).to_frame() if len(columns) == 1 else frame.select(columns).unique()
    return pl.read_ipc_stream(found.write_ipc_stream(None, compat_level=pl.CompatLevel.oldest()).getvalue())


def levels_of(rows: Shards[pl.DataFrame], *columns: str) -> pl.DataFrame:
    """The distinct values of these columns over all shards, sorted."""
    return pl.concat(rows.map(lambda frame: distinct(frame, columns))).unique().sort(columns)


def tally(group: Ints, weights: Floats | None, size: int) -> Floats:
    """The sum of the weights in each of `size` groups."""
    return np.asarray(np.bincount(group, weights, size), dtype=np.float64)


def run_starts(sorted_values: Ints) -> Ints:
    """Where each run of equal values begins."""
    changes = np.flatnonzero(sorted_values[1:] != sorted_values[:-1]) + 1
    return np.concatenate([np.zeros(min(len(sorted_values), 1), dtype=np.intp), changes])


def changes_in(frame: pl.DataFrame, columns: Iterable[str]) -> Ints:
    """Where each run of rows begins that are alike in these columns."""
    differs = np.arange(frame.height) == 0
    for name in columns:
        differs[1:] |= frame[name][1:].ne_missing(frame[name][:-1]).to_numpy()
    return np.flatnonzero(differs)


def fixed_within(frame: pl.DataFrame, names: Iterable[str], starts: Ints) -> list[str]:
    """Those columns of numbers that keep their value in each run of rows, if the runs are long enough to gain by it."""

    def is_fixed(column: pl.Series) -> bool:
        if not column.dtype.is_numeric() or column.has_nulls():
            return False
        values = column.to_numpy()
        changes = values[1:] != values[:-1]
        changes[starts[1:] - 1] = False
        return not changes.any()

    return [name for name in names if is_fixed(frame[name])] if frame.height > 3 * len(starts) else []


def group_rows(frame: pl.DataFrame, columns: Sequence[str]) -> tuple[Ints, Ints]:
    """Each row's group among the distinct values of `columns`, and one row of each group."""
    code: Ints = np.zeros(frame.height, dtype=np.intp)
    size = 1
    for name in columns:
        levels, n_levels = _codes(frame[name])
        if size * n_levels > _COUNTABLE:
            code, size = _compact(code, size)
        code *= n_levels
        code += levels
        size *= n_levels
    code, size = _compact(code, size)
    member = np.empty(size, dtype=np.intp)
    member[code] = np.arange(frame.height)
    return code, member


def _counted(column: pl.Series) -> tuple[Ints, int, int] | None:
    """Whole numbers in a short range: each above the least, the least, and the length of the range."""
    if not column.dtype.is_integer() or column.is_empty() or column.has_nulls():
        return None
    values = column.to_numpy()
    low, high = int(values.min()), int(values.max())
    return (values.astype(np.intp) - low, low, high - low + 1) if high - low < 4096 and high < 2**63 else None


def _levels(column: pl.Series) -> pl.Series:
    if counted := _counted(column):
        return pl.Series(
            column.name, [counted[1] + int(at) for at in np.flatnonzero(np.bincount(counted[0]))], column.dtype
        )
    # Text, such as a state, mostly comes in runs, and comparing is quicker than hashing.
    return (column[changes_in(column.to_frame(), [column.name])] if column.dtype == pl.String else column).unique()


def _codes(column: pl.Series) -> tuple[Ints, int]:
    if counted := _counted(column):
        return counted[0], counted[2]
    if column.dtype == pl.String:
        starts = changes_in(column.to_frame(), [column.name])
        levels = column[starts].unique().drop_nulls().sort()
        found = column[starts].cast(pl.Enum(levels)).to_physical().cast(pl.Int32).fill_null(len(levels))
        return np.repeat(found.to_numpy(), np.diff(starts, append=len(column))), len(levels) + 1
    levels = column.unique().drop_nulls().sort()
    position = np.searchsorted(levels.to_physical().to_numpy(), column.to_physical().to_numpy())
    return np.where(column.is_null().to_numpy(), len(levels), position), len(levels) + 1


def _compact(code: Ints, size: int) -> tuple[Ints, int]:
    if size > max(4 * len(code), 1024):
        levels, inverse = np.unique(code, return_inverse=True)
        return inverse, len(levels)
    present = np.zeros(size, dtype=bool)
    present[code] = True
    return (np.cumsum(present) - 1)[code], int(present.sum())
