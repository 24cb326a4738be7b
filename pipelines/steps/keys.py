"""The keys of a run's steps. A step whose key is as it was in the last run is not repeated."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from sojourn.pipelines.host import versions
from sojourn.schemas.errors import DataError, PassingError, RefusalError, listing
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.study.analysis import ANALYSIS
from sojourn.warehouse.readers.ingest import ingest_key, mentions_hold, source_files
from sojourn.warehouse.store.previous import Previous

# The sections that decide no derived table.
_AFTER_DERIVING = {"models", "labels", "report", "tables", "checks"}


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Hashed:
    path: Path
    # Relative to the study, so that a folder can move without a rebuild.
    label: str
    n_bytes: int
    sha256: str
    stamp: tuple[int, ...]


@dataclass(frozen=True)
class Keys:
    files: list[Hashed]
    ingest: str
    derive: str
    models: str

    @classmethod
    def of(cls, study: Study) -> Self:
        with ThreadPoolExecutor(4) as pool:
            files = list(pool.map(lambda path: _hashed(path, study.folder), source_files(study)))
        ingest = digest(versions(), [(file.label, file.sha256) for file in files], ingest_key(study))
        derive = digest(ingest, study.model_dump(exclude={"name", "schedule", "guard", *_AFTER_DERIVING}))
        own = (("tables", study.tables), ("checks", study.checks))
        queries = [
            one.query(study.folder, f"[{section}.{name}]") for section, each in own for name, one in each.items()
        ]
        return cls(files, ingest, derive, digest(derive, study.model_dump(include=_AFTER_DERIVING), queries))

    def require_unchanged(self, study: Study) -> None:
        """What was read must be what was hashed."""
        changed = [file.label for file in self.files if _stamp(file.path) != file.stamp]
        if not changed:
            try:
                changed = [path.name for path in set(source_files(study)) ^ {file.path for file in self.files}]
            except RefusalError:
                changed = ["the source"]
        if changed:
            raise PassingError(
                f"{listing(changed)} changed while it was read, so nothing was published. "
                "Run again when it has been written in full."
            )


@dataclass(frozen=True)
class Reusable:
    """Which of the last run's work still holds."""

    raw: bool = False
    derived: bool = False
    results: bool = False
    # Every model too, so that nothing need be imported to find out.
    everything: bool = False
    # The key of each step that went well. A failed model is tried again: the machine may have been at fault.
    # So is a query that reads what no step made.
    sound: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, previous: Previous, keys: Keys, study: Study) -> Self:
        last = {name: step.key for name, step in previous.steps.items()}
        raw = last.get("ingest") == keys.ingest and previous.intact("raw")
        raw = raw and mentions_hold(study, Ingested.model_validate_json(previous.steps["ingest"].output))
        derived = raw and last.get("derive") == keys.derive and previous.intact("main")
        if previous.files and previous.files.n_sources:  # the source's parts stand and fall with the derived files
            raw = derived
        if not (derived and previous.intact("results")):
            return cls(raw, derived)
        outputs = {name: json.loads(step.output) for name, step in previous.steps.items()}
        sound = {
            name: last[name] for name, output in outputs.items() if not (output.get("failed") or output.get("volatile"))
        }
        everything = last.get("plan") == keys.models and sound == last and previous.intact(ANALYSIS)
        return cls(raw, derived, True, everything, sound)

    def holds(self, step: str, key: str) -> bool:
        return self.sound.get(step) == key


def _hashed(path: Path, folder: Path) -> Hashed:
    stamp = _stamp(path)
    try:
        with path.open("rb") as file:
            sha256, n_bytes = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()
    except (FileNotFoundError, PermissionError) as error:
        raise DataError(f"{path}: cannot read the file: {error.strerror}.") from None
    label = path.relative_to(folder) if path.is_relative_to(folder) else path
    return Hashed(path, label.as_posix(), n_bytes, sha256, stamp)


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        facts = path.stat()
    except OSError:
        return ()
    return facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns
