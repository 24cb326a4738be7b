"""What the published warehouse offers to the next run."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import duckdb

from sojourn.schemas.tables.meta import PUBLISHED
from sojourn.warehouse.connection import Connection, open_read_only
from sojourn.warehouse.store import versions
from sojourn.warehouse.store.objects import Entry, Name, objects
from sojourn.warehouse.store.parquet import FileSet, reads_files

LAST_PUBLISHED = f"(SELECT max(run_id) FROM meta.runs WHERE status IN {PUBLISHED})"


class Fingerprint(NamedTuple):
    n_rows: int
    digest: str


class StepRecord(NamedTuple):
    """A row of `meta.steps`."""

    key: str
    reused: bool
    seconds: float
    output: str


class LastRun(NamedTuple):
    """The last row of `meta.runs`."""

    run_id: int = 0
    started_at: str = ""

    @classmethod
    def of(cls, con: Connection) -> "LastRun":
        query = "SELECT run_id, strftime(started_at, '%Y-%m-%d %H:%M:%S.%g') FROM meta.runs ORDER BY 1 DESC LIMIT 1"
        return cls(*next(iter(con.execute(query).fetchall()), ()))


@dataclass(frozen=True)
class Previous:
    version: int = versions.CURRENT
    last: LastRun = field(default_factory=LastRun)
    steps: dict[str, StepRecord] = field(default_factory=dict)
    tables: dict[Name, Fingerprint] = field(default_factory=dict)
    # Sojourn's tables that someone has changed or dropped since.
    altered: tuple[Name, ...] = ()
    # The Parquet files that hold its tables, if any do, where they were at the last run.
    files: FileSet | None = None

    @classmethod
    def read(cls, path: Path, untouched: bool, memory: int) -> "Previous":
        """A file that is not a warehouse in a known format is refused."""
        with open_read_only(path) as con:
            con.execute(f"SET memory_limit = '{memory}B'")
            version = versions.version_of(con, path)
            last, files = LastRun.of(con), FileSet.of(con)
            if version < versions.CURRENT:
                return cls(version, last, files=files)
            try:
                tables = owned_tables(con)
                query = f"SELECT step, key, reused, seconds, output FROM meta.steps WHERE run_id = {LAST_PUBLISHED}"
                steps = {step: StepRecord(*rest) for step, *rest in con.execute(query).fetchall()}
            except duckdb.ProgrammingError:  # someone dropped the record, so nothing can be trusted
                return cls(version, last, files=files)
            lost = []
            if files:
                files.beside(path).point(con)
                lost = [] if files.beside(path).is_whole else _filed(tables, objects(con))
            others = {name: known for name, known in tables.items() if name not in lost}
            altered = (*lost, *(() if untouched else _altered(con, others)))
        return cls(version, last, steps, tables, altered, files)

    def has_moved(self, path: Path) -> bool:
        """Whether the views name a folder other than the one beside the warehouse."""
        return self.files is not None and self.files != self.files.beside(path)

    def intact(self, schema: str) -> bool:
        return all(name.schema != schema for name in self.altered)


def owned_tables(con: Connection) -> dict[Name, Fingerprint]:
    query = f"SELECT schema_name, table_name, n_rows, fingerprint FROM meta.tables WHERE run_id = {LAST_PUBLISHED}"
    return {Name(*row[:2]): Fingerprint(*row[2:]) for row in con.execute(query).fetchall()}


def fingerprint(con: Connection, name: Name, catalog: Mapping[Name, Entry]) -> Fingerprint:
    """A hash of a table's columns, values and row order, and of the views that show them."""
    table = name.stored.sql
    columns = [column[:2] for column in con.execute(f"FROM {table} LIMIT 0").description]
    con.fetchall()
    # To hash Parquet files would take one process through every period. Their sizes stand for them.
    values = "NULL" if _filed([name], catalog) else "bit_xor(hash(rowid, *COLUMNS(*)))"
    [(n_rows, cells)] = con.execute(f"SELECT count(*), {values} FROM {table}").fetchall()
    views = [catalog[part].view for part in name.parts if part in catalog]
    return Fingerprint(n_rows, hashlib.sha256(repr((columns, cells, views)).encode()).hexdigest()[:16])


def _filed(names: Iterable[Name], catalog: Mapping[Name, Entry]) -> list[Name]:
    return [name for name in names if name.stored in catalog and reads_files(catalog[name.stored].view)]


def _altered(con: Connection, tables: Mapping[Name, Fingerprint]) -> Iterator[Name]:
    catalog = objects(con)
    for name, known in tables.items():
        with suppress(duckdb.ProgrammingError):
            if fingerprint(con, name, catalog) == known:
                continue
        yield name
