"""The steps of a run that go to the cluster."""

from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial

import duckdb
import polars as pl

from sojourn.pipelines.cluster.connection import Cluster, connect
from sojourn.pipelines.cluster.files import derive_on
from sojourn.pipelines.cluster.shards import RemoteTable
from sojourn.pipelines.resources import Resources
from sojourn.pipelines.steps.derive import Derived, Prepared, store
from sojourn.pipelines.steps.fitting import Job, fit_job
from sojourn.schemas.outline import Outline
from sojourn.schemas.study import Study

Frames = dict[str, pl.DataFrame]


class OnCluster:
    """Connects when first needed. `closing` ends the connection, and sees any error of the run."""

    def __init__(self, con: duckdb.DuckDBPyConnection, study: Study, resources: Resources, closing: ExitStack) -> None:
        self._con, self._study, self._resources, self._closing = con, study, resources, closing
        self._started: dict[str, Future[Frames]] = {}

    def derive(self, prepared: Prepared) -> Derived:
        return store(self._con, prepared, derive_on(self.cluster, self._con, prepared), self._resources)

    def start(self, jobs: Iterable[Job], outline: Outline) -> None:
        """Begin fits that need no other, so that several models keep the workers busy at once."""
        for job in jobs:
            self._started[job.name] = self._threads.submit(self._fit, job, outline, None, self._con.cursor())

    def fit(self, job: Job, outline: Outline, earlier: pl.DataFrame | None) -> Frames:
        if job.name in self._started:
            return self._started.pop(job.name).result()
        return self._fit(job, outline, earlier, self._con.cursor())

    def _fit(self, job: Job, outline: Outline, earlier: pl.DataFrame | None, con: duckdb.DuckDBPyConnection) -> Frames:
        with con:
            table = partial(RemoteTable, self.cluster, con, self._resources.batch_rows)
            return fit_job(con, self._study, outline, job, self._resources, earlier, table)

    @cached_property
    def cluster(self) -> Cluster:
        self._resources.progress("Connecting to Dask", 0, 0)
        return self._closing.enter_context(connect(self._resources))

    @cached_property
    def _threads(self) -> ThreadPoolExecutor:
        # If the run fails, the client is closed first, so that fits still under way end at once.
        threads = self._closing.enter_context(ThreadPoolExecutor(min(self.cluster.width, 4)))
        self._closing.callback(threads.shutdown, wait=False, cancel_futures=True)
        self._closing.callback(self.cluster.client.close)
        return threads
