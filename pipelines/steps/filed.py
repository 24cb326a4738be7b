"""The steps of a study that keeps its tables as Parquet files. With a cluster, this process only adds up accounts."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import starmap
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from sojourn.pipelines.cluster.connection import Cluster
from sojourn.pipelines.cluster.files import stage_shards
from sojourn.pipelines.cluster.filing import count_cells, file_shard, inspect_shards
from sojourn.pipelines.cluster.parts import Reading, UnsplitError, read_in_parts
from sojourn.pipelines.resources import Resources
from sojourn.pipelines.steps.derive import create_tables
from sojourn.schemas.derived import Derived
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.tables.storage import STORED
from sojourn.transforms.ledger import Ledger
from sojourn.transforms.staging.prepare import Prepared, keeping_order
from sojourn.transforms.staging.stage import STAGED
from sojourn.transforms.validation import Findings
from sojourn.warehouse.connection import Connection, transaction
from sojourn.warehouse.readers.table import insert
from sojourn.warehouse.store.folders import new_folder
from sojourn.warehouse.store.objects import Name, drop
from sojourn.warehouse.store.parquet import SOURCE, FileSet, Shelf, view_of_files

R = TypeVar("R")

# The shards that one query reads. More would spare some setting up, and take more memory.
_SHARDS_A_QUERY = 8


class Filed:
    def __init__(
        self,
        con: Connection,
        study: Study,
        resources: Resources,
        warehouse: Path,
        connect: Callable[[], Cluster] | None,
    ) -> None:
        self._con, self._study, self._resources, self._warehouse = con, study, resources, warehouse
        self._connect = connect
        self._reading: Reading | None = None

    def ingest(self, notify: Callable[[str], object]) -> Ingested | None:
        """None, with nothing stored, unless the workers can read the source in parts."""
        if self._connect is None:
            return None
        try:
            reading = self._reading = read_in_parts(self._connect(), self._study, self._resources)
        except UnsplitError as why:
            notify(f"This process reads the source whole, and not the workers in parts: {why}.")
            return None
        self._files = replace(self._files, n_sources=len(reading.sources))
        for number, source in enumerate(reading.sources):
            with source.replace(self._files.file(SOURCE.table, number)).open("rb+") as stream:
                os.fsync(stream.fileno())
        with transaction(self._con):
            self._files.record(self._con)
            for name, (table, rows) in reading.tables.items():
                self._con.execute(view_of_files(table, "raw") if rows is None else table.create("raw"))
                if rows is not None:
                    insert(self._con, f"raw.{name}", rows)
        return reading.ingested

    def prepare(self) -> Prepared | None:
        """If the workers have staged the source."""
        if self._reading is None:
            return None
        create_tables(self._con, self._reading.prepared.plan)
        return self._reading.prepared

    def derive(self, prepared: Prepared) -> Derived:
        """Write the files, and put views of them in the place of the empty tables."""
        con, plan, files, ledger = self._con, prepared.plan, self._files, Ledger(prepared)
        total = len(self._reading.shards if self._reading else prepared.cuts)
        shards = self._reading.shards if self._reading else stage_shards(con, prepared, self._resources.scratch)
        with keeping_order(con):
            jobs = ((shard, plan, files, number) for number, shard in enumerate(shards))
            for done, piece in enumerate(self._each(file_shard, jobs), 1):
                ledger.add(piece)
                self._resources.progress("Deriving spells", done, total)
        files = replace(files, tables=tuple(plan.tables), n_shards=total)
        with transaction(con):
            con.execute(f"DROP TABLE IF EXISTS {STAGED}")
            replace(files, n_bytes=files.size() or 0).record(con)
            drop(con, (Name(STORED, name) for name in plan.tables))
            con.execute(";\n".join(view_of_files(table.own, STORED) for table in plan.tables.values()))
        return ledger.close()

    def inspect(self, derived: Derived) -> Iterator[Findings]:
        return self._each(inspect_shards, ((*some, derived) for some in self._groups))

    def cells(self, query: str) -> Iterator[pl.DataFrame]:
        return self._each(count_cells, ((*some, query) for some in self._groups))

    @cached_property
    def _files(self) -> FileSet:
        return FileSet(new_folder(self._warehouse))

    @cached_property
    def _groups(self) -> list[tuple[Shelf, range]]:
        shelf = Shelf.of(self._con)
        assert shelf is not None
        shards = range(shelf.files.n_shards)
        size = min(-(-len(shards) // (self._connect().width // 2 if self._connect else 1)), _SHARDS_A_QUERY)
        return [(shelf, shards[first : first + size]) for first in shards[::size]]

    def _each(self, function: Callable[..., R], jobs: Iterable[tuple[Any, ...]]) -> Iterator[R]:
        return self._connect().each(function, jobs) if self._connect else starmap(function, jobs)
