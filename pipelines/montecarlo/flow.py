"""The simulation studies as a Prefect flow, with a task for each chunk of draws."""

from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ClassVar

from prefect import flow, runtime, task
from prefect.cache_policies import NO_CACHE
from prefect.utilities.annotations import quote

from sojourn.pipelines.montecarlo.draws import Experiment, simulate
from sojourn.pipelines.resources import Progress, unwatched


class Watcher:
    """A flow's parameters must be plain values, and Dask sends workers the globals that it uses, a class by name."""

    progress: ClassVar[ContextVar[Progress]] = ContextVar("progress", default=unwatched)


def _in_a_task(function: Callable[..., Any], *arguments: Any) -> Any:
    return task(cache_policy=NO_CACHE, persist_result=False, retries=0)(function)(*map(quote, arguments))


@flow(name="sojourn-montecarlo", persist_result=False, retries=0)
def run_montecarlo(
    warehouse: str, studies: list[str], draws: int | None, seed: int, executor: str | None = None
) -> Path:
    """Draw the samples of each study, summarise the estimates, and publish them."""
    request = Experiment(Path(warehouse), studies, draws, seed, executor)
    return simulate(request, Watcher.progress.get(), _in_a_task, runtime.flow_run.id)


def call_flow(request: Experiment, progress: Progress) -> Path:
    token = Watcher.progress.set(progress)
    try:
        return run_montecarlo(
            str(request.warehouse), list(request.studies), request.draws, request.seed, request.executor
        )
    finally:
        Watcher.progress.reset(token)
