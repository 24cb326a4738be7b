"""Reading a published warehouse."""

import os
import tomllib
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import duckdb

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import identifier
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.schemas.tables.meta import PUBLISHED
from sojourn.schemas.tables.storage import unsorted_view
from sojourn.warehouse.connection import CATALOG, Connection, is_duckdb, open_read_only
from sojourn.warehouse.store import versions
from sojourn.warehouse.store.objects import Name
from sojourn.warehouse.store.parquet import FileSet, find_files, reads_files
from sojourn.warehouse.store.published import Published

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa

_SEARCH_ORDER = ("main", "results", "meta", "raw", "history")
# DuckDB parses a PIVOT as MULTI. The read-only attachment stops whatever else these could do to the file.
_QUERIES = {getattr(duckdb.StatementType, kind) for kind in ("SELECT", "EXPLAIN", "MULTI", "PRAGMA", "CALL")}


@dataclass(frozen=True)
class Table:
    """A table or a view. The derived tables count as tables."""

    schema: str
    name: str
    comment: str | None
    is_view: bool

    @property
    def label(self) -> str:
        """The name as a user types it: `spells`, `results.models`."""
        return self.name if self.schema == "main" else f"{self.schema}.{self.name}"

    @property
    def sql(self) -> str:
        return f"{identifier(self.schema)}.{identifier(self.name)}"


def locate(target: str | os.PathLike[str]) -> Path:
    """The warehouse that a target names: the file itself, or a study file's default one."""
    path = Path(target)
    if not path.is_file():
        raise StudyError(f"{target}: no such file. Name a study file or a warehouse.")
    if path.suffix.lower() == ".duckdb" or is_duckdb(path):
        return path
    if path.suffix.lower() == ".toml":
        return path.with_name(f"{study_name(path)}.duckdb")
    from sojourn.schemas.study import Study

    return Study.load(path).default_warehouse


def study_name(file: Path) -> str:
    """The name in a study file, even in one that is half edited, whose warehouse is still worth reading."""
    content = file.read_bytes()
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    for line in text.splitlines():
        if line.lstrip().startswith("["):
            break
        with suppress(tomllib.TOMLDecodeError):
            name = tomllib.loads(line).get("name")
            if isinstance(name, str) and name and Path(name).name == name:
                return name
    return file.stem


@contextmanager
def query_faults() -> Iterator[None]:
    """A fault in a user's query is theirs to mend: DuckDB's message names it."""
    try:
        yield
    except (duckdb.ProgrammingError, duckdb.DataError, duckdb.NotSupportedError, duckdb.IOException) as error:
        raise StudyError(str(error)) from None


