"""The derived tables of a Polars frame, with no warehouse."""

from collections.abc import Mapping
from typing import Any

import duckdb
import polars as pl

from sojourn.schemas.derived import Tables
from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.study import Study
from sojourn.schemas.tables.validation import polars_schema
from sojourn.transforms.histories.batch import as_declared, derive_batch
from sojourn.transforms.ledger import Ledger
from sojourn.transforms.staging.prepare import stage_source
from sojourn.transforms.staging.stage import read_batches


def derive_tables(
    frame: pl.DataFrame,
    study: Study | None = None,
    *,
    batch_rows: int = 500_000,
    linked: Mapping[str, pl.DataFrame] | None = None,
    **keys: Any,
) -> Tables:
    """Derive every table from a frame in any layout, given a study or its tables as keywords.

    `linked` has, by the link's name, the frame that stands for each file of `[links]`.

    >>> derive_tables(frame, source={"id": "id"}, panel={"state": "emp{wave}"})["spells"]
    """
    if study is not None and keys:
        raise TypeError("Give a study or its keys, not both.")
    study = study or Study.parse(keys)
    # DuckDB, in memory, evaluates the study's expressions.
    with duckdb.connect() as con:
        con.from_arrow(frame.to_arrow()).to_table("source")
        prepared = stage_source(con, study, "source", batch_rows, linked=_store_links(con, study, linked or {}))
        ledger, pieces = Ledger(prepared), []
        for batch in read_batches(con, prepared.cuts):
            pieces.append(derive_batch(batch, prepared.plan))
            ledger.add(pieces[-1])
    tables = Tables()
    for name, storage in prepared.plan.tables.items():
        parts = [as_declared(piece.frames, name, prepared.plan) for piece in pieces if name in piece.frames]
        tables[name] = pl.concat(parts) if parts else polars_schema(storage.table).to_frame()
    tables.derived, tables.design = ledger.close(), study.design
    return tables


def _store_links(con: duckdb.DuckDBPyConnection, study: Study, frames: Mapping[str, pl.DataFrame]) -> dict[str, str]:
    for name, link in study.links.items():
        if link.path and name not in frames:
            raise StudyError(f'[links.{name}]: no file is read here. Give its rows as linked={{"{name}": frame}}.')
    for at, (name, frame) in enumerate(frames.items()):
        if name not in study.links:
            raise StudyError(f"linked: [links] has no {name!r}. {nearest(name, study.links)}")
        con.from_arrow(frame.to_arrow()).to_table(f"link_{at}")
    return {name: f"link_{at}" for at, name in enumerate(frames)}
