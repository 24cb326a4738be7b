"""A DuckDB table that is filled batch by batch, and whose columns widen as the batches require."""

from collections.abc import Sequence

import polars as pl
from duckdb import DuckDBPyConnection

from sojourn.schemas.sql import identifier
from sojourn.warehouse.readers.values import wider

INSERT_CELLS = 8_000_000
_BLOCK_BYTES = 320_000
_BYTES_PER_CELL = 16

_SQL_TYPES = {pl.Float64: "DOUBLE", pl.String: "VARCHAR", pl.Date: "DATE", pl.Datetime: "TIMESTAMP"}


def insert(con: DuckDBPyConnection, table: str, frame: pl.DataFrame) -> None:
    # Handing over the bare stream keeps DuckDB from importing pandas.
    con.register("_batch", frame.__arrow_c_stream__())
    con.execute(f"INSERT INTO {table} SELECT * FROM _batch")
    con.unregister("_batch")


def rows_that_fit(con: DuckDBPyConnection, n_columns: int) -> int | None:
    """How many rows of this width DuckDB can append within its memory limit; None if any number.

    It pins the open block of every column, which grows with the rows to a fixed size.
    """
    [(limit,)] = con.execute("SELECT current_setting('memory_limit')").fetchall()
    size, unit = limit.split()
    per_column = 0.8 * float(size) * 1024 ** "bKMGTP".index(unit[0]) / n_columns
    return None if per_column > _BLOCK_BYTES else max(1, int(per_column / _BYTES_PER_CELL))


class GrowingTable:
    def __init__(self, con: DuckDBPyConnection, table: str, names: Sequence[str], text: Sequence[str] = ()) -> None:
        self._con, self._table = con, table
        self.types: dict[str, pl.DataType] = dict.fromkeys(names, pl.Null()) | dict.fromkeys(text, pl.String())
        self.conflicts: set[str] = set()  # columns that only the text as written can hold
        self.n_rows = 0
        self._created: dict[str, pl.DataType] | None = None
        self._pending: list[tuple[int, dict[str, pl.Series]]] = []

    def add(self, height: int, columns: dict[str, pl.Series], store: bool) -> None:
        """Note the batch's types, and keep its rows if `store`. A column that it lacks is NULL."""
        self.n_rows += height
        for name, values in columns.items():
            dtype = wider(self.types[name], values.dtype)
            if dtype is None:
                self.conflicts.add(name)
            self.types[name] = dtype or pl.String()
        if not store or self.conflicts:
            self._pending.clear()
            return
        self._pending.append((height, columns))
        if sum(rows for rows, _ in self._pending) * len(self.types) >= INSERT_CELLS:
            self.flush()

    def flush(self) -> None:
        self._shape()
        if self._pending:
            frame = pl.DataFrame([self._gather(name) for name in self.types])
            self._pending.clear()
            insert(self._con, self._table, frame)

    def _gather(self, name: str) -> pl.Series:
        dtype = pl.Int64() if self.types[name] == pl.Null else self.types[name]
        whole = pl.Series(name, dtype=dtype)
        for height, columns in self._pending:
            part = columns.pop(name, None)
            whole.append(whole.clear(height) if part is None else part if part.dtype == dtype else part.cast(dtype))
        return whole

    def _shape(self) -> None:
        sql = {name: _SQL_TYPES.get(dtype.base_type(), "BIGINT") for name, dtype in self.types.items()}
        if self._created is None:
            columns = ", ".join(f"{identifier(name)} {kind}" for name, kind in sql.items())
            self._con.execute(f"CREATE OR REPLACE TABLE {self._table} ({columns})")
        for name, before in (self._created or {}).items():
            if before != self.types[name] and sql[name] != "BIGINT":
                value = "NULL" if before == pl.Null else identifier(name)
                self._con.execute(f"ALTER TABLE {self._table} ALTER {identifier(name)} TYPE {sql[name]} USING {value}")
        self._created = dict(self.types)
