"""Where a model's rows come from: a warehouse table, or a plain frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

from sojourn.models.core.arrays import run_starts
from sojourn.models.core.shards import Shards
from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import identifier


class Readable(Protocol):
    @property
    def columns(self) -> list[str]: ...

    @property
    def fractional(self) -> list[str]:
        """The columns of floats."""
        ...

    def shards(self, select: Mapping[str, str], where: str | None) -> Shards[pl.DataFrame]:
        """Each name's SQL expression on the rows that pass `where`: whole persons, in key order, at least one shard."""
        ...


@dataclass(frozen=True)
class Altered:
    """A table with the columns of another, whose rows it changes as they are read."""

    table: Readable

    @property
    def columns(self) -> list[str]:
        return self.table.columns

    @property
    def fractional(self) -> list[str]:
        return self.table.fractional


class FrameTable:
    """A frame that has `person_no` and is sorted by it. Its SQL is Polars' dialect."""

    def __init__(self, frame: pl.DataFrame, batch_rows: int | None = None) -> None:
        self._frame, self._batch_rows = frame, batch_rows

    @property
    def columns(self) -> list[str]:
        return self._frame.columns

    @property
    def fractional(self) -> list[str]:
        return [name for name, kind in self._frame.schema.items() if kind.is_float()]

    def shards(self, select: Mapping[str, str], where: str | None) -> Shards[pl.DataFrame]:
        try:
            rows = self._frame if where is None else self._frame.filter(pl.sql_expr(where).cast(pl.Boolean))
            rows = rows.with_columns(
                pl.sql_expr(sql).alias(name) for name, sql in select.items() if sql != identifier(name)
            ).select(list(select))
        except pl.exceptions.PolarsError as error:
            cause = str(error).splitlines()[0]
            name = cause.split('"')[1] if isinstance(error, pl.exceptions.ColumnNotFoundError) and '"' in cause else ""
            raise StudyError(f"no column {name!r}. {nearest(name, self.columns)}" if name else cause) from None
        if self._batch_rows is None or rows.is_empty():
            return Shards.of(rows)
        starts = run_starts(rows["person_no"].to_numpy())
        cuts = [*starts[run_starts(starts // self._batch_rows)].tolist(), rows.height]
        return Shards.of(*(rows.slice(start, length) for start, length in zip(cuts, np.diff(cuts), strict=False)))
