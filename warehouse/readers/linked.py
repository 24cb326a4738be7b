"""The files of `[links]`, each stored as a table of its own in `raw`."""

import tempfile
from pathlib import Path

import polars as pl
from duckdb import DuckDBPyConnection, connect

from sojourn.schemas.ingested import Ingested
from sojourn.schemas.sql import literal
from sojourn.schemas.study import Study
from sojourn.schemas.study.series import find_column
from sojourn.schemas.study.variables import link_table
from sojourn.warehouse.readers.base import Request
from sojourn.warehouse.readers.mentions import Mentions
from sojourn.warehouse.readers.stack import Stack, StoragePlan


class LinkedFile:
    """Opened, and not yet read."""

    def __init__(self, name: str, study: Study, mentions: Mentions, scratch: Path) -> None:
        link, self.name = study.links[name], name
        self.stack = Stack(Request(link, study.folder, scratch, f"[links.{name}]", Mentions(tuple(link.on))))
        self._keys = [find_column(key, self.stack.names, f"{self.stack}: [links.{name}] on") for key in link.on]
        self._used = mentions.among(self.stack.names)

    def store(self, con: DuckDBPyConnection, report: Ingested) -> None:
        table, names = link_table(self.name), self.stack.names
        self.stack.store(con, table, StoragePlan(names, self._keys, {*self._keys, *self._used}), report)
        con.execute(f"COMMENT ON TABLE {table} IS {literal(f'The file of [links.{self.name}] as it was read')}")
        report.note_choice(names, self.stack.doubtful, self._used)


def read_link(name: str, study: Study, report: Ingested) -> pl.DataFrame:
    """A link's file as a frame, with no warehouse."""
    with tempfile.TemporaryDirectory() as scratch, connect() as con:
        con.execute("CREATE SCHEMA raw")
        LinkedFile(name, study, Mentions.of(study), Path(scratch)).store(con, report)
        rows: pl.DataFrame = con.sql(f"FROM {link_table(name)}").pl()
        return rows
