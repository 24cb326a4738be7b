"""Predictions for new rows from a stored model, without refitting it."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import duckdb
import numpy as np
import polars as pl

from sojourn.models import fitted
from sojourn.models.core.paths import person_of
from sojourn.pipelines.present.opening import Source, opened
from sojourn.pipelines.present.results import load_models, named, unknown_model
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.sql import literal
from sojourn.schemas.study.source import Files
from sojourn.warehouse.connection import Connection, open_private
from sojourn.warehouse.labels import stored_study
from sojourn.warehouse.readers.base import Request
from sojourn.warehouse.readers.stack import Stack, StoragePlan
from sojourn.warehouse.reading import Warehouse, query_faults

# Rows times parameters in a batch: a prediction builds its rows' dense matrix.
_BATCH_CELLS = 4_000_000
_MOST_COMBINATIONS = 1_000_000
_SCRATCH_MEMORY = 300 * 10**6


@dataclass(frozen=True)
class Stored:
    """A fitted model as the warehouse keeps it."""

    name: str
    spec: str
    predictor: str | None
    batch_rows: int

    @classmethod
    def of(cls, warehouse: Warehouse, name: str) -> Self:
        found = warehouse.rows(
            f"""SELECT spec, predictor, status, message,
            (SELECT count(*) FROM results.coefficients WHERE model = m.model)
            FROM results.models AS m LEFT JOIN results.predictors USING (model) WHERE model = {literal(name)}"""
        )
        if not found:
            models = load_models(warehouse)
            if several := named(models, name):
                raise StudyError(f"{name!r} is several models. Name one: {listing(model.name for model in several)}.")
            raise unknown_model(warehouse, name, list(models))
        spec, predictor, status, message, n_terms = found[0]
        if status != "ok":
            raise StudyError(f"The model {name} failed, so it has no estimates: {message}")
        return cls(name, spec, predictor, min(_BATCH_CELLS // max(n_terms, 1), 200_000))

    def predict(self, frame: pl.DataFrame) -> pl.DataFrame:
        return pl.concat(self.batches(iter([frame])), how="vertical_relaxed")

    def batches(self, frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        for frame in _whole_persons(frames):
            if (person := person_of(frame.columns)) and frame.height > self.batch_rows:
                part = (frame[person].hash() % (frame.height // self.batch_rows + 1)).to_numpy()
                found = pl.concat((self._of(frame.filter(part == k)) for k in np.unique(part)), how="vertical_relaxed")
                yield found[np.argsort(np.argsort(part, kind="stable"))]
                continue
            for start in range(0, max(frame.height, 1), self.batch_rows):
                yield self._of(frame.slice(start, self.batch_rows))

    def _of(self, frame: pl.DataFrame) -> pl.DataFrame:
        try:
            return fitted.predict(self.spec, self.predictor, frame)
        except StudyError as error:
            raise StudyError(f"The model {self.name}: {error}") from None


def _whole_persons(frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Survival follows a person's periods, so no batch may end among them."""
    held, seen = next(frames), np.empty(0, dtype=np.uint64)
    person = person_of(held.columns)
    for frame in frames:
        if person:
            whole = int((held[person].rle_id() < held[person].rle_id().max()).sum())
            held, frame = held.head(whole), pl.concat([held.slice(whole), frame])
            seen = np.append(seen, held[person].unique().hash())
            if np.isin(seen, frame[person].unique().hash()).any():
                raise StudyError(f"the new rows: survival follows each person's periods, so order them by {person}.")
        if held.height:
            yield held
        held = frame
    yield held


def predict(
    warehouse: Source,
    model: str,
    data: Any = None,
    *,
    query: str | None = None,
    values: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """New rows with a stored model's predictions beside them.

    The rows are `data` (a file, or a Polars, pandas or Arrow frame) or `query` (a table of the warehouse, or SQL).
    `values` sets columns, each to a value or a list: every row is repeated for every combination.
    """
    with opened(warehouse) as found, new_rows(found, data, query, values or {}, []) as frames:
        return pl.concat(Stored.of(found, model).batches(frames), how="vertical_relaxed")


@contextmanager
def scratch_database() -> Iterator[tuple[Connection, Path]]:
    with (
        tempfile.TemporaryDirectory(prefix="sojourn-") as folder,
        open_private(Path(folder), _SCRATCH_MEMORY, 1) as con,
    ):
        yield con, Path(folder)


@contextmanager
def new_rows(
    warehouse: Warehouse, data: Any, query: str | None, values: Mapping[str, Any], warnings: list[str]
) -> Iterator[Iterator[pl.DataFrame]]:
    """At least one batch. What the reader of a file warns of is added to `warnings`."""
    if data is not None and query is not None:
        raise StudyError("Give the new rows as a file or as a query, not both.")
    if data is None and query is None and not values:
        raise StudyError("Give the new rows: a file, --from with a table or a query, or --set NAME=VALUES.")
    grid = _grid(values)
    size = max(200_000 // max(grid.height, 1), 1)
    with ExitStack() as stack, query_faults():
        if query is not None:
            frames = _frames(warehouse.relation(query), size)
        elif isinstance(data, str | os.PathLike):
            con, folder = stack.enter_context(scratch_database())
            warnings += _read(warehouse, Path(data), con, folder)
            frames = _frames(con.sql("FROM new_rows"), size)
        else:
            frames = iter([pl.DataFrame(data)])
        yield iter([grid]) if data is None and query is None else (_crossed(frame, grid) for frame in frames)


def _read(warehouse: Warehouse, file: Path, con: Connection, scratch: Path) -> list[str]:
    stack = Stack(Request(Files(path=[str(file)]), Path.cwd(), scratch, "the new rows:"))
    study = stored_study(warehouse)
    ids = {name.casefold() for name in ("person_id", *(study.source.id if study else ()))}
    report = Ingested()
    stack.store(
        con, "new_rows", StoragePlan(stack.names, [n for n in stack.names if n.casefold() in ids], stack.names), report
    )
    return report.warnings


def _frames(relation: duckdb.DuckDBPyRelation, size: int) -> Iterator[pl.DataFrame]:
    with relation.to_arrow_reader(size) as reader:
        empty = True
        for batch in reader:
            empty = False
            yield pl.DataFrame(batch)
        if empty:
            yield pl.DataFrame(reader.schema.empty_table())


def _grid(values: Mapping[str, Any]) -> pl.DataFrame:
    grid = pl.DataFrame()
    for name, given in values.items():
        several = isinstance(given, Sequence) and not isinstance(given, str)
        if several and not 0 < max(grid.height, 1) * len(given) <= _MOST_COMBINATIONS:
            raise StudyError(f"--set {name}: give from 1 to {_MOST_COMBINATIONS:,} combinations of values in all.")
        column = pl.Series(name, list(given) if several else [given], strict=False).to_frame()
        grid = _crossed(grid, column) if grid.width else column
    return grid


def _crossed(frame: pl.DataFrame, grid: pl.DataFrame) -> pl.DataFrame:
    if not grid.width:
        return frame
    kept = frame.with_row_index("__row").drop(grid.columns, strict=False)
    return kept.join(grid, how="cross", maintain_order="left_right").drop("__row")
