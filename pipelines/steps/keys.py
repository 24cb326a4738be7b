"""The keys of a run's steps. A step whose key is as it was in the last run is not repeated."""

import hashlib
import json
import platform
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Self

from sojourn.schemas.errors import DataError, PassingError, RefusalError, listing
from sojourn.schemas.study import Study
from sojourn.warehouse.readers.ingest import ingest_key, source_files

_PARTS = ("schemas", "transforms", "models", "warehouse", "pipelines")
_LIBRARIES = ("duckdb", "polars", "pyarrow", "numpy", "scipy", "pandas", "formulaic", "pyreadstat", "python-calamine")


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


@cache
def versions() -> dict[str, str]:
    """What computes: Sojourn, with a hash of its installed source, and the libraries under it."""
    code = hashlib.sha256()
    for part in _PARTS:
        spec = find_spec(f"sojourn.{part}")
        assert spec is not None and spec.origin is not None
        folder = Path(spec.origin).parent
        for file in sorted(file for file in folder.rglob("*") if file.suffix in (".py", ".sql")):
            code.update(f"{part}/{file.relative_to(folder).as_posix()}\0".encode() + file.read_bytes())
    return {
        "sojourn": metadata.version("sojourn"),
        "code": code.hexdigest()[:16],
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _LIBRARIES},
    }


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
        derive = digest(ingest, study.model_dump(exclude={"name", "models", "schedule"}))
        return cls(files, ingest, derive, digest(derive, study.models))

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
