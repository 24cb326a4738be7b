"""Shards of the derived tables, as Parquet files on shared storage."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from uuid import uuid4

import duckdb
import polars as pl

from sojourn.pipelines.cluster.connection import Cluster
from sojourn.schemas.sql import identifier
from sojourn.schemas.tables.storage import STORED
from sojourn.transforms.histories.batch import as_declared, derive_batch
from sojourn.transforms.plan import Piece, Plan
from sojourn.transforms.staging.prepare import Prepared
from sojourn.transforms.staging.stage import read_batches
from sojourn.warehouse.store.scan import Scan

_EXPORT = threading.Lock()


@dataclass(frozen=True)
class Shard:
    """The staged rows of a batch of persons."""

    file: Path
    # Those of the source's earlier parts, since each part numbers its own from 1.
    persons_before: int = 0

    def read(self) -> pl.DataFrame:
        return _read(self.file).with_columns(pl.col("person_no") + self.persons_before)


def stage_shards(con: duckdb.DuckDBPyConnection, prepared: Prepared, folder: Path) -> Iterator[Shard]:
    for number, batch in enumerate(read_batches(con, prepared.cuts)):
        _write(batch, file := _file(folder, "staged", number))
        yield Shard(file)


@contextmanager
def drafted(file: Path) -> Iterator[Path]:
    """A worker may die half way, and another then write the same file."""
    draft = file.with_suffix(f".{uuid4().hex}")
    yield draft
    draft.replace(file)


def derive_on(cluster: Cluster, con: duckdb.DuckDBPyConnection, prepared: Prepared) -> Iterator[Piece]:
    """The piece of each batch, in order, as the workers derived and validated it."""
    shards = enumerate(stage_shards(con, prepared, cluster.folder))
    jobs = ((shard, prepared.plan, cluster.folder, number) for number, shard in shards)
    for number, piece in enumerate(cluster.each(derive_shard, jobs)):
        files = {name: _file(cluster.folder, f"{STORED}.{name}", number) for name in piece.tables}
        yield replace(piece, frames={name: _read(file) for name, file in files.items()})


def derive_shard(shard: Shard, plan: Plan, folder: Path, number: int) -> Piece:
    piece = derive_batch(shard.read(), plan)
    for name, frame in piece.frames.items():
        _write(frame, _file(folder, f"{STORED}.{name}", number))
        _write(as_declared(piece.frames, name, plan), _file(folder, name, number))
    return replace(piece, frames={})


def table_files(cluster: Cluster, con: duckdb.DuckDBPyConnection, table: str, rows: int) -> list[Path]:
    """A table's shards. They are written out of the warehouse if this run did not derive them."""
    with _EXPORT:
        if not (cluster.folder / table).exists():
            scan = Scan(con, table)
            for number, read in enumerate(scan.batches({name: identifier(name) for name in scan.columns}, None, rows)):
                _write(read(), _file(cluster.folder, table, number))
    return sorted((cluster.folder / table).glob("*.parquet"))


def read_shard(table: str, select: dict[str, str], where: str | None, file: Path) -> pl.DataFrame:
    """Through DuckDB, so that a study's SQL means on a worker what it means in the warehouse."""
    with duckdb.connect(config={"threads": 1}) as con:
        con.read_parquet(str(file), hive_partitioning=False).create_view(table)
        return Scan(con, table).batches(select, where, 2**62)[0]()


def _file(folder: Path, table: str, number: int) -> Path:
    return folder / table / f"{number:08}.parquet"


def _read(file: Path) -> pl.DataFrame:
    return pl.read_parquet(file, glob=False, hive_partitioning=False).rechunk()


def _write(frame: pl.DataFrame, file: Path) -> None:
    file.parent.mkdir(exist_ok=True)
    with drafted(file) as draft:
        frame.write_parquet(draft, compression="lz4", statistics=False)
