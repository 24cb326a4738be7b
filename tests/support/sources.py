"""Read files made by a test into an in-memory warehouse."""

from dataclasses import dataclass

import duckdb

from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.transforms import derive_tables
from sojourn.warehouse.readers.ingest import ingest


@dataclass
class Read:
    con: duckdb.DuckDBPyConnection
    report: Ingested

    def sql(self, query):
        return self.con.execute(query).fetchall()

    def column(self, name):
        return [value for (value,) in self.sql(f'SELECT "{name}" FROM raw.source ORDER BY rowid')]

    @property
    def rows(self):
        return self.sql("SELECT * FROM raw.source ORDER BY rowid")

    @property
    def types(self):
        return {name: kind for name, kind, *_ in self.sql("DESCRIBE raw.source")}

    @property
    def comments(self):
        return dict(self.sql("SELECT column_name, comment FROM duckdb_columns() WHERE table_name = 'source'"))

    @property
    def counts(self):
        return {count.outcome: count.n for count in self.report.counts}

    @property
    def warnings(self):
        return "\n".join(self.report.warnings)


def write(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def study_in(folder, source, **tables):
    study = Study.parse({"source": source, "panel": {"state": "s{wave}"}, **tables})
    study._file = folder / "study.toml"
    return study


def read(folder, files, tables=None, **source):
    """Write `files` and ingest the first, unless `path` says otherwise."""
    write(folder, files)
    source = source if "path" in source else {"path": next(iter(files)), **source}
    con = duckdb.connect(config={"threads": 2})
    return Read(con, ingest(con, study_in(folder, source, **(tables or {})), folder / "scratch"))


def derived(study):
    """A study's tables from its files, with no warehouse and no models."""
    with duckdb.connect(config={"threads": 1}) as con:
        ingest(con, study, study.folder / "scratch")
        return derive_tables(con.sql("FROM raw.source").pl(), study)
