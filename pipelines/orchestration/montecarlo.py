"""The simulation studies as a Prefect flow, with a task for each chunk of draws."""

import time
from contextvars import ContextVar
from pathlib import Path

import polars as pl
from prefect import flow, runtime, task
from prefect.cache_policies import NO_CACHE
from prefect.task_runners import ThreadPoolTaskRunner
from prefect.utilities.annotations import quote

from sojourn.models.montecarlo.study import Chunk
from sojourn.pipelines import montecarlo
from sojourn.pipelines.resources import Progress, unwatched

PROGRESS: ContextVar[Progress] = ContextVar("progress", default=unwatched)

_task = task(cache_policy=NO_CACHE, persist_result=False)


@_task
def draw(chunk: Chunk) -> pl.DataFrame:
    return chunk.run()


@_task
def publish(request: montecarlo.Request, tables: dict[str, pl.DataFrame], started: float) -> Path:
    return montecarlo.publish(request, tables, started, runtime.flow_run.id)


# Small fits hold the interpreter's lock, so more threads gain nothing. `with_options(task_runner=...)` spreads them.
@flow(name="sojourn-montecarlo", persist_result=False, task_runner=ThreadPoolTaskRunner(max_workers=1))
def run_montecarlo(warehouse: str, studies: list[str], draws: int | None, seed: int) -> Path:
    """Draw the samples of each study, summarise the estimates, and publish them."""
    request, started = montecarlo.Request(Path(warehouse), studies, draws, seed), time.time()
    futures = [draw.submit(quote(chunk)) for chunk in request.chunks]  # type: ignore[call-overload]
    tables = request.summarise((future.result() for future in futures), PROGRESS.get())
    return publish(request, tables, started)
