"""The private copy of a warehouse that a run builds in."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.sql import identifier, literal
from sojourn.schemas.tables.declaration import Declaration
from sojourn.schemas.tables.meta import META, with_history
from sojourn.schemas.tables.storage import STORED
from sojourn.warehouse.connection import CATALOG, Connection, transaction
from sojourn.warehouse.store import versions
from sojourn.warehouse.store.objects import Entry, Name, drop, objects
from sojourn.warehouse.store.parquet import forget_files, reads_files
from sojourn.warehouse.store.previous import Fingerprint, Previous, fingerprint, owned_tables

if TYPE_CHECKING:
    import polars as pl


class Build:
    """Replaces the tables that Sojourn owns, adds to `meta` and `history`, and leaves all else as it is."""

    def __init__(self, con: Connection, path: Path, previous: Previous, results: Iterable[Declaration]) -> None:
        self.con, self._path = con, path
        self._results = {table.name: table for table in results}
        self._kept = dict(previous.tables)
        if previous.version < versions.CURRENT:
            versions.migrate(con, previous.version)
        lasting = {Name("meta", name): table for name, table in META.items()}
        lasting |= {Name("history", name): with_history(table) for name, table in self._results.items()}
        self._lasting = set(lasting)
        self._lay_out(lasting)
        if previous.files:
            previous.files.beside(path).record(con)
        self._owned = set(owned_tables(con))
        catalog, viewed = objects(con), previous.version >= versions.VIEWS
        self._refuse_clash(name for name in self._owned & catalog.keys() if _is_theirs(name, catalog[name], viewed))
        ours = self._lasting | {part for name in self._owned for part in (name.parts if viewed else [name])}
        self._theirs = {name: entry for name, entry in catalog.items() if name not in ours}

    def drop(self, schemas: Collection[str]) -> None:
        """Drop Sojourn's tables in these schemas, and free their blocks for the tables that replace them."""
        stale = [name for name in self._owned if name.schema in schemas]
        for name in stale:
            self._kept.pop(name, None)
        if "main" in schemas:
            forget_files(self.con)
        if stale:
            drop(self.con, (part for name in stale for part in name.parts))
            self.con.execute("CHECKPOINT")

    def drop_unlisted(self, schema: str, tables: Collection[str]) -> None:
        """Drop Sojourn's tables in a schema that the study no longer asks for."""
        for name in self._owned:
            if name.schema == schema and name.table not in tables:
                self.make_room(*name)

    def make_room(self, schema: str, table: str) -> None:
        """Drop a table of Sojourn's that is to be made anew. One of the user's own is refused."""
        name = Name(schema, table)
        self._refuse_clash(theirs for theirs in self._theirs if theirs.sql.casefold() == name.sql.casefold())
        self.con.execute(f"DROP TABLE IF EXISTS {name.sql}")
        self._kept.pop(name, None)

    def read_results(self) -> dict[str, "pl.DataFrame"]:
        return {name: self.con.sql(f"FROM results.{identifier(name)}").pl() for name in self._results}

    def create_results(self) -> None:
        with transaction(self.con):
            self.con.execute(";\n".join(table.create("results") for table in self._results.values()))

    def add_results(self, table: str, rows: "pl.DataFrame") -> None:
        if not rows.is_empty():
            self.con.from_arrow(rows.select(self._results[table].names).to_arrow()).insert_into(f"results.{table}")

    def record(self, run_id: int, meta: Mapping[str, Sequence[Sequence[object]]]) -> None:
        """Add the run to `history` and `meta`. Each row of `meta` has every declared column, in order."""
        catalog = objects(self.con)
        self._refuse_clash(name for name, entry in self._theirs.items() if catalog.get(name) != entry)
        ours = sorted(catalog.keys() - self._theirs.keys() - self._lasting)
        prints: dict[Name, Fingerprint] = {
            name: self._kept.get(name) or fingerprint(self.con, name, catalog) for name in ours if name.schema != STORED
        }
        tables = [(run_id, *name, *found) for name, found in prints.items()]
        with transaction(self.con):
            for name in self._results:
                if prints[Name("results", name)].n_rows:
                    table = identifier(name)
                    self.con.execute(
                        f"INSERT INTO history.{table} BY NAME SELECT {run_id} AS run_id, * FROM results.{table}"
                    )
            for name, rows in {**meta, "tables": tables}.items():
                if rows:
                    columns = ", ".join(map(identifier, META[name].names))
                    slots = ", ".join([f"({', '.join('?' * len(META[name].names))})"] * len(rows))
                    values = [value for row in rows for value in row]
                    self.con.execute(f"INSERT INTO meta.{identifier(name)} ({columns}) VALUES {slots}", values)
        # Closing would checkpoint too, but in silence if the disk is full.
        self.con.execute("CHECKPOINT")

    def _lay_out(self, lasting: Mapping[Name, Declaration]) -> None:
        """Make what is missing: everything in a new file, and in an old one what a later release has added."""
        columns: dict[Name, set[str]] = {}
        for schema, table, column in self.con.execute(
            f"""SELECT schema_name, table_name, column_name FROM duckdb_columns()
            WHERE database_name = '{CATALOG}' AND schema_name IN ('meta', 'history')"""
        ).fetchall():
            columns.setdefault(Name(schema, table), set()).add(column)
        statements = [f"CREATE SCHEMA IF NOT EXISTS {schema}" for schema in ("raw", "results", "history", "meta")]
        for name, declared in lasting.items():
            if name not in columns:
                statements.append(declared.create(name.schema))
                continue
            for added in (column for column in declared.columns if column.name not in columns[name]):
                statements.append(f"ALTER TABLE {name.sql} ADD {identifier(added.name)} {added.type}")
                statements.append(f"COMMENT ON COLUMN {name.sql}.{identifier(added.name)} IS {literal(added.comment)}")
        if Name("meta", "format") not in columns:
            statements.append(f"INSERT INTO meta.format VALUES ({versions.CURRENT}, 'sojourn')")
        with transaction(self.con):
            self.con.execute(";\n".join(statements))

    def _refuse_clash(self, names: Iterable[Name]) -> None:
        if clashing := [f"{name.schema}.{name.table}" for name in names]:
            raise StudyError(
                f"{self._path}: your own {listing(clashing)} has a name that this run needs. Rename it, and run again."
            )


def _is_theirs(name: Name, entry: Entry, viewed: bool) -> bool:
    """Whether someone has put an object of their own in the place of Sojourn's, and not just changed it."""
    if viewed and name.is_derived:
        return STORED not in (entry.view or "")
    return entry.view is not None and not reads_files(entry.view)
