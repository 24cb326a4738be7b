"""The steps between `raw.source` and the models: prepare, derive, validate and diagnose."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from sojourn.pipelines.resources import Resources
from sojourn.schemas.derived import Check, Derived
from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.transforms.batch import derive_batch
from sojourn.transforms.diagnostics import Diagnosed, diagnose
from sojourn.transforms.ledger import Ledger
from sojourn.transforms.plan import Piece, Plan
from sojourn.transforms.staging.prepare import Prepared, keeping_order, stage_source
from sojourn.transforms.staging.stage import STAGED, read_batches
from sojourn.transforms.validation import check_tables
from sojourn.warehouse.dates import date_sql

__all__ = ["Check", "Derived", "Diagnosed", "Prepared", "derive", "diagnose", "prepare", "store", "validate"]

# DuckDB writes whole row groups straight to the file, in parallel; the rest of an insert it logs and writes again.
_ROW_GROUP = 122_880
# Past this many columns, rows cost too much memory to wait for a whole row group.
_WIDE = 40


def prepare(con: duckdb.DuckDBPyConnection, study: Study, ingested: Ingested, resources: Resources) -> Prepared:
    """Refuse what is cheap to know, and create every derived table, empty."""
    try:
        with keeping_order(con):
            name_row = partial(_name_row, ingested)
            prepared = stage_source(con, study, "raw.source", resources.batch_rows, date_sql, name_row)
    except DataError as error:
        files = listing((Path(file.path).name for file in ingested.files if not file.joined), 3)
        raise DataError(f"{files}: {error}" if files else str(error)) from None
    tables = prepared.plan.tables
    stale = [f"DROP TABLE IF EXISTS main.{name}" for name in DERIVED_TABLES if name not in tables]
    with _transaction(con):
        con.execute(";\n".join([*stale, *(table.create() for table in tables.values())]))
    return prepared


def derive(con: duckdb.DuckDBPyConnection, prepared: Prepared, resources: Resources) -> Derived:
    """Fill the tables, on the connection that `prepare` had."""
    return store(con, prepared, _ahead(read_batches(con, prepared.cuts), prepared.plan), resources)


def store(con: duckdb.DuckDBPyConnection, prepared: Prepared, pieces: Iterable[Piece], resources: Resources) -> Derived:
    """Append the piece of each of `prepared.cuts`, in their order, wherever it was derived."""
    ledger, waiting = Ledger(prepared), dict[str, pl.DataFrame]()
    total = prepared.outline.n_persons
    resources.progress("Deriving spells", 0, total)
    with keeping_order(con), _transaction(con):
        for cut, piece in zip(prepared.cuts, pieces, strict=True):
            ledger.add(piece)
            for name in list(piece.frames):
                frame = piece.frames.pop(name)
                frame = pl.concat([waiting.pop(name), frame]) if name in waiting else frame
                whole = cut is prepared.cuts[-1] or frame.width > _WIDE
                ready = frame.height if whole else frame.height - frame.height % _ROW_GROUP
                _append(con, name, frame.head(ready))
                # A gather, since a slice would keep the whole batch alive.
                waiting[name] = frame[np.arange(ready, frame.height)] if ready else frame
            resources.progress("Deriving spells", cut.first_person + cut.n_persons - 1, total)
    con.execute(f"DROP TABLE IF EXISTS {STAGED}")
    return ledger.close()


def validate(con: duckdb.DuckDBPyConnection, study: Study, derived: Derived) -> list[Check]:
    """Check the rules that span rows, and raise if one is broken."""
    with keeping_order(con):
        return check_tables(con, derived)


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


def _append(con: duckdb.DuckDBPyConnection, table: str, frame: pl.DataFrame) -> None:
    import pyarrow as pa

    if frame.height:
        # One Arrow batch for each row group: a split one is stored split, and the next checkpoint writes it again.
        groups = (group.rechunk() for group in frame.iter_slices(_ROW_GROUP))
        rows = pa.concat_tables(group.to_arrow(compat_level=pl.CompatLevel.newest()) for group in groups)
        con.from_arrow(rows).insert_into(f"main.{table}")


@contextmanager
def _transaction(con: duckdb.DuckDBPyConnection) -> Iterator[None]:
    con.begin()
    try:
        yield
    except BaseException:
        with suppress(duckdb.Error):
            con.rollback()
        raise
    con.commit()


def _name_row(ingested: Ingested, row: int) -> str:
    files = [file for file in ingested.files if not file.joined]
    for file in files:
        if row < file.n_rows:
            return f"data row {row + 1:,}" + (f" of {Path(file.path).name}" if len(files) > 1 else "")
        row -= file.n_rows
    return f"data row {row + 1:,}"
