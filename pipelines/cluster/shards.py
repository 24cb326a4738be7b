"""A model's shards, held by Dask workers. If a worker dies, Dask works its shards out again from their files."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import cloudpickle
import duckdb
import polars as pl

from sojourn.models.core.shards import Shards, in_threads
from sojourn.models.core.survey import Replicates
from sojourn.pipelines.cluster.connection import Cluster
from sojourn.pipelines.cluster.files import read_shard, table_files
from sojourn.warehouse.store.parquet import Shelf
from sojourn.warehouse.store.scan import Scan, read_filed

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class RemoteTable:
    cluster: Cluster
    con: duckdb.DuckDBPyConnection
    batch_rows: int
    name: str

    @property
    def columns(self) -> list[str]:
        return Scan(self.con, self.name).columns

    @property
    def fractional(self) -> list[str]:
        return Scan(self.con, self.name).fractional

    def shards(self, select: Mapping[str, str], where: str | None) -> Shards[pl.DataFrame]:
        Scan(self.con, self.name).check(select, where)
        if shelf := Shelf.of(self.con):
            read = partial(read_filed, shelf, self.name, dict(select), where)
            return RemoteShards(self.cluster, range(shelf.files.n_shards), (read,))
        files = table_files(self.cluster, self.con, self.name, self.batch_rows)
        return RemoteShards(self.cluster, files, (partial(read_shard, self.name, dict(select), where),))


class RemoteShards(Shards[T]):
    """Each piece is `functions`, applied in turn to a source: a shard's file or number, or a kept piece's future."""

    def __init__(self, cluster: Cluster, sources: Sequence[Any], functions: tuple[Callable[[Any], Any], ...]) -> None:
        self._cluster, self._sources, self._functions = cluster, sources, functions

    def __len__(self) -> int:
        return len(self._sources)

    def only(self, wanted: Sequence[bool]) -> Shards[T]:
        return RemoteShards(self._cluster, list(compress(self._sources, wanted)), self._functions)

    def first(self, function: Callable[[T], R]) -> R:
        return next(self.only([True]).map(function))

    def map(self, function: Callable[[T], R]) -> Iterator[R]:
        futures = deque(self._submit(function))
        while futures:
            yield futures.popleft().result()

    def view(self, function: Callable[[T], R]) -> Shards[R]:
        return RemoteShards(self._cluster, self._sources, (*self._functions, function))

    def keep(self, function: Callable[[T], R], *, spill: bool = True) -> Shards[R]:
        return RemoteShards(self._cluster, self._submit(function), ())

    def make_room(self, owner: object, size: int) -> None:
        """The pieces are on the workers, and take none here."""

    def fan_out(self, jobs: Iterable[Callable[[], R]]) -> Iterator[R]:
        return in_threads(jobs, self._cluster.width)

    def _submit(self, function: Callable[[T], Any]) -> list[Any]:
        buffer = io.BytesIO()
        _Sender(buffer).dump((*self._functions, function))
        return list(self._cluster.client.map(partial(_apply, buffer.getvalue()), self._sources, key="sums", pure=False))


class _Sender(cloudpickle.Pickler):  # type: ignore[misc]
    """A function may refer to its whole sample. The parts that lead back to this process stay behind."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, RemoteShards | Replicates):
            return object, ()
        return super().reducer_override(value)


def _apply(functions: bytes, piece: Any) -> Any:
    for function in pickle.loads(functions):
        piece = function(piece)
    return piece
