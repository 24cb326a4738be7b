"""Tables kept as Parquet files beside the warehouse, and how its views find them.

Each derivation writes a new folder, whose files never change. So replacing the warehouse publishes them too.
"""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import duckdb

from sojourn.schemas.errors import StudyError
from sojourn.schemas.sql import identifier, literal
from sojourn.schemas.tables.declaration import Declaration
from sojourn.schemas.tables.storage import STORED
from sojourn.warehouse.connection import Connection, connect_in_memory
from sojourn.warehouse.store.objects import Name, objects

SOURCE = Name("raw", "source")
# By which a reader says where the folder now is. A view cannot name a path from its own database's.
_PLACE = "sojourn_parquet"
_FILES, _ABOUT = f"{STORED}.files", f"{STORED}.about_files"


def parquet_home(warehouse: Path) -> Path:
    path = warehouse.resolve()
    return path.with_name(f"{path.name}.parquet")


@dataclass(frozen=True)
class FileSet:
    """Each derived table has a file for each shard of persons, and `raw.source` one for each of `n_sources` parts."""

    folder: Path
    tables: tuple[str, ...] = ()
    n_shards: int = 0
    n_sources: int = 0
    n_bytes: int = 0

    @classmethod
    def of(cls, con: Connection) -> Self | None:
        """As the warehouse records it; None if it holds its tables itself."""
        try:
            ((about,),) = con.execute(f"SELECT {_ABOUT}()").fetchall()
        except duckdb.CatalogException:
            return None
        return cls(Path(about[0]), tuple(about[1]), *about[2:])

    def file(self, table: str, number: int) -> Path:
        return self.folder / f"{table}.{number}.parquet"

    def size(self) -> int | None:
        """The bytes that are there now; None if a file is not."""
        counts = {**dict.fromkeys(self.tables, self.n_shards), SOURCE.table: self.n_sources}
        try:
            return sum(self.file(table, at).stat().st_size for table, n in counts.items() for at in range(n))
        except OSError:
            return None

    @property
    def is_whole(self) -> bool:
        return self.size() == self.n_bytes

    def beside(self, warehouse: Path) -> Self:
        return replace(self, folder=parquet_home(warehouse) / self.folder.name)

    def record(self, con: Connection) -> None:
        tables = ", ".join(map(literal, self.tables))
        about = f"{literal(self.folder)}, [{tables}]::VARCHAR[], {self.n_shards}, {self.n_sources}, {self.n_bytes}"
        con.execute(f"CREATE SCHEMA IF NOT EXISTS {STORED}; CREATE OR REPLACE MACRO {_ABOUT}() AS row({about})")
        con.execute(self.listing(range(self.n_shards)))

    def listing(self, shards: range) -> str:
        """SQL for the macro that names a table's files one by one: a pattern would pass over one that is lost."""
        home = f"coalesce(getvariable('{_PLACE}'), {literal(glob.escape(str(self.folder.parent)))})"
        # DuckDB 1.4 cannot read a stored if().
        numbers = f"CASE WHEN name = '{SOURCE.table}' THEN range({self.n_sources}) "
        numbers += f"ELSE range({shards.start}, {shards.stop}) END"
        file = f"{home} || {literal(f'/{self.folder.name}/')} || name || '.' || n || '.parquet'"
        return f"CREATE OR REPLACE MACRO {_FILES}(name) AS list_transform({numbers}, lambda n: {file})"

    def point(self, con: Connection) -> None:
        """Make this connection's views read this folder, wherever the warehouse was written."""
        con.execute(f"SET VARIABLE {_PLACE} = {literal(glob.escape(str(self.folder.parent)))}")


def find_files(con: Connection, warehouse: Path) -> FileSet | None:
    """The files of a warehouse that is to be read: those beside it, or else those that it was written with."""
    if (recorded := FileSet.of(con)) is None:
        return None
    for files in (recorded.beside(warehouse), recorded):
        if files.is_whole:
            files.point(con)
            return files
    raise StudyError(
        f"{warehouse}: its tables are Parquet files, and those in {recorded.beside(warehouse).folder} are missing, "
        "changed or closed to you. Move or copy that folder along with the warehouse, or rebuild it with `sojourn run`."
    )


def forget_files(con: Connection) -> None:
    con.execute(f"DROP MACRO IF EXISTS {_FILES}; DROP MACRO IF EXISTS {_ABOUT}")


def view_of_files(table: Declaration, schema: str) -> str:
    columns = ", ".join(
        f"CAST({identifier(one.name)} AS {one.type}) AS {identifier(one.name)}" for one in table.columns
    )
    rows = f"read_parquet({_FILES}({literal(table.name)}), hive_partitioning = false)"
    made = f"CREATE VIEW {Name(schema, table.name).sql} AS SELECT {columns} FROM {rows}"
    return ";\n".join([made, *table.comments(schema, "VIEW")])


def reads_files(view: str | None) -> bool:
    return _FILES in (view or "")


@dataclass(frozen=True)
class Shelf:
    """All that a process needs to see some of the shards as if they were the warehouse."""

    files: FileSet
    views: tuple[str, ...]

    @classmethod
    def of(cls, con: Connection) -> Self | None:
        if (files := FileSet.of(con)) is None:
            return None
        catalog = objects(con)
        # The stored tables first, since the other views read them.
        names = (Name("main", table).parts[at] for at in (2, 1, 0) for table in files.tables)
        return cls(files, tuple(str(catalog[name].view) for name in names))

    @contextmanager
    def opened(self, shards: range) -> Iterator[Connection]:
        with connect_in_memory(threads=1) as con:
            con.execute(";\n".join([f"CREATE SCHEMA {STORED}", self.files.listing(shards), *self.views]))
            yield con
