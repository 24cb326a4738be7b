"""Faults of the machine, which surface as a different exception in each library.

DuckDB, Polars and Arrow tell some faults apart only in the text of a message. That text is read here and nowhere else.
"""

import errno
import os
import re
from collections.abc import Iterator
from pathlib import Path

import duckdb

from sojourn.schemas.errors import PassingError, SojournError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_disk_full(error: BaseException) -> bool:
    """Whether a write found no room, though this error may blame something else."""
    # Without an errno, a library quotes the system's words for it. The last two are Windows's and DuckDB's own.
    words = [*map(os.strerror, NO_ROOM), "not enough space on the disk", "max_temp_directory_size"]
    for cause in _causes(error):
        if isinstance(cause, OSError) and cause.errno is not None:
            if cause.errno in NO_ROOM:
                return True
        elif not isinstance(cause, _QUOTING) and any(text in str(cause) for text in words):
            return True
    return False


# These may quote a user's text.
_QUOTING = (SojournError, duckdb.DataError, duckdb.ProgrammingError)


def is_locked(error: duckdb.Error) -> bool:
    return isinstance(error, duckdb.ResourceInUseException) or "Could not set lock" in str(error)


def unknown_column(error: duckdb.Error) -> str | None:
    """The name that a query could not bind, if that was its fault."""
    found = re.search(r'Referenced column (?:"([^"]*)"|(\S+))', str(error).partition("\n")[0])
    return (found[1] or found[2]) if found and isinstance(error, duckdb.BinderException) else None


def explain(error: BaseException, warehouse: Path) -> BaseException:
    """The error to report of a run. A step may have blamed the data for what was the machine's fault."""
    causes = list(_causes(error))
    if any(isinstance(cause, KeyboardInterrupt) for cause in causes[1:]):  # DuckDB wraps it
        return KeyboardInterrupt()
    if isinstance(error, Exception) and is_disk_full(error):
        return PassingError(
            f"{warehouse}: the disk is full, so nothing was published. "
            "A run needs room for a second copy of the warehouse. Free some space, and run again."
        )
    if any(isinstance(cause, MemoryError | duckdb.OutOfMemoryException) for cause in causes):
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
