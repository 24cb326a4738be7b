"""Opening DuckDB the same way everywhere."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import duckdb

from sojourn.schemas.errors import PassingError, StudyError
from sojourn.schemas.sql import literal
from sojourn.warehouse.faults import is_locked

Connection = duckdb.DuckDBPyConnection

# The catalog's name, whatever the file's. A file named raw.duckdb would make `raw.source` ambiguous.
CATALOG = "warehouse"


def is_duckdb(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(12)[8:] == b"DUCK"
    except PermissionError:
        if os.name == "nt":  # where a writer's lock bars even reading
            raise busy(path) from None
        raise StudyError(f"{path}: you have no permission to read this file.") from None


def connect_in_memory(**config: int) -> Connection:
    # DuckDB would otherwise spill into the current folder, which may be read-only.
    con = duckdb.connect(config={"autoinstall_known_extensions": False, "temp_directory": _spill_folder(), **config})
    _hide_progress(con)
    return con


def open_read_only(path: Path) -> Connection:
    """A private DuckDB instance with this file as its default catalog.

    `duckdb.connect(path)` would hand back the instance that this process already has for the path, and with it a
    file that a run has since replaced.
    """
    con = connect_in_memory()
    try:
        con.execute(f"ATTACH {literal(path.absolute())} AS {CATALOG} (TYPE duckdb, READ_ONLY); USE {CATALOG}")
    except duckdb.Error as error:
        con.close()
        if is_locked(error):
            raise busy(path) from None
        # Only now, since reading the file drops the lock of a writer in this process.
        if not path.is_file() or not is_duckdb(path):
            raise foreign(path) from None
        raise StudyError(f"{path}: DuckDB cannot open this file: {first_line(error)}") from None
    return con


def open_private(folder: Path, memory: int, threads: int) -> Connection:
    """The file that a run builds in, which nobody else opens."""
    con = duckdb.connect(
        private_file(folder),
        config={
            "autoinstall_known_extensions": False,
            "memory_limit": f"{memory}B",
            "threads": threads,
            "temp_directory": str(folder / "spill"),
            # The oldest storage that writes as fast as the newest, so that older clients open the file too.
            "storage_compatibility_version": "v1.4.0",
            # A quarter of the default. Each small table fills a block, and so does each column while it is written.
            "default_block_size": 2**16,
            # A crash discards this file. It is synced once, when it is published.
            "fsync_mode": "none",
            # A source is read once.
            "enable_external_file_cache": False,
        },
    )
    _hide_progress(con)
    # It splits a query on a range of persons by the size of the whole table, and each part scans that range again.
    # Validation then takes time that grows with the square of the panel.
    with suppress(duckdb.Error):  # a later DuckDB may not have it
        con.execute("SET disabled_optimizers = 'partitioned_execution'")
    return con


def _hide_progress(con: Connection) -> None:
    # In a notebook without widgets it is off already, and setting it is an error.
    if con.execute("SELECT current_setting('enable_progress_bar')").fetchall()[0][0]:
        con.execute("SET enable_progress_bar = false")


def _spill_folder() -> str:
    """DuckDB would make its folder readable by all, so it lies in one that is not."""
    try:
        if not Path(_private_folder(os.getpid()).name).is_dir():  # the system clears old temporary folders
            _private_folder.cache_clear()
        return str(Path(_private_folder(os.getpid()).name, os.urandom(8).hex()))
    except OSError:  # with nowhere to write, a query must fit in memory
        return ""


@cache
def _private_folder(process: int) -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="sojourn-", ignore_cleanup_errors=True)


def private_file(folder: Path) -> Path:
    return folder / f"{CATALOG}.duckdb"


def foreign(path: Path) -> StudyError:
    return StudyError(f"{path}: this file is not a Sojourn warehouse, and it was left as it is. Name another file.")


def busy(path: Path) -> PassingError:
    return PassingError(
        f"{path}: another program has the warehouse open for writing. "
        "Close it there, or open it read-only (duckdb -readonly, read_only=True), and try again."
    )


def first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0]


@contextmanager
def transaction(con: Connection) -> Iterator[None]:
    con.begin()
    try:
        yield
    except BaseException:
        with suppress(duckdb.Error):
            con.rollback()
        raise
    con.commit()
