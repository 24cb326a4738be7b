"""Batches appended to the derived tables, in order, with several tables written at once."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import duckdb
import numpy as np
import polars as pl

from sojourn.schemas.tables.declaration import Declaration
from sojourn.schemas.tables.storage import STORED

# DuckDB writes whole row groups straight to the file, in parallel; the rest of an insert it logs and writes again.
_ROW_GROUP = 122_880
# Past this many columns, rows cost too much memory to wait for a whole row group.
_WIDE = 40


class Appender:
    """One table's rows, on a connection of its own: an insert leaves cores idle as it starts and ends."""

    def __init__(self, cursor: duckdb.DuckDBPyConnection, table: Declaration, pool: ThreadPoolExecutor) -> None:
        self._cursor, self._table, self._pool = cursor, table, pool
        self._waiting: pl.DataFrame | None = None
        self._running: Future[None] | None = None

    def add(self, frame: pl.DataFrame, last: bool) -> None:
        self.wait()
        self._running = self._pool.submit(self._add, frame, last)

    def wait(self) -> None:
        if self._running is not None:
            self._running.result()

    def _add(self, frame: pl.DataFrame, last: bool) -> None:
        import pyarrow as pa

        frame = frame.drop(column.name for column in self._table.columns if column.computed)
        frame = frame if self._waiting is None else pl.concat([self._waiting, frame])
        ready = frame.height if last or frame.width > _WIDE else frame.height - frame.height % _ROW_GROUP
        if ready:
            # One Arrow batch for each row group: a split one is stored split, and the next checkpoint writes it again.
            groups = (group.rechunk() for group in frame.head(ready).iter_slices(_ROW_GROUP))
            rows = pa.concat_tables(group.to_arrow(compat_level=pl.CompatLevel.newest()) for group in groups)
            self._cursor.from_arrow(rows).insert_into(f"{STORED}.{self._table.name}")
        # A gather, since a slice would keep the whole batch alive.
        self._waiting = frame[np.arange(ready, frame.height)] if ready else frame


@contextmanager
def appending(
    con: duckdb.DuckDBPyConnection, tables: Iterable[Declaration], threads: int
) -> Iterator[dict[str, Appender]]:
    """An appender for each table. Nothing is committed unless every append succeeds."""
    with ExitStack() as stack:
        # Closing a cursor rolls back what it has not committed.
        cursors = {table: stack.enter_context(con.cursor()) for table in tables}
        for cursor in cursors.values():
            cursor.begin()
        pool = stack.enter_context(ThreadPoolExecutor(min(threads, 2)))  # each insert is itself parallel
        appenders = {table.name: Appender(cursor, table, pool) for table, cursor in cursors.items()}
        yield appenders
        for appender in appenders.values():
            appender.wait()
        list(pool.map(lambda cursor: cursor.commit(), cursors.values()))
