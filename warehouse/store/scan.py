"""A derived table, read in batches of whole persons."""

import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import duckdb
import polars as pl

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import identifier, mentioned
from sojourn.schemas.tables.derived import OF_SPELLS, PERIODS, PERIODS_OF_SPELLS
from sojourn.warehouse.faults import unknown_column

_CURSORS = threading.Lock()
_VIEW = "FROM duckdb_views() WHERE view_name = ?"
_OF_SPELLS = f"(SELECT person_no, spell, {', '.join(OF_SPELLS)} FROM spells)"
_JOINED = f"(FROM {PERIODS} JOIN {_OF_SPELLS} USING (person_no, spell))"


class Scan:
    def __init__(self, con: duckdb.DuckDBPyConnection, table: str) -> None:
        self._con, self._table = con, table
        # On a worker, a shard of the joined table is a view of that name.
        joined = table == PERIODS_OF_SPELLS and not con.execute(_VIEW, [table]).fetchall()
        self._from, self._order = (_JOINED, " ORDER BY person_no, spell, period") if joined else (identifier(table), "")
        empty = con.sql(f"FROM {self._from} LIMIT 0")
        self.columns: list[str] = empty.columns
        self.fractional = [name for name, kind in zip(empty.columns, empty.types, strict=True) if str(kind) == "DOUBLE"]

    def check(self, select: Mapping[str, str], where: str | None) -> None:
        """Refuse an expression that does not bind, without reading a row."""
        places = {"where": where} | {name.lstrip("_"): sql for name, sql in select.items() if sql != identifier(name)}
        for place, sql in places.items():
            if sql is not None:
                with self._explained(place, sql):
                    expression = self._one(sql)
                    # A WHERE clause admits no aggregate or window, whose value would depend on the batch.
                    found = self._con.sql(f"SELECT {expression} FROM {self._from} WHERE {expression} IS NULL")
                    if place == "where" and str(found.types[0]) == "VARCHAR":
                        raise StudyError(f"where: {sql!r} is text, not a condition.")

    def require_rows(self, where: str) -> None:
        """Refuse a condition that none of the table's rows meets."""
        table = self._from
        with self._explained("where", where):
            query = f"SELECT EXISTS (FROM {table}) AND NOT EXISTS (FROM {table} WHERE {self._one(where)})"
            if self._con.sql(query).fetchall()[0][0]:
                raise StudyError(f"where: {where!r} selects no row of {self._table}. Check its values and their case.")

    def batches(self, select: Mapping[str, str], where: str | None, rows: int) -> list[Callable[[], pl.DataFrame]]:
        """A reader for each batch of about `rows` rows. They may be called from several threads."""
        self.check(select, where)
        found = self._con.sql(f"SELECT count(*), max(person_no) FROM {self._from}").fetchall()[0]
        count = max(-(-found[0] // rows), 1)
        step = -(-(found[1] or 1) // count)
        columns = ", ".join(f"{self._one(sql)} AS {identifier(name)}" for name, sql in select.items())
        query = f"SELECT {columns} FROM {self._from} WHERE {self._one(where or 'true')} AND person_no"
        place, sql = ("where", where) if where else ("an expression", "")
        firsts = range(1, (found[1] or 1) + 1, step)
        return [
            partial(self._read, f"{query} BETWEEN {first} AND {first + step - 1}{self._order}", place, sql)
            for first in firsts
        ]

    def _read(self, query: str, place: str, sql: str) -> pl.DataFrame:
        with _CURSORS:
            cursor = self._con.cursor()
        with cursor, self._explained(place, sql):
            frame: pl.DataFrame = cursor.sql(query).pl()
        return frame.with_columns(pl.col(pl.Decimal).cast(pl.Float64))

    def _one(self, sql: str) -> str:
        """Exactly one expression, safe to set among others."""
        if sql.casefold() in map(str.casefold, self.columns):
            return identifier(sql)
        if sql not in map(identifier, self.columns):
            duckdb.SQLExpression(sql)
        return f"({sql}\n)"

    @contextmanager
    def _explained(self, place: str, sql: str) -> Iterator[None]:
        try:
            yield
        except (duckdb.ProgrammingError, duckdb.DataError) as error:
            cause = str(error).splitlines()[0].partition("Error: ")[2]
            if (name := unknown_column(error)) is not None:
                is_text = identifier(name) in sql or re.search(rf"\bstate\s*[=!<>]+\s*{re.escape(name)}\b", sql)
                quoted = " Text goes in single quotes." if is_text else ""
                cause = f"{self._table} has no column {name!r}. {nearest(name, self.columns)}{quoted}"
            elif isinstance(error, duckdb.ConversionException) and "state" in mentioned(sql, self.columns):
                cause += ". States are text: write state = '1'."
            raise StudyError(f"{place}: in {sql!r}: {cause}") from None
