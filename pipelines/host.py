"""The process that Sojourn runs in: what is installed there, its environment, and whether it was told to stop."""

import hashlib
import os
import platform
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_PARTS = ("schemas", "transforms", "models", "warehouse", "pipelines")
_LIBRARIES = ("duckdb", "polars", "pyarrow", "numpy", "scipy", "pandas", "formulaic", "pyreadstat", "python-calamine")

# Set by the command's signal handler. A library may swallow its KeyboardInterrupt, or turn it into another error.
STOPPED = threading.Event()


@cache
def versions() -> dict[str, str]:
    """What computes: Sojourn, with a hash of its installed source, and the libraries under it."""
    from importlib import metadata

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


def prefect_home() -> Path:
    """Where Sojourn keeps Prefect's records, apart from the user's own Prefect profile."""
    if named := os.environ.get("SOJOURN_HOME"):
        return Path(named).absolute() / "prefect"
    state = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".local" / "state"
    return Path(state, "sojourn", "prefect")


def users_prefect_home() -> Path:
    return Path(os.environ.get("PREFECT_HOME") or "~/.prefect").expanduser()


@contextmanager
def environment(values: Mapping[str, str], *others: str) -> Iterator[None]:
    """For a library that can be told something in no other way. Afterwards these and the `others` are as before."""
    before = {name: os.environ.get(name) for name in (*values, *others)}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
