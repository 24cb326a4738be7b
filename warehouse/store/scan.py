"""A derived table, read in batches of whole persons."""

import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import duckdb
import polars as pl

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import identifier, mentioned
from sojourn.schemas.tables.derived import OF_SPELLS, PERIODS, PERIODS_OF_SPELLS
from sojourn.schemas.tables.storage import stored_table, unsorted_view
from sojourn.warehouse.faults import unknown_column
from sojourn.warehouse.store.parquet import Shelf

_CURSORS = threading.Lock()
# A batch with more columns than this has fewer rows.
_COLUMNS = 20
_PERSON = "_person of the row"
# A subquery, a long IN list or a macro becomes a join, which keeps no order.
_MAY_JOIN = re.compile(r"\b(IN|FROM|SELECT)\b|\w\s*\(", re.IGNORECASE)
_OF_SPELLS = f"(SELECT person_no, spell, {', '.join(OF_SPELLS)} FROM {unsorted_view('spells')})"
_JOINED = f"(FROM {unsorted_view(PERIODS)} JOIN {_OF_SPELLS} USING (person_no, spell))"


class Scan:
    """Of a table in the warehouse. On a worker a view of that name holds a shard, with all of its columns."""

    def __init__(self, con: duckdb.DuckDBPyConnection, table: str) -> None:
        self._con, self._table = con, table
        # Every column, in any order of rows; and the columns that need no join, in the order of the key.
        self._from = self._own_from = identifier(table)
        self._own: list[str] = []
        self._of_persons: list[str] = []
        # The values of each column that is stored as codes.
        self._levels: dict[str, Any] = {}
        name = self._name = PERIODS if table == PERIODS_OF_SPELLS else table
        with suppress(duckdb.CatalogException):
            own, persons, spells = (con.sql(f"FROM {stored_table(one)} LIMIT 0") for one in (name, "persons", "spells"))
            kinds = zip(own.columns, own.types, strict=True)
            self._levels = {column: dict(kind.children)["values"] for column, kind in kinds if kind.id == "enum"}
            texts = [
                f"CAST({one} AS VARCHAR) AS {one}, enum_code({one}) AS {_code(column)}"
                if column in self._levels
                else one
                for column, one in zip(own.columns, map(identifier, own.columns), strict=True)
            ]
            self._from = f"{unsorted_view(name) if name == table else _JOINED} AS {identifier(name)}"
            self._own_from = f"(SELECT {', '.join(texts)} FROM {stored_table(name)}) AS {identifier(name)}"
            self._own = own.columns
            self._of_persons = [column for column in persons.columns if column not in {*own.columns, *spells.columns}]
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
        if shelf := Shelf.of(self._con):  # a query by range of persons would open every file
            return [partial(read_filed, shelf, self._table, select, where, at) for at in range(shelf.files.n_shards)]
        ((n_rows, n_persons),) = self._con.sql(f"SELECT count(*), max(person_no) FROM {self._own_from}").fetchall()
        # Some of the shards begin at a later person.
        first_person = f"SELECT min(person_no) FROM {stored_table('persons')}" if self._own else "SELECT 1"
        start = self._con.sql(first_person).fetchall()[0][0] or 1
        rows = max(rows * _COLUMNS // max(len(select), _COLUMNS), 1)
        step = -(-(n_persons or 1) // max(-(-n_rows // rows), 1))
        select = {name: self._one(sql) for name, sql in select.items()}
        # Any other expression might fail for a person who has no row here.
        plain = {self._one(identifier(name)) for name in self._of_persons} | set(map(identifier, self._of_persons))
        plain |= {
            self._one(f"CAST({identifier(name)} AS DOUBLE)") for name in self._of_persons if name in self.fractional
        }
        once = {name: sql for name, sql in select.items() if sql in plain}
        each = {name: sql for name, sql in select.items() if name not in once} | {_PERSON: "person_no"}
        condition, source, order = self._one(where or "true"), self._own_from, ""
        lent = [name for name in self.columns if name not in self._own] if self._own else []
        coded = {name: column for column in self._levels for name, sql in each.items() if sql == identifier(column)}
        if any(mentioned(sql, lent) for sql in (*each.values(), condition)):
            source, coded = self._from, {}
        if self._own and (where or source == self._from or any(map(_MAY_JOIN.search, each.values()))):
            key = ("person_no", "spell", "period") if "spell" in self._own else ("person_no", "wave")
            # Qualified, since an expression may be read under the name of a key.
            parts = (f"{identifier(self._name)}.{name}" for name in key if name in self._own)
            order = f" ORDER BY {', '.join(parts)}"
        each |= {name: _code(column) for name, column in coded.items()}
        place, sql = ("where", where) if where else ("an expression", "")

        def read(first: int) -> pl.DataFrame:
            among = f"person_no BETWEEN {first} AND {first + step - 1}"
            frame = self._read(f"SELECT {_listed(each)} FROM {source} WHERE {condition} AND {among}{order}", place, sql)
            frame = frame.with_columns(pl.Series(name, self._levels[one])[frame[name]] for name, one in coded.items())
            if once:
                persons = self._read(f"SELECT {_listed(once)} FROM {stored_table('persons')} WHERE {among}", place, sql)
                frame = frame.hstack(persons[(frame[_PERSON] - first).cast(pl.UInt32)])
            return frame.select(list(select))

        return [partial(read, first) for first in range(start, (n_persons or start) + 1, step)]

    def _read(self, query: str, place: str, sql: str) -> pl.DataFrame:
        with _CURSORS:
            cursor = self._con.cursor()
        with cursor, self._explained(place, sql):
            frame: pl.DataFrame = cursor.sql(query).pl()
        return frame.with_columns(pl.col(pl.Decimal).cast(pl.Float64)).rechunk()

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


def read_filed(shelf: Shelf, table: str, select: Mapping[str, str], where: str | None, shard: int) -> pl.DataFrame:
    with shelf.opened(range(shard, shard + 1)) as con:
        [read] = Scan(con, table).batches(select, where, 2**62)
        return read()


def _code(column: str) -> str:
    return identifier(f"_code of {column}")


def _listed(select: Mapping[str, str]) -> str:
    return ", ".join(f"{sql} AS {identifier(name)}" for name, sql in select.items())
