"""One run of a study: take the warehouse's lock, build in a private copy, and publish it or record why not."""

import json
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from sojourn.pipelines.faults import explain
from sojourn.pipelines.resources import DEFAULT_MEMORY, Progress, Resources, unwatched
from sojourn.pipelines.steps.keys import Keys, versions
from sojourn.pipelines.steps.preload import checking_models
from sojourn.pipelines.steps.steps import RESULT_TABLES, Reusable, Steps
from sojourn.schemas.errors import PassingError, RefusalError, SojournError, StudyError, listing
from sojourn.schemas.study import Study
from sojourn.warehouse.connection import open_private, open_read_only, private_file
from sojourn.warehouse.reading import study_name
from sojourn.warehouse.store import versions as formats
from sojourn.warehouse.store.build import Build
from sojourn.warehouse.store.previous import Previous
from sojourn.warehouse.store.published import Published
from sojourn.warehouse.store.workspace import RunRecord, Workspace, since

# Above this size, a warehouse that is up to date is not copied just to add a row to meta.runs.
LARGE_WAREHOUSE = 200 * 10**6


@dataclass(frozen=True)
class Options:
    force: bool = False
    memory: int = DEFAULT_MEMORY
    executor: str | None = None
    progress: Progress = unwatched
    # Told what a user should hear even where no progress shows.
    notify: Callable[[str], object] = lambda message: None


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


class Run:
    """Entered, it holds the lock and the private copy. `steps` is None if there is nothing to do or to write."""

    steps: Steps | None

    def __init__(self, study: Study, warehouse: Path, options: Options) -> None:
        self.study, self._options, self._shown = study, options, warehouse
        self.flow_run: str | None = None
        self._space = Workspace(warehouse)
        self.warehouse = self._space.warehouse
        self._resources = Resources.within(
            options.memory, self._space.build / "scratch", options.executor, options.progress
        )
        self._record: RunRecord | None = None

    @contextmanager
    def opened(self) -> Iterator["Run"]:
        if self.warehouse.exists() and not self._space.folder.exists():
            # Some other file is refused before a work folder is made beside it.
            with suppress(PassingError), open_read_only(self.warehouse) as con:
                formats.version_of(con, self.warehouse)
        waiting = f"Another run is writing {self._shown}. Waiting for it to end."
        with ExitStack() as lock:
            try:
                lock.enter_context(self._space.locked(lambda: self._options.notify(waiting)))
                with ExitStack() as stack:
                    self._open(stack)
                    yield self
            except BaseException as error:
                explained = explain(error, self._shown)
                if isinstance(explained, StudyError) and str(explained).startswith("[") and self.study.file:
                    explained = StudyError(f"{self.study.file.name}: {explained}")  # it begins with a key
                self._note_failure(explained)
                if explained is error:
                    raise
                raise explained from error

    def _open(self, stack: ExitStack) -> None:
        self._clock = time.perf_counter()
        begun = new_record(self.study.name, self.study.file, self.study.text)
        try:
            self._published = Published(self.warehouse)
        except SojournError:
            self._record = self._space.begin(begun, self._space.last_published())
            raise
        stack.callback(self._published.release)
        self._previous = previous = self._read_previous()
        self._record = self._space.begin(begun, previous.last)
        if previous.altered:
            names = listing(f"{name.schema}.{name.table}" for name in previous.altered)
            self._options.notify(f"Rebuilding {names}, which someone changed after the last run.")
        self._options.progress("Hashing the source", 0, 0)
        keys = Keys.of(self.study)
        reusable = Reusable() if self._options.force else Reusable.of(previous, keys)
        if reusable.everything and self.warehouse.stat().st_size > LARGE_WAREHOUSE:
            self.steps = None
            return
        checking = stack.enter_context(ExitStack())
        if not reusable.everything:
            checking.enter_context(checking_models(self.study, () if reusable.raw else keys.files))
        self._resources.scratch.mkdir(parents=True)
        if self._published.exists:
            self._published.copy_to(private_file(self._space.build))
        con = stack.enter_context(
            open_private(self._space.build, self._resources.duckdb_memory, self._resources.threads)
        )
        self._build = Build(con, self._shown, previous, RESULT_TABLES)
        self.steps = Steps(self.study, keys, previous, reusable, self._build, self._resources, checking.close, stack)

    def _read_previous(self) -> Previous:
        if not self._published.exists:
            return Previous()
        return Previous.read(self.warehouse, self._space.untouched(), self._resources.duckdb_memory)

    def _back_up(self) -> None:
        name = f"{self.warehouse.stem}.format{self._previous.version}.duckdb"
        backup, draft = self.warehouse.with_name(name), self._space.build / "backup"
        while backup.exists():
            backup = backup.with_name(f"{backup.stem}.1.duckdb")
        draft.mkdir()
        self._published.copy_to(draft / backup.name)
        for file in draft.iterdir():
            shutil.move(file, backup.parent)
        self._options.notify(f"Migrating the warehouse to format {formats.CURRENT}. The old one is kept as {backup}.")

    def publish(self) -> Outcome:
        assert self._record is not None
        if self.steps is None:
            record = self._ended("unchanged", None)
            self._space.note(record)
            self._record = None
            return Outcome(self.warehouse, record.run_id, reused=tuple(self._previous.steps))
        self._options.progress("Publishing", 0, 0)
        self.steps.store_results()
        failed = self.steps.failed
        record = self._ended("partial", f"Failed: {listing(failed)}") if failed else self._ended("ok", None)
        unpublished = since(self._previous.last, self._space.journal())[:-1]  # the last is this run
        meta = {table: [(record.run_id, *row) for row in rows] for table, rows in self.steps.meta().items()}
        self._build.record(record.run_id, {**meta, "runs": [astuple(run) for run in (*unpublished, record)]})
        self._build.con.close()
        if self._previous.version < formats.CURRENT:
            self._back_up()
        self._published.replace_with(private_file(self._space.build), self._space.folder)
        self._record = None
        self._space.mark_published(record.run_id)
        reused = tuple(name for name, step in self.steps.done.items() if step.reused)
        computed = tuple(name for name in self.steps.done if name not in reused)
        return Outcome(self.warehouse, record.run_id, failed, reused, computed)

    def _ended(self, status: str, message: str | None) -> RunRecord:
        assert self._record is not None
        seconds = time.perf_counter() - self._clock
        return replace(self._record, status=status, message=message, seconds=seconds, flow_run=self.flow_run)

    def _note_failure(self, error: BaseException) -> None:
        if self._record is None:
            return
        self._space.clear()  # on a full disk, this makes room for the note
        if isinstance(error, SojournError):
            record = self._ended("refused" if isinstance(error, RefusalError) else "failed", str(error))
        elif isinstance(error, Exception):
            record = self._ended("failed", f"{type(error).__name__}: {error}")
        else:
            record = self._ended("interrupted", "The run was stopped.")
        with suppress(OSError):
            self._space.note(record)


