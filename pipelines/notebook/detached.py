"""One model's tables as a warehouse in memory, so that what shows and draws a stored model serves for any."""

from collections.abc import Mapping
from pathlib import Path

import duckdb
import polars as pl

from sojourn.schemas.tables.diagnostics import DIAGNOSTICS
from sojourn.schemas.tables.meta import META
from sojourn.warehouse.connection import CATALOG
from sojourn.warehouse.reading import Warehouse


class Detached(Warehouse):
    """`tables` has frames by their qualified names. The other small tables are there, and empty."""

    def __init__(self, tables: Mapping[str, pl.DataFrame]) -> None:
        self.path, self.connection = Path("the fit"), duckdb.connect(config={"threads": 1})
        self._viewed = False
        statements = [
            f"ATTACH ':memory:' AS {CATALOG}; USE {CATALOG}",
            *(f"CREATE SCHEMA {schema}" for schema in ("raw", "results", "meta")),
            *(table.create("meta") for table in META.values()),
            *(table.create("results") for table in DIAGNOSTICS.values()),
            "CREATE TABLE raw.labels (variable VARCHAR, value VARCHAR, label VARCHAR)",
            "CREATE TABLE raw.variables (variable VARCHAR, label VARCHAR)",
            "CREATE VIEW raw.source AS SELECT NULL",
            "INSERT INTO meta.runs BY NAME SELECT 1 AS run_id, 'ok' AS status, '' AS study_text",
        ]
        self.connection.execute(";\n".join(statements))
        for name, frame in tables.items():
            self.connection.execute(f"DROP TABLE IF EXISTS {name}")
            self.connection.from_arrow(frame.to_arrow()).to_table(name)
