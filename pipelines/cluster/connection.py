"""A connection to a Dask cluster whose workers can do this run's work."""

import logging
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit
from uuid import uuid4

from sojourn.pipelines.host import environment, versions
from sojourn.pipelines.resources import LOCAL_CLUSTER, Resources
from sojourn.schemas.errors import ArgumentError, PassingError, listing

R = TypeVar("R")

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 120


@dataclass(frozen=True)
class Cluster:
    client: Any
    address: str
    # Seen by every worker under the same path.
    folder: Path

    @property
    def width(self) -> int:
        """How many jobs keep every worker busy."""
        return 2 * max(sum(self.client.nthreads().values()), 1)

    def each(self, function: Callable[..., R], jobs: Iterable[tuple[Any, ...]]) -> Iterator[R]:
        """`function` of each job's arguments, in order. Inside a flow, each is a Prefect task."""
        with ExitStack() as stack:
            client, work = self.client, function
            if _workers_can_report(self.address):
                from prefect import task
                from prefect.cache_policies import NO_CACHE
                from prefect_dask.client import PrefectDaskClient

                reporting = PrefectDaskClient(self.address, set_as_default=False, security=client.security)  # type: ignore[no-untyped-call]
                client = stack.enter_context(reporting)
                work = task(cache_policy=NO_CACHE, persist_result=False, retries=0)(function)
            running: deque[Any] = deque()
            width = self.width
            for arguments in jobs:
                running.append(client.submit(work, *arguments, pure=False))
                if len(running) > width:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()


@contextmanager
def connect(resources: Resources, *, shared: bool = True) -> Iterator[Cluster]:
    """With `shared`, the workers must see the scratch folder."""
    try:
        import distributed
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise ArgumentError("--executor needs Dask. Install Sojourn with its `dask` extra.") from None
    address, folder = str(resources.executor), resources.scratch / "shards"
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        security = None
        if address == LOCAL_CLUSTER:
            local = stack.enter_context(_local_cluster(resources))
            address, security = local.scheduler_address, local.security
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security)  # type: ignore[no-untyped-call]
            stack.enter_context(client).wait_for_workers(1, timeout=_WORKER_SECONDS)
        except OSError:
            raise PassingError(f"No Dask scheduler with a worker answers at {address}.") from None
        _check_workers(client, folder, shared)
        try:
            yield Cluster(client, address, folder)
        except (distributed.KilledWorker, CommClosedError, distributed.CancelledError) as error:
            raise PassingError(f"The Dask cluster at {address} could not finish the work: {error}") from error


@contextmanager
def _local_cluster(resources: Resources) -> Iterator[Any]:
    """By default any user of the machine could run code on it, and read its logs and tasks over HTTP."""
    import dask
    import distributed

    closed: dict[str, list[str]] = {f"distributed.{node}.http.routes": [] for node in ("scheduler", "worker")}
    # Dask sets its workers' variables in this process, and leaves them.
    for_workers = (*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED", "__DASK_PARENT_PID")
    with (
        dask.config.set(closed),
        environment({}, *for_workers),
        distributed.LocalCluster(  # type: ignore[no-untyped-call]
            n_workers=resources.threads,
            threads_per_worker=1,
            memory_limit=resources.memory,
            host="127.0.0.1",
            security=True,  # TLS, with a key made for this cluster that both ends must hold
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(resources.scratch),
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


def _check_workers(client: Any, folder: Path, shared: bool) -> None:
    token = folder / uuid4().hex
    token.touch()

    def report(path: str) -> tuple[str | None, bool]:
        try:
            from sojourn.pipelines.host import versions
        except ImportError:
            return None, False
        return versions()["code"], Path(path).exists()

    found = client.run(report, str(token), on_error="ignore")
    if other := [worker for worker, (version, _) in found.items() if version != versions()["code"]]:
        raise ArgumentError(f"--executor: install this same version of Sojourn on the workers {listing(other)}.")
    if blind := [worker for worker, (_, sees) in found.items() if shared and not sees]:
        raise ArgumentError(
            f"--executor: the workers {listing(blind)} cannot see {folder}. Put --warehouse on storage that every "
            "worker mounts at the same path."
        )


def _workers_can_report(address: str) -> bool:
    """Whether a flow is running whose Prefect server the workers can reach. Sojourn's own listens on loopback."""
    if "prefect" not in sys.modules:
        return False
    from prefect.context import FlowRunContext
    from prefect.settings import get_current_settings

    def on_loopback(url: str) -> bool:
        return urlsplit(url).hostname in ("127.0.0.1", "localhost", "::1")

    api = get_current_settings().api.url
    return FlowRunContext.get() is not None and api is not None and (on_loopback(address) or not on_loopback(api))