class Warehouse:
    """A read-only view of the run that was published when it was opened.

    `target` is a warehouse or a study file. Each of `polars`, `arrow`, `pandas`, `rows` and `records` takes a
    table's name or a query.
    """

    _files: FileSet | None = None
    _reading: Published | None = None

    def __init__(self, target: str | os.PathLike[str]) -> None:
        self.path = locate(target)
        if not self.path.exists():
            raise StudyError(f"{target}: its warehouse {self.path} does not exist yet. Type: sojourn run {target}")
        self.connection: Connection = open_read_only(self.path)
        try:
            self._viewed = versions.version_of(self.connection, self.path) >= versions.VIEWS
            self._files = find_files(self.connection, self.path)
            if self._files:
                # Runs know a reader by its lock, and DuckDB loses its own when this process closes the file anywhere.
                self._reading = Published(self.path)
                weakref.finalize(self, self._reading.release)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Warehouse({str(self.path)!r})"

    def close(self) -> None:
        self.connection.close()
        if self._reading:
            self._reading.release()

    def cursor(self) -> Connection:
        """Another connection to the same run."""
        con = self.connection.cursor()
        if self._files:
            self._files.point(con)
        return con

    @property
    def run_id(self) -> int:
        """The run whose tables and results this warehouse holds."""
        return int(self.rows(f"SELECT max(run_id) FROM meta.runs WHERE status IN {PUBLISHED}")[0][0])

    def tables(self) -> list[Table]:
        """Every table and view, an analyst's own too."""
        found = self.connection.execute(
            f"""SELECT schema_name, table_name, comment, NULL FROM duckdb_tables() WHERE database_name = '{CATALOG}'
            UNION ALL
            SELECT schema_name, view_name, comment, sql FROM duckdb_views()
            WHERE database_name = '{CATALOG}' AND NOT internal"""
        ).fetchall()
        rank = {schema: place for place, schema in enumerate(_SEARCH_ORDER)}
        parts = {part for name in DERIVED_TABLES for part in Name("main", name).parts[1:]}
        shown = (
            Table(schema, name, comment, not (view is None or reads_files(view) or self._shows(schema, name)))
            for schema, name, comment, view in found
            if (schema, name) not in parts
        )
        return sorted(shown, key=lambda t: (rank.get(t.schema, len(rank)), t.schema, t.name))

    def unsorted(self, name: str) -> str:
        """SQL for a derived table in a query that needs no order of rows, and so is spared the sort."""
        return f"{CATALOG}.{unsorted_view(name)} AS {identifier(name)}" if self._viewed else identifier(name)

    def sorts(self, table: Table) -> bool:
        """Whether reading this table sorts its rows."""
        return self._shows(table.schema, table.name) and table.name != "persons"

    def table(self, name: str) -> Table:
        """The table of this name. The schema may be left out: `coefficients` is `results.coefficients`."""
        found = self._find(name)
        if found is None:
            raise StudyError(f"{self.path}: no table {name!r}. {nearest(name, (t.label for t in self.tables()))}")
        return found

    def columns(self, table: str) -> list[tuple[str, str, str | None]]:
        """Each column's name, type and comment."""
        found = self.table(table)
        return self.rows(
            f"""SELECT column_name, data_type, comment FROM duckdb_columns()
            WHERE database_name = '{CATALOG}' AND schema_name = ? AND table_name = ? ORDER BY column_index""",
            [found.schema, found.name],
        )

    def select(self, source: str) -> str:
        """The SQL for a table's name or a query. Anything but one query is refused."""
        one_word = len(source.split()) == 1 and "(" not in source
        try:
            statements = [] if one_word else self.connection.extract_statements(source)
        except duckdb.ParserException as error:
            if self._find(source) is None:
                raise StudyError(str(error)) from None
            one_word = True
        if one_word:
            return f"SELECT * FROM {self.table(source).sql}"
        kinds = {statement.type for statement in statements}
        if len(statements) > 1 or kinds - _QUERIES:
            raise StudyError("The warehouse is read-only here: give one query, such as SELECT ... FROM spells.")
        if not statements:
            raise StudyError("Give a table's name or a query.")
        return source

    def relation(self, source: str, parameters: Sequence[object] = ()) -> duckdb.DuckDBPyRelation:
        """A DuckDB relation, not yet run."""
        with query_faults():
            return self.connection.sql(self.select(source), params=parameters or None)

    def rows(self, source: str, parameters: Sequence[object] = ()) -> list[Any]:
        """Plain tuples."""
        with query_faults():
            return self.connection.execute(self.select(source), parameters or None).fetchall()

    def records(self, source: str, parameters: Sequence[object] = ()) -> list[dict[str, Any]]:
        """A plain dict for each row."""
        rows = self.rows(source, parameters)
        names = [column[0] for column in self.connection.description]
        return [dict(zip(names, row, strict=True)) for row in rows]

    def polars(self, source: str, parameters: Sequence[object] = ()) -> "pl.DataFrame":
        with query_faults():
            frame: pl.DataFrame = self.relation(source, parameters).pl()
        return frame

    def arrow(self, source: str, parameters: Sequence[object] = ()) -> "pa.Table":
        with query_faults():
            return self.relation(source, parameters).to_arrow_table()

    def pandas(self, source: str, parameters: Sequence[object] = ()) -> "pd.DataFrame":
        with query_faults():
            frame: pd.DataFrame = self.relation(source, parameters).df()
        return frame

    def batches(self, source: str, parameters: Sequence[object] = (), rows: int = 100_000) -> "pa.RecordBatchReader":
        """Arrow batches, for a table larger than memory. Read to the end, or close it, before the next query."""
        with query_faults():
            return self.relation(source, parameters).to_arrow_reader(rows)

    def _shows(self, schema: str, name: str) -> bool:
        return self._viewed and Name(schema, name).is_derived

    def _find(self, name: str) -> Table | None:
        wanted, tables = name.strip().casefold(), self.tables()
        qualified = (t for t in tables if wanted == f"{t.schema}.{t.name}".casefold())
        return next(qualified, None) or next((t for t in tables if wanted == t.name.casefold()), None)
