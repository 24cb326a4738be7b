"""The simulation studies as a Prefect flow, with a task for each chunk of draws."""

import time
from pathlib import Path

import polars as pl
from prefect import flow, runtime, task
from prefect.cache_policies import NO_CACHE
from prefect.utilities.annotations import quote

from sojourn.pipelines import montecarlo

_task = task(cache_policy=NO_CACHE, persist_result=False)


draw = _task(montecarlo.draw)


@_task
def publish(request: montecarlo.Experiment, tables: dict[str, pl.DataFrame], started: float) -> Path:
    return montecarlo.publish(request, tables, started, runtime.flow_run.id)


@flow(name="sojourn-montecarlo", persist_result=False)
def run_montecarlo(
    warehouse: str, studies: list[str], draws: int | None, seed: int, executor: str | None = None
) -> Path:
    """Draw the samples of each study, summarise the estimates, and publish them."""
    request, started = montecarlo.Experiment(Path(warehouse), studies, draws, seed, executor), time.time()
    results = request.drawn() if executor else (draw(quote(chunk)) for chunk in request.chunks)  # type: ignore[call-overload]
    tables = request.summarise(results, montecarlo.PROGRESS.get())
    return publish(request, tables, started)