def new_record(name: str, file: Path | None, text: str) -> RunRecord:
    started = datetime.now(UTC).replace(tzinfo=None).isoformat(" ", "milliseconds")
    why = "The run was killed, or its machine went down."
    return RunRecord(
        0, started, None, "interrupted", why, name, str(file) if file else None, text, json.dumps(versions())
    )


def load(study: Study | str | Path, warehouse: str | Path | None) -> tuple[Study, Path]:
    """The study and the path of its warehouse. A study that does not load counts as a refused run of that warehouse."""
    if not isinstance(study, Study):
        file = Path(study)
        try:
            study = Study.load(file)
        except StudyError as error:
            with suppress(OSError, SojournError):
                _note_bad_study(file.absolute(), warehouse, error)
            raise
    return study, study.default_warehouse if warehouse is None else Path(warehouse).expanduser()


def _note_bad_study(file: Path, warehouse: str | Path | None, error: StudyError) -> None:
    text = file.read_bytes()[: 10**6].decode(errors="replace")
    name = study_name(file)
    space = Workspace(Path(warehouse or file.with_name(f"{name}.duckdb")))
    if space.folder.is_dir() and not space.is_running():
        with space.locked(lambda: None):
            record = replace(new_record(name, file, text), status="refused", message=str(error), seconds=0.0)
            space.begin(record, space.last_published())


def run_direct(study: Study, warehouse: Path, options: Options) -> Outcome:
    with Run(study, warehouse, options).opened() as run:
        if run.steps is not None:
            for model in _up_to_fitting(run.steps):
                run.steps.fit(model)
        return run.publish()


def check(study: Study, options: Options) -> Steps:
    """Everything short of fitting, in a temporary folder that is then removed."""
    with (
        tempfile.TemporaryDirectory(prefix="sojourn-") as folder,
        Run(study, Path(folder, "check.duckdb"), options).opened() as run,
    ):
        assert run.steps is not None
        _up_to_fitting(run.steps)
        return run.steps


def _up_to_fitting(steps: Steps) -> list[str]:
    steps.ingest()
    steps.derive()
    steps.validate()
    steps.diagnose()
    return steps.plan()
