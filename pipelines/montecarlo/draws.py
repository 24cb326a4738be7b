"""The simulation studies' chunks of draws, and their tables in a warehouse."""

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from operator import call
from pathlib import Path
from typing import Any

import polars as pl

from sojourn.models.simulation.montecarlo.study import Chunk, Simulation
from sojourn.pipelines.resources import DEFAULT_MEMORY, Progress, Resources, unwatched
from sojourn.pipelines.steps.state import RESULT_TABLES, new_record
from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.tables.montecarlo import MONTECARLO
from sojourn.warehouse.store.edition import Edition
from sojourn.warehouse.store.objects import Name
from sojourn.warehouse.store.previous import Previous

# Each is a module of `models.simulation.montecarlo`.
STUDIES = ("rates", "truncation")
DEFAULT_SEED = 1979


@dataclass(frozen=True)
class Experiment:
    warehouse: Path
    studies: Sequence[str] = STUDIES
    # For each design; None takes each study's own number.
    draws: int | None = None
    seed: int = DEFAULT_SEED
    # As for a study's run. It changes no figure.
    executor: str | None = None

    def __post_init__(self) -> None:
        for name in self.studies:
            if name not in STUDIES:
                raise StudyError(f"there is no simulation study {name!r}. {nearest(name, STUDIES)}")
        if self.draws is not None and self.draws < 2:
            raise StudyError(f"--draws must be at least 2, for a variance, not {self.draws}.")
        if not 0 <= self.seed < 2**63:
            raise StudyError(f"--seed must be a whole number from 0 to 2^63 - 1, not {self.seed}.")

    @property
    def simulations(self) -> list[Simulation]:
        names = dict.fromkeys(self.studies)
        return [import_module(f"sojourn.models.simulation.montecarlo.{name}").SIMULATION for name in names]

    @property
    def chunks(self) -> list[Chunk]:
        return [chunk for simulation in self.simulations for chunk in simulation.chunks(self.seed, self.draws)]

    def drawn(self, perform: Callable[..., Any]) -> Iterator[pl.DataFrame]:
        """The result of each of `chunks`, from this process or from the executor's workers."""
        if self.executor is None:
            yield from (perform(draw, chunk) for chunk in self.chunks)
            return
        from sojourn.pipelines.cluster.connection import connect

        with (
            tempfile.TemporaryDirectory(prefix="sojourn-") as folder,
            connect(Resources(Path(folder), executor=self.executor), shared=False) as cluster,
        ):
            yield from cluster.each(draw, ((chunk,) for chunk in self.chunks))

    def summarise(self, results: Iterable[pl.DataFrame], progress: Progress = unwatched) -> dict[str, pl.DataFrame]:
        """Each study's table, from the results of `chunks` in order."""
        chunks = self.chunks
        parts: dict[str, list[pl.DataFrame]] = {}
        for done, (chunk, result) in enumerate(zip(chunks, results, strict=True), 1):
            parts.setdefault(chunk.simulation.name, []).append(result)
            progress(f"Simulating {chunk.simulation.name}", done, len(chunks))
        return {study.table.name: study.summary(parts[study.name], self.seed) for study in self.simulations}


def draw(chunk: Chunk) -> pl.DataFrame:
    return chunk.run()


def simulate(
    request: Experiment, progress: Progress, perform: Callable[..., Any] = call, flow_run: str | None = None
) -> Path:
    """`perform` calls a function with its arguments. The flow does so inside a task."""
    if request.warehouse.exists():
        previous = Previous.read(request.warehouse, True, DEFAULT_MEMORY)
        if not any(Name("results", name) in previous.tables for name in MONTECARLO):
            raise StudyError(
                f"{request.warehouse}: this warehouse holds a study's results. Name another with --warehouse."
            )
    settings = json.dumps({"studies": list(request.studies), "draws": request.draws, "seed": request.seed})
    edition = Edition(request.warehouse, DEFAULT_MEMORY, lambda message: progress(message, 0, 0))
    with edition.opened(new_record("montecarlo", None, settings, flow_run)):
        perform(publish, edition, request.summarise(request.drawn(perform), progress))
    return request.warehouse


def publish(edition: Edition, tables: dict[str, pl.DataFrame]) -> None:
    """Replace these tables. The other study's table and an analyst's own stay, and `history` keeps every run."""
    build = edition.copy(1, [*RESULT_TABLES, *MONTECARLO.values()])
    intact = edition.previous.tables.keys() - set(edition.previous.altered)
    kept = {name: build.con.sql(f"FROM results.{name}").pl() for name in MONTECARLO if Name("results", name) in intact}
    build.drop(["results"])
    build.create_results()
    for name, rows in (kept | tables).items():
        build.add_results(name, rows)
    edition.publish("ok", None, {})
