"""The simulation studies: their chunks of draws, run directly or as a flow, and published in a warehouse."""

import json
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import astuple, dataclass, replace
from importlib import import_module
from pathlib import Path

import polars as pl

from sojourn.models.simulation.montecarlo.study import Chunk, Simulation
from sojourn.pipelines.faults import explain
from sojourn.pipelines.resources import DEFAULT_MEMORY, Progress, Resources, unwatched
from sojourn.pipelines.steps.runner import new_record
from sojourn.pipelines.steps.steps import RESULT_TABLES
from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.tables.montecarlo import MONTECARLO
from sojourn.warehouse.connection import foreign, open_private, private_file
from sojourn.warehouse.store.build import Build
from sojourn.warehouse.store.previous import Name, Previous
from sojourn.warehouse.store.published import Published
from sojourn.warehouse.store.workspace import Workspace

# Each is a module of `models.montecarlo`.
STUDIES = ("rates", "truncation")
DEFAULT_SEED = 1979
# For the flow, whose parameters must be plain values.
PROGRESS: ContextVar[Progress] = ContextVar("progress", default=unwatched)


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

    def drawn(self) -> Iterator[pl.DataFrame]:
        """The result of each of `chunks`, from this process or from the executor's workers."""
        if self.executor is None:
            yield from map(draw, self.chunks)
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


def montecarlo(request: Experiment, direct: bool = False, progress: Progress = unwatched) -> Path:
    """Run the studies and publish them, as `sojourn montecarlo` does. Returns the warehouse."""
    # A warehouse that cannot be written is refused before the draws, not after.
    with _opened(request.warehouse):
        pass
    if direct:
        started = time.time()
        return publish(request, request.summarise(request.drawn(), progress), started)
    from sojourn.pipelines.flows.session import prefect_session

    with prefect_session() as session:
        progress("Starting Prefect", 0, 0)
        from sojourn.pipelines.montecarlo import flow as flow

        session.connect()
        token = PROGRESS.set(progress)
        try:
            return flow.run_montecarlo(
                str(request.warehouse), list(request.studies), request.draws, request.seed, request.executor
            )
        finally:
            PROGRESS.reset(token)


def publish(request: Experiment, tables: dict[str, pl.DataFrame], started: float, flow_run: str | None = None) -> Path:
    """Replace these tables. The other study's table and an analyst's own stay, and `history` keeps every run."""
    with _opened(request.warehouse) as (space, published, previous):
        space.build.mkdir(parents=True)
        if published.exists:
            published.copy_to(private_file(space.build))
        with open_private(space.build, DEFAULT_MEMORY, 1) as con:
            build = Build(con, request.warehouse, previous, [*RESULT_TABLES, *MONTECARLO.values()])
            intact = previous.tables.keys() - set(previous.altered)
            kept = {
                name: con.sql(f"FROM results.{name}").pl() for name in MONTECARLO if Name("results", name) in intact
            }
            build.drop(["results"])
            build.create_results()
            for name, rows in (kept | tables).items():
                build.add_results(name, rows)
            settings = json.dumps({"studies": list(request.studies), "draws": request.draws, "seed": request.seed})
            record = new_record("montecarlo", None, settings)
            record = replace(
                record,
                run_id=previous.last.run_id + 1,
                started_at=time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(started)),
                seconds=time.time() - started,
                status="ok",
                message=None,
                flow_run=flow_run,
            )
            build.record(record.run_id, {"runs": [astuple(record)]})
        published.replace_with(private_file(space.build), space.folder)
        space.mark_published(record.run_id)
    return request.warehouse


@contextmanager
def _opened(warehouse: Path) -> Iterator[tuple[Workspace, Published, Previous]]:
    space = Workspace(warehouse)
    if space.warehouse.is_dir():
        raise foreign(warehouse)
    try:
        with space.locked(lambda: None), ExitStack() as stack:
            published = Published(space.warehouse)
            stack.callback(published.release)
            previous = (
                Previous.read(space.warehouse, space.untouched(), DEFAULT_MEMORY) if published.exists else Previous()
            )
            if published.exists and not any(Name("results", name) in previous.tables for name in MONTECARLO):
                raise StudyError(f"{warehouse}: this warehouse holds a study's results. Name another with --warehouse.")
            yield space, published, previous
    except Exception as error:
        if (explained := explain(error, warehouse)) is error:
            raise
        raise explained from error
