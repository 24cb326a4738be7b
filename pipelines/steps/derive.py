"""The steps between `raw.source` and the models: prepare, derive, validate and diagnose."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import duckdb
import polars as pl

from sojourn.pipelines.resources import Resources
from sojourn.pipelines.steps.appending import appending
from sojourn.schemas.derived import Check, Derived
from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.study.variables import link_table
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.schemas.tables.storage import STORED
from sojourn.transforms.diagnostics import Diagnosed, diagnose
from sojourn.transforms.histories.batch import derive_batch
from sojourn.transforms.ledger import Ledger
from sojourn.transforms.plan import Piece, Plan
from sojourn.transforms.staging.prepare import Prepared, keeping_order, stage_source
from sojourn.transforms.staging.stage import STAGED, read_batches
from sojourn.transforms.validation import Findings, check_tables
from sojourn.warehouse.connection import transaction
from sojourn.warehouse.store.objects import Name, drop

__all__ = ["Check", "Derived", "Diagnosed", "Prepared", "derive", "diagnose", "prepare", "store", "validate"]


def prepare(con: duckdb.DuckDBPyConnection, study: Study, ingested: Ingested, resources: Resources) -> Prepared:
    """Refuse what is cheap to know, and create every derived table, empty."""
    try:
        with keeping_order(con):
            linked = {name: link_table(name) for name, link in study.links.items() if link.path}
            name_row = partial(_name_row, ingested)
            prepared = stage_source(con, study, "raw.source", resources.batch_rows, name_row, linked)
    except DataError as error:
        files = listing((Path(file.path).name for file in ingested.files if not file.joined), 3)
        raise DataError(f"{files}: {error}" if files else str(error)) from None
    create_tables(con, prepared.plan)
    return prepared


def create_tables(con: duckdb.DuckDBPyConnection, plan: Plan) -> None:
    with transaction(con):
        drop(con, (part for name in DERIVED_TABLES for part in Name("main", name).parts))
        con.execute(f"CREATE SCHEMA IF NOT EXISTS {STORED}")
        con.execute(";\n".join(table.create() for table in plan.tables.values()))


def derive(con: duckdb.DuckDBPyConnection, prepared: Prepared, resources: Resources) -> Derived:
    """Fill the tables, on the connection that `prepare` had."""
    return store(con, prepared, _ahead(read_batches(con, prepared.cuts), prepared.plan), resources)


def store(con: duckdb.DuckDBPyConnection, prepared: Prepared, pieces: Iterable[Piece], resources: Resources) -> Derived:
    """Append the piece of each of `prepared.cuts`, in their order, wherever it was derived."""
    ledger, total = Ledger(prepared), prepared.outline.n_persons
    resources.progress("Deriving spells", 0, total)
    stored = [table.own for table in prepared.plan.tables.values()]
    with keeping_order(con), appending(con, stored, resources.threads) as tables:
        for cut, piece in zip(prepared.cuts, pieces, strict=True):
            ledger.add(piece)
            for name in list(piece.frames):
                tables[name].add(piece.frames.pop(name), last=cut is prepared.cuts[-1])
            resources.progress("Deriving spells", cut.first_person + cut.n_persons - 1, total)
    con.execute(f"DROP TABLE IF EXISTS {STAGED}")
    return ledger.close()


def validate(
    con: duckdb.DuckDBPyConnection, study: Study, derived: Derived, shards: Iterable[Findings] | None = None
) -> list[Check]:
    """Check the rules that span rows, and raise if one is broken."""
    with keeping_order(con):
        return check_tables(con, derived, shards)


def _ahead(batches: Iterable[pl.DataFrame], plan: Plan) -> Iterator[Piece]:
    """Derive each batch in a thread while the caller stores the one before."""
    with ThreadPoolExecutor(1) as worker:
        running = None
        for batch in batches:
            done, running = running, worker.submit(derive_batch, batch, plan)
            if done is not None:
                yield done.result()
        if running is not None:
            yield running.result()


def _name_row(ingested: Ingested, row: int) -> str:
    files = [file for file in ingested.files if not file.joined]
    for file in files:
        if row < file.n_rows:
            return f"data row {row + 1:,}" + (f" of {Path(file.path).name}" if len(files) > 1 else "")
        row -= file.n_rows
    return f"data row {row + 1:,}"
