"""A run under way: its private copy of the warehouse, and what its steps have done or kept so far."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import duckdb

from sojourn.pipelines.host import STOPPED, versions
from sojourn.pipelines.resources import DEFAULT_MEMORY, Progress, Resources, unwatched
from sojourn.pipelines.steps.keys import Keys, Reusable
from sojourn.schemas.derived import Derived
from sojourn.schemas.errors import ArgumentError, StudyError, listing
from sojourn.schemas.study import Study
from sojourn.schemas.study.analysis import ANALYSIS
from sojourn.schemas.tables.diagnostics import DIAGNOSTICS
from sojourn.schemas.tables.results import RESULTS
from sojourn.warehouse.store.edition import Edition
from sojourn.warehouse.store.objects import Name
from sojourn.warehouse.store.previous import StepRecord
from sojourn.warehouse.store.workspace import RunRecord

if TYPE_CHECKING:
    import polars as pl

    from sojourn.pipelines.steps.filed import Filed
    from sojourn.pipelines.steps.fitting import Job
    from sojourn.pipelines.steps.remote import OnCluster
    from sojourn.transforms.analysis import OwnQuery

RESULT_TABLES = (*RESULTS.values(), *DIAGNOSTICS.values())

# What a step passes on, as JSON. The run gathers `counts`, `checks`, `warnings` and `failed` from every step.
# `notes` and `cautions` are only for the log of its task.
Output = dict[str, Any]


@dataclass(frozen=True)
class Step:
    name: str
    # Shown while it works.
    label: str
    work: Callable[["Run"], Output]
    # A hash of all that decides its output. A step without one is done in every run, and is not in `meta.steps`.
    key: str | None = None
    # Whether the last run's output still holds.
    kept: bool = False
    # Its lineage: source files, and tables such as "main.spells" or models such as "models.exit".
    reads: Sequence[str | Path] = ()
    makes: Sequence[str] = ()


@dataclass(frozen=True)
class RunOptions:
    force: bool = False
    memory: int = DEFAULT_MEMORY
    executor: str | None = None
    progress: Progress = unwatched
    # Told what a user should hear even where no progress shows.
    notify: Callable[[str], object] = lambda message: None
    # Publish, however far the results have moved.
    accept: bool = False
    # Calls a step's work. The flow does so inside a task.
    perform: Callable[["Run", Step, Callable[[], Output]], object] = lambda run, step, work: work()
    flow_run: str | None = None


@dataclass(frozen=True)
class Outcome:
    """A finished run. It serves as the path of its warehouse: `Warehouse(run(study))`."""

    warehouse: Path
    run_id: int
    # Each failed model with its reason.
    failed: dict[str, str] = field(default_factory=dict)
    # The steps that were kept from the run before, and those that were not.
    reused: tuple[str, ...] = ()
    computed: tuple[str, ...] = ()

    def __fspath__(self) -> str:
        return str(self.warehouse)


def new_record(name: str, file: Path | None, text: str, flow_run: str | None = None) -> RunRecord:
    """A run as the journal will show it if it never ends."""
    why, path = "The run was killed, or its machine went down.", str(file) if file else None
    return RunRecord(0, "", None, "interrupted", why, name, path, text, json.dumps(versions()), flow_run)


class Run:
    def __init__(self, study: Study, warehouse: Path, options: RunOptions) -> None:
        self.study, self.options = study, options
        self.edition = Edition(warehouse, Resources(Path(), options.memory).duckdb_memory, options.notify)
        self.resources = Resources.within(options.memory, self.edition.scratch, options.executor, options.progress)
        self.jobs: list[Job] = []
        self.queries: list[OwnQuery] = []
        self.outputs: dict[str, Output] = {}
        self.done: dict[str, StepRecord] = {}
        # Rows for `results`: those that each step computed, and those of the last run.
        self.frames: dict[str, dict[str, pl.DataFrame]] = {}
        self.last_frames: dict[str, pl.DataFrame] = {}

    @contextmanager
    def opened(self) -> Iterator[Self]:
        """Holds the warehouse's lock, and knows what can be kept."""
        study = self.study
        with self.edition.opened(new_record(study.name, study.file, study.text, self.options.flow_run)):
            try:
                with ExitStack() as self._closing:
                    self.previous = self.edition.previous
                    if self.previous.altered:
                        names = listing(f"{name.schema}.{name.table}" for name in self.previous.altered)
                        self.options.notify(f"Rebuilding {names}, which someone changed after the last run.")
                    self.options.progress("Hashing the source", 0, 0)
                    with self.naming_the_study():
                        self.keys = Keys.of(study)
                    self.reusable = Reusable() if self.options.force else Reusable.of(self.previous, self.keys, study)
                    yield self
            except Exception as error:
                if STOPPED.is_set():
                    raise KeyboardInterrupt from error
                raise

    def copy(self) -> None:
        """Open the private copy, and drop from it what cannot be kept."""
        self.build = self.edition.copy(self.resources.threads, RESULT_TABLES)
        self.con, keep = self.build.con, self.reusable
        if not keep.everything:
            self.last_frames = self.build.read_results() if keep.results else {}
            self.build.drop(["results", *["main"] * (not keep.derived), *["raw"] * (not keep.raw)])
            self.build.drop_unlisted(ANALYSIS, self.study.tables)
            self.build.create_results()

    def do(self, step: Step) -> Output:
        """Do a step, or keep what it made in the last run."""
        if STOPPED.is_set():
            raise KeyboardInterrupt
        self.options.perform(self, step, partial(self._do, step))
        return self.outputs[step.name]

    def _do(self, step: Step) -> Output:
        if step.kept:
            output, seconds = self.previous.steps[step.name].output, 0.0
        else:
            self.options.progress(step.label, 0, 0)
            start = time.perf_counter()
            with self.naming_the_study():
                output = json.dumps(step.work(self))
            seconds = time.perf_counter() - start
        if step.key is not None:
            self.done[step.name] = StepRecord(step.key, step.kept, seconds, output)
        self.outputs[step.name] = json.loads(output)
        return self.outputs[step.name]

    @contextmanager
    def naming_the_study(self) -> Iterator[None]:
        try:
            yield
        except StudyError as error:
            if self.study.file is None or isinstance(error, ArgumentError):
                raise
            raise StudyError(f"{self.study.file.name}: {error}", key=error.key) from error

    def rows_of(self, table: str) -> int | None:
        """The rows of `schema.table` in the private copy, or None if there is no such table."""
        try:
            stored = Name(*table.split(".", 1)).stored
            return int(self.con.execute(f"SELECT count(*) FROM {stored.sql}").fetchall()[0][0])
        except duckdb.CatalogException:
            return None

    @cached_property
    def derived(self) -> Derived:
        return Derived.model_validate(self.outputs["derive"])

    @cached_property
    def remote(self) -> "OnCluster | None":
        if self.resources.executor is None:
            return None
        from sojourn.pipelines.steps.remote import OnCluster

        return OnCluster(self.con, self.study, self.resources, self._closing)

    @cached_property
    def filed(self) -> "Filed | None":
        if self.study.storage.tables != "parquet":
            return None
        from sojourn.pipelines.steps.filed import Filed

        remote = self.remote
        return Filed(
            self.con, self.study, self.resources, self.edition.path, (lambda: remote.cluster) if remote else None
        )

    @property
    def failed(self) -> dict[str, str]:
        """Each failed model with its reason."""
        return {model: why for output in self.outputs.values() for model, why in output.get("failed", {}).items()}

    @property
    def warnings(self) -> list[tuple[str, str]]:
        return [(step, text) for step, output in self.outputs.items() for text in output.get("warnings", ())]

    @property
    def counts(self) -> list[tuple[str, str, str, int]]:
        counts = (count for output in self.outputs.values() for count in output.get("counts", ()))
        return list(dict.fromkeys((count["step"], count["unit"], count["outcome"], count["n"]) for count in counts))

    def meta(self) -> dict[str, Sequence[Sequence[object]]]:
        """This run's rows for the tables in `meta`, without `run_id`."""
        read = zip(self.keys.files, self.outputs["ingest"]["read"], strict=True)
        checks = (check for output in self.outputs.values() for check in output.get("checks", ()))
        return {
            "sources": [(file.label, *facts, file.n_bytes, file.sha256) for file, facts in read],
            "checks": list({(check["table"], check["name"]): tuple(check.values()) for check in checks}.values()),
            "accounting": self.counts,
            "warnings": self.warnings,
            "steps": [(name, *step) for name, step in self.done.items()],
        }

    def outcome(self) -> Outcome:
        reused = tuple(name for name, step in self.done.items() if step.reused)
        computed = tuple(name for name in self.done if name not in reused)
        return Outcome(self.edition.path, self.edition.run_id, self.failed, reused, computed)
