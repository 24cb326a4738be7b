"""The hidden folder beside a warehouse: the lock of its runs, their scratch files and their journal."""

import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from filelock import FileLock, Timeout

from sojourn.schemas.errors import StudyError
from sojourn.warehouse.faults import NO_ROOM
from sojourn.warehouse.store.previous import LastRun
from sojourn.warehouse.store.published import copy_access, settle_logs, stamp


@dataclass(frozen=True)
class RunRecord:
    """A row of `meta.runs`."""

    run_id: int
    started_at: str
    seconds: float | None
    status: str
    message: str | None
    study: str
    study_file: str | None
    study_text: str
    versions: str | None
    flow_run: str | None = None


def since(last: LastRun, journal: list[RunRecord]) -> list[RunRecord]:
    """The journal's runs that `meta.runs` lacks. One that could not open the warehouse had to guess its number."""
    records: list[RunRecord] = []
    for record in journal:
        if record.run_id > last.run_id or record.started_at > last.started_at:
            before = records[-1].run_id if records else last.run_id
            records.append(replace(record, run_id=max(record.run_id, before + 1)))
    return records


class Workspace:
    def __init__(self, warehouse: Path) -> None:
        self.warehouse = warehouse.resolve()
        self.folder = self.warehouse.with_name(f".{self.warehouse.name}.work")
        self.build = self.folder / "build"
        self._journal = self.folder / "journal"
        self._stamp = self.folder / "stamp"

    @contextmanager
    def locked(self, on_wait: Callable[[], object]) -> Iterator[None]:
        """One run of a warehouse at a time. Whatever a killed run left is cleared first."""
        lock = FileLock(self.folder / "lock", thread_local=False)
        try:
            self._journal.mkdir(parents=True, exist_ok=True)
            self._restrict(self.folder, self._journal)
            try:
                lock.acquire(timeout=0.2)
            except Timeout:
                on_wait()
                lock.acquire()
        except OSError as error:
            if error.errno in NO_ROOM:
                raise
            raise StudyError(
                f"{self.warehouse}: cannot write in this folder: {error.strerror}. Name another with --warehouse."
            ) from None
        try:
            settle_logs(self.warehouse, self.folder)
            self.clear()
            yield
        finally:
            self.clear()
            lock.release()

    def make_build(self) -> None:
        self.build.mkdir(mode=0o700 if self.warehouse.exists() else 0o777)
        self._restrict(self.build)

    def _restrict(self, *paths: Path) -> None:
        """Nothing here is more open than the warehouse. Before there is one, the umask decides for both."""
        for path in paths if self.warehouse.is_file() else ():
            copy_access(self.warehouse, path)

    def clear(self) -> None:
        shutil.rmtree(self.build, ignore_errors=True)

    def is_running(self) -> bool:
        try:
            with FileLock(self.folder / "lock", timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # a reader who may not write here cannot tell
            return False

    def journal(self) -> list[RunRecord]:
        """The runs that have published nothing. The next run to publish takes them into `meta.runs`."""
        records = []
        for file in self._journal.glob("*.json"):
            with suppress(OSError, ValueError, TypeError):  # taken in meanwhile, or cut short by a power failure
                records.append(RunRecord(**json.loads(file.read_text(encoding="utf-8"))))
        return sorted(records, key=lambda record: record.run_id)

    def begin(self, record: RunRecord, last: LastRun) -> RunRecord:
        """Number a run, and note it as it will stand if it is killed."""
        earlier = since(last, self.journal())
        record = replace(record, run_id=(earlier[-1].run_id if earlier else last.run_id) + 1)
        self.note(record)
        return record

    def note(self, record: RunRecord) -> None:
        draft = self._journal / "draft"
        draft.write_text(json.dumps(asdict(record)), encoding="utf-8")
        self._restrict(draft)  # a refusal may name a person
        draft.replace(self._journal / f"{record.run_id}.json")

    def mark_published(self, run_id: int) -> None:
        with suppress(OSError):  # the run is done, and the next one manages without
            self._stamp.write_text(f"{run_id}\n{stamp(self.warehouse)}", encoding="utf-8")
            for file in self._journal.iterdir():
                file.unlink()

    def last_published(self) -> LastRun:
        """The number of the last run published, for when the warehouse cannot be asked."""
        number = self._marks()[0]
        return LastRun(int(number) if number.isdigit() else 0)

    def untouched(self) -> bool:
        """Whether the warehouse is just as the last run left it."""
        return self._marks()[-1] == stamp(self.warehouse)

    def _marks(self) -> list[str]:
        try:
            return self._stamp.read_text(encoding="utf-8").split("\n")
        except OSError:
            return [""]
