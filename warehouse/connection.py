"""Opening DuckDB the same way everywhere."""

from pathlib import Path

import duckdb

from sojourn.schemas.errors import PassingError, StudyError
from sojourn.schemas.sql import literal

Connection = duckdb.DuckDBPyConnection

# The catalog's name, whatever the file's. A file named raw.duckdb would make `raw.source` ambiguous.
CATALOG = "warehouse"
_MAGIC = slice(8, 12), b"DUCK"


def is_duckdb(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(12)[_MAGIC[0]] == _MAGIC[1]


def attach(path: Path, *, read_only: bool, settings: dict[str, str] | None = None) -> Connection:
    """A private DuckDB instance with this file as its default catalog.

    `duckdb.connect(path)` would hand back the instance that this process already has for the path, and with it a
    file that a run has since replaced.
    """
    con = duckdb.connect(":memory:", config={"autoinstall_known_extensions": "false", **(settings or {})})
    try:
        con.execute("SET enable_progress_bar = false")
        con.execute(f"ATTACH {literal(path)} AS {CATALOG} (TYPE duckdb{', READ_ONLY' if read_only else ''})")
        con.execute(f"USE {CATALOG}")
    except duckdb.Error as error:
        con.close()
        if "lock" in str(error).lower() or "another process" in str(error):
            raise busy(path) from None
        if read_only:
            raise StudyError(f"{path}: DuckDB cannot open this file: {first_line(error)}") from None
        raise
    return con


def busy(path: Path) -> PassingError:
    return PassingError(
        f"{path}: another program has the warehouse open for writing. "
        "Close it there, or open it read-only (duckdb -readonly, read_only=True), and try again."
    )


def first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0]
