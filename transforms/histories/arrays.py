"""Runs in sorted arrays. Gathers over integer indexes do what window functions would, at less cost."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sojourn.schemas.tables.declaration import Declaration
from sojourn.schemas.tables.validation import batch_schema

Array = NDArray[Any]
Flags = NDArray[np.bool_]
Columns = dict[str, Array | pl.Series]


def opens_run(values: Array) -> Flags:
    """Where a value differs from the one before."""
    opens = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=opens[1:])
    return opens


def following(values: Array, last: object) -> Array:
    """Each element's successor."""
    shifted = np.empty_like(values)
    shifted[:-1], shifted[-1:] = values[1:], last
    return shifted


def running_count(flags: Flags, opens: Flags) -> Array:
    """How many flags are set so far in each run, this one included."""
    total = np.cumsum(flags, dtype=np.int32)
    counts: Array = total - np.maximum.accumulate(np.where(opens, total - flags, 0))
    return counts


def number_within(groups: Array) -> Array:
    """1 for the first element of each group, 2 for its second, and so on, wherever they stand."""
    order = np.argsort(groups, kind="stable")
    numbers = np.empty(len(groups), dtype=np.int32)
    numbers[order] = running_count(np.ones(len(groups), dtype=bool), opens_run(groups[order]))
    return numbers


def expand(first: Array, lengths: Array) -> tuple[Array, Array]:
    """The ranges first[i], first[i] + 1, ... of the given lengths, end to end, and the i of each element."""
    owner = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    values = np.repeat((first - np.cumsum(lengths) + lengths).astype(np.int32), lengths)
    values += np.arange(len(values), dtype=np.int32)
    return values, owner


def locate(keys: Array, wanted: Array) -> Array:
    """The index of each wanted key among sorted keys; -1 if it is not there."""
    if not len(keys):
        return np.full(len(wanted), -1)
    found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[found] == wanted, found, -1)


def where_known(values: Array, known: Flags) -> pl.Series:
    """The values, NULL where not known."""
    return pl.Series(values).set(pl.Series(~known), None)


def _index(rows: Array) -> pl.Series:
    if len(rows) and rows.min() < 0:
        return where_known(rows.astype(np.uint32), rows >= 0)
    return pl.Series(rows.view(np.uint32) if rows.dtype == np.int32 else rows.astype(np.uint32))


def take(frame: pl.DataFrame, rows: Array) -> dict[str, pl.Series]:
    """The columns at these rows; NULL at a negative one."""
    if not frame.width:
        return {}
    # Indexing is several times as fast as Series.gather, which goes through the query engine.
    index = _index(rows)
    return {column.name: column[index] for column in frame}


def labels(names: Sequence[str], codes: Array) -> pl.Series:
    """The name of each code; NULL for a negative one."""
    return pl.Series(names, dtype=pl.Enum(names))[_index(codes)]


def flat(column: pl.Series) -> pl.Series:
    """A column of lists, end to end; any other column as it is."""
    return column.explode() if isinstance(column.dtype, pl.List | pl.Array) else column


def assemble(table: Declaration, *sources: Mapping[str, Array | pl.Series]) -> pl.DataFrame:
    """The table's columns, in its order and types. Of two sources that have a column, the later one counts."""
    given = {name: values for source in sources for name, values in source.items()}
    return pl.DataFrame([pl.Series(name, given[name]).cast(kind) for name, kind in batch_schema(table).items()])


def nulls(length: int) -> pl.Series:
    return pl.repeat(None, length, eager=True)
