"""The next edition of a warehouse: take the lock, build in a private copy, and publish it or record why not."""

import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, replace
from datetime import UTC, datetime
from pathlib import Path

from sojourn.schemas.errors import PassingError, RefusalError, SojournError
from sojourn.schemas.tables.declaration import Declaration
from sojourn.warehouse.connection import open_private, open_read_only, private_file
from sojourn.warehouse.faults import explain
from sojourn.warehouse.store import folders, versions
from sojourn.warehouse.store.build import Build
from sojourn.warehouse.store.parquet import FileSet
from sojourn.warehouse.store.previous import Previous
from sojourn.warehouse.store.published import Published, copy_access
from sojourn.warehouse.store.workspace import RunRecord, Workspace, since


class Edition:
    def __init__(self, warehouse: Path, memory: int, notify: Callable[[str], object]) -> None:
        self._shown, self._memory, self._notify = warehouse, memory, notify
        self.space = Workspace(warehouse)
        self.path, self.scratch = self.space.warehouse, self.space.build / "scratch"
        # The run under way, from when it has a number until it has ended well.
        self._record: RunRecord | None = None

    @contextmanager
    def opened(self, record: RunRecord) -> Iterator[None]:
        """Holds the lock. If the block fails, the journal says how."""
        if self.path.exists() and not self.space.folder.exists():
            # Some other file is refused before a work folder is made beside it.
            with suppress(PassingError), open_read_only(self.path) as con:
                versions.version_of(con, self.path)
        waiting = f"Another run is writing {self._shown}. Waiting for it to end."
        with ExitStack() as lock:
            try:
                lock.enter_context(self.space.locked(lambda: self._notify(waiting)))
                with ExitStack() as self._closing:
                    self._begin(record)
                    yield
            except BaseException as error:
                explained = explain(error, self._shown)
                self._note_failure(explained)
                if explained is error:
                    raise
                raise explained from error

    def _begin(self, record: RunRecord) -> None:
        self._clock = time.perf_counter()
        record = replace(record, started_at=now())
        # Last of all, when this run no longer reads the old file itself.
        sweeping = self._closing.enter_context(ExitStack())
        try:
            self._published = Published(self.path)
        except SojournError:
            self._record = self.space.begin(record, self.space.last_published())
            raise
        self._closing.callback(self._published.release)
        exists = self._published.exists
        self.previous = Previous.read(self.path, self.space.untouched(), self._memory) if exists else Previous()
        self._record = self.space.begin(record, self.previous.last)
        self.run_id = self._record.run_id
        self._files = self.previous.files
        folders.sweep(self.path, self._files)
        sweeping.callback(lambda: folders.sweep(self.path, self._files))

    def copy(self, threads: int, results: Iterable[Declaration]) -> Build:
        """The private copy, open for writing."""
        self.space.make_build()
        self.scratch.mkdir()
        if self._published.exists:
            self._published.copy_to(private_file(self.space.build))
        con = self._closing.enter_context(open_private(self.space.build, self._memory, threads))
        self._build = Build(con, self._shown, self.previous, results)
        return self._build

    def publish(self, status: str, message: str | None, meta: Mapping[str, Iterable[Sequence[object]]]) -> None:
        """`meta` has this run's rows for the tables of that schema, without `run_id`."""
        unpublished = since(self.previous.last, self.space.journal())[:-1]  # the last is this run
        runs = [astuple(run) for run in (*unpublished, self._ended(status, message))]
        rows = {table: [(self.run_id, *row) for row in rows] for table, rows in meta.items()}
        self._build.record(self.run_id, {**rows, "runs": runs})
        files = FileSet.of(self._build.con)
        self._build.con.close()
        if self.previous.version < versions.CURRENT:
            self._back_up()
        if self._files:
            folders.hold(self._files.beside(self.path), self.path)
        if files:
            folders.ready(files, private_file(self.space.build), self.path)
        self._published.replace_with(private_file(self.space.build), self.space.folder)
        self._record, self._files = None, files
        self.space.mark_published(self.run_id)

    def leave_unchanged(self) -> None:
        self.space.note(self._ended("unchanged", None))
        self._record = None

    def _back_up(self) -> None:
        backup = self.path.with_name(f"{self.path.stem}.format{self.previous.version}.duckdb")
        while backup.exists():
            backup = backup.with_name(f"{backup.stem}.1.duckdb")
        draft = self.space.build / "backup"
        draft.mkdir()
        self._published.copy_to(draft / backup.name)
        for file in draft.iterdir():
            copy_access(self.path, file)
            shutil.move(file, backup.parent)
        self._notify(f"Migrating the warehouse to format {versions.CURRENT}. The old one is kept as {backup}.")

    def _ended(self, status: str, message: str | None) -> RunRecord:
        assert self._record is not None
        return replace(self._record, status=status, message=message, seconds=time.perf_counter() - self._clock)

    def _note_failure(self, error: BaseException) -> None:
        if self._record is None:
            return
        self.space.clear()  # on a full disk, this makes room for the note
        if isinstance(error, SojournError):
            record = self._ended("refused" if isinstance(error, RefusalError) else "failed", str(error))
        elif isinstance(error, Exception):
            record = self._ended("failed", f"{type(error).__name__}: {error}")
        else:
            record = self._ended("interrupted", "The run was stopped.")
        with suppress(OSError):
            self.space.note(record)


def note_refusal(warehouse: Path, record: RunRecord, why: str) -> None:
    """Journal a run that was refused before it began, if the warehouse has a journal and nobody is writing it."""
    space = Workspace(warehouse)
    if space.folder.is_dir() and not space.is_running():
        with space.locked(lambda: None):
            refused = replace(record, started_at=now(), status="refused", message=why, seconds=0.0)
            space.begin(refused, space.last_published())


def now() -> str:
    return datetime.now(UTC).replace(tzinfo=None).isoformat(" ", "milliseconds")
