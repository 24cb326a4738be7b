"""The format version of a warehouse, and the way from each version to the next."""

from collections.abc import Callable
from pathlib import Path

import duckdb

from sojourn.schemas.errors import StudyError
from sojourn.warehouse.connection import Connection, foreign

CURRENT = 2
# From this format on, the derived tables are views.
VIEWS = 2

# MIGRATIONS[n] turns format n into format n + 1. It runs on the private copy that a run builds in. It need only
# mend meta.* and history.*, since the run rebuilds the other tables. Until then, every command reads the old one.
MIGRATIONS: dict[int, Callable[[Connection], None]] = {1: lambda con: None}


def version_of(con: Connection, path: Path) -> int:
    """The file's format. Some other database, or a format from a later Sojourn, is refused."""
    try:
        rows = con.execute("SELECT version FROM meta.format WHERE product = 'sojourn'").fetchall()
    except duckdb.ProgrammingError:
        raise foreign(path) from None
    if len(rows) != 1 or not isinstance(version := rows[0][0], int):
        raise foreign(path)
    if version > CURRENT:
        raise StudyError(
            f"{path}: the warehouse has format {version}, newer than the format {CURRENT} that this Sojourn knows. "
            "Upgrade Sojourn, or name another file."
        )
    if any(step not in MIGRATIONS for step in range(version, CURRENT)):
        raise StudyError(f"{path}: the warehouse has format {version}, which is unknown. Name another file.")
    return version


def migrate(con: Connection, version: int) -> None:
    for step in range(version, CURRENT):
        MIGRATIONS[step](con)
    con.execute(f"UPDATE meta.format SET version = {CURRENT}")
