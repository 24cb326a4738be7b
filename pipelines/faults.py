"""Faults of the machine, which surface as a different exception in each library, put into plain words."""

import re
import threading
from collections.abc import Iterator
from pathlib import Path

from sojourn.schemas.errors import PassingError, SojournError

_DISK_FULL = re.compile(r"no space left|quota exceeded|file too large|not enough space|max_temp_directory_size", re.I)
# A library may swallow the KeyboardInterrupt of a signal, or turn it into an error of its own.
STOPPED = threading.Event()


def stop(*_: object) -> None:
    """The command's handler for Ctrl-C and SIGTERM."""
    STOPPED.set()
    raise KeyboardInterrupt


def explain(error: BaseException, warehouse: Path) -> BaseException:
    """The error to report in place of this one. A step may have blamed the data for what was the machine's fault."""
    if STOPPED.is_set() and isinstance(error, Exception):
        return KeyboardInterrupt()
    for cause in _causes(error):
        if isinstance(cause, SojournError):
            continue
        if isinstance(cause, KeyboardInterrupt):  # DuckDB wraps it
            return cause if cause is error else KeyboardInterrupt()
        if _DISK_FULL.search(str(cause)):
            return PassingError(
                f"{warehouse}: the disk is full, so nothing was published. "
                "A run needs room for a second copy of the warehouse. Free some space, and run again."
            )
        if isinstance(cause, MemoryError) or type(cause).__name__ == "OutOfMemoryException":
            return SojournError(
                "The run needs more memory than it may use, so nothing was published. Raise the limit with --memory, "
                "or store fewer columns with [source] columns."
            )
    return error


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
