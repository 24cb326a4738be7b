"""What is done to the shards of a study whose tables are Parquet files: on workers, or else in this process."""

import os
from dataclasses import replace

import polars as pl

from sojourn.pipelines.cluster.files import Shard, drafted
from sojourn.schemas.derived import Derived
from sojourn.schemas.tables.validation import check_frame, polars_schema
from sojourn.transforms.diagnostics import cells_of
from sojourn.transforms.histories.batch import derive_batch
from sojourn.transforms.plan import CHECKED_AT_ONCE, Piece, Plan
from sojourn.transforms.validation import Findings, inspect
from sojourn.warehouse.store.parquet import FileSet, Shelf


def file_shard(shard: Shard, plan: Plan, files: FileSet, number: int) -> Piece:
    """Derive a shard, check it and write its files. Only its accounts travel back."""
    piece = derive_batch(shard.read(), plan)
    for name, table in plan.tables.items():
        frame = piece.frames.get(name)
        if frame is not None and frame.height < CHECKED_AT_ONCE:
            check_frame(table.own, frame)
        with drafted(files.file(name, number)) as draft, draft.open("wb") as stream:
            (polars_schema(table.own).to_frame() if frame is None else frame).write_parquet(stream, compression_level=1)
            stream.flush()
            os.fsync(stream.fileno())
    return replace(piece, ids=pl.DataFrame(), frames={})


def inspect_shards(shelf: Shelf, shards: range, derived: Derived) -> Findings:
    with shelf.opened(shards) as con:
        return inspect(con, derived)


def count_cells(shelf: Shelf, shards: range, query: str) -> pl.DataFrame:
    with shelf.opened(shards) as con:
        return cells_of(con, query)
