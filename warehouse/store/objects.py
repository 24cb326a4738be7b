"""The tables and views of a warehouse. A derived table is several of them, which stand and fall together."""

from collections.abc import Iterable
from typing import NamedTuple

from sojourn.schemas.sql import identifier
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.schemas.tables.storage import STORED, unsorted_name
from sojourn.warehouse.connection import Connection

_OWN_CATALOG = "database_name = current_database()"


class Name(NamedTuple):
    schema: str
    table: str

    @property
    def sql(self) -> str:
        return f"{identifier(self.schema)}.{identifier(self.table)}"

    @property
    def is_derived(self) -> bool:
        return self.schema == "main" and self.table in DERIVED_TABLES

    @property
    def stored(self) -> "Name":
        """The table that holds its rows."""
        return Name(STORED, self.table) if self.is_derived else self

    @property
    def parts(self) -> tuple["Name", ...]:
        return (self, Name(STORED, unsorted_name(self.table)), self.stored) if self.is_derived else (self,)


class Entry(NamedTuple):
    # The catalog gives an object a new number when it is replaced.
    number: int
    # A view's definition; None for a table.
    view: str | None


def objects(con: Connection) -> dict[Name, Entry]:
    found = con.execute(
        f"""SELECT schema_name, table_name, table_oid, NULL FROM duckdb_tables() WHERE {_OWN_CATALOG}
        UNION ALL
        SELECT schema_name, view_name, view_oid, sql FROM duckdb_views() WHERE {_OWN_CATALOG} AND NOT internal"""
    ).fetchall()
    return {Name(*row[:2]): Entry(*row[2:]) for row in found}


def drop(con: Connection, names: Iterable[Name]) -> None:
    """Drop those that exist, tables and views alike."""
    found = objects(con)
    if statements := [f"DROP {'VIEW' if found[name].view else 'TABLE'} {name.sql}" for name in names if name in found]:
        con.execute(";\n".join(statements))
