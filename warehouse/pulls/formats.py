"""The formats of a pull, and the two that DuckDB writes itself."""

import json
import re
from collections.abc import Iterable, Mapping
from importlib import import_module
from pathlib import Path

from duckdb import DuckDBPyRelation

from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.sql import identifier, literal
from sojourn.warehouse.connection import Connection
from sojourn.warehouse.labels import Label
from sojourn.warehouse.output import replacing
from sojourn.warehouse.pulls.rows import CannotHoldError, Pulled, PulledColumn, PullOptions, Rows, fields_of

SUFFIXES = (".parquet", ".csv", ".csv.gz", ".dta", ".sav", ".xlsx")
_MODULES = {".dta": "stata", ".sav": "spss", ".xlsx": "excel"}
_VIEW = "sojourn_pull_rows"
# What a spreadsheet would evaluate on opening a CSV file. A plain signed number is harmless.
FORMULA = r"^\s*[=+@-]."
NUMBER = r"\s*[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*"


def format_of(path: Path) -> str:
    for suffix in SUFFIXES:
        if path.name.lower().endswith(suffix):
            return suffix
    raise StudyError(f"{path}: the file's name says its format, and must end in one of {listing(SUFFIXES)}.")


def write(
    con: Connection,
    relation: DuckDBPyRelation,
    path: Path,
    labels: Mapping[str, Label],
    options: PullOptions,
    protected: Iterable[Path] = (),
) -> Pulled:
    """Write a relation of this connection. A refusal leaves any file of that name as it was."""
    suffix, fields = format_of(path), fields_of(relation.columns, relation.types, labels)
    if options.decode:
        fields = [column.decoded() for column in fields]
    if not options.labels:
        fields = [PulledColumn(column.name, column.type, column.sql, Label()) for column in fields]
    rows = Rows(con, _VIEW, fields, options)
    with replacing(path, protected) as draft:
        con.register(_VIEW, relation)
        try:
            if suffix in _MODULES:
                n = import_module(f"sojourn.warehouse.pulls.{_MODULES[suffix]}").write(rows, draft)
            else:
                n = _parquet(rows, draft) if suffix == ".parquet" else _csv(rows, draft, suffix == ".csv.gz")
        except CannotHoldError as error:
            raise StudyError(f"{path}: {error}") from None
        finally:
            con.unregister(_VIEW)
    return Pulled(path, n, len(fields), rows.notes)


def _copy(rows: Rows, columns: Mapping[str, str], draft: Path, settings: str) -> int:
    select = ", ".join(f"{sql} AS {identifier(name)}" for name, sql in columns.items())
    copy = f"COPY (SELECT {select} FROM {rows.table}) TO {literal(draft)} ({settings})"
    return int(rows.con.execute(copy).fetchall()[0][0])


def _parquet(rows: Rows, draft: Path) -> int:
    def value(column: PulledColumn) -> str:
        if column.type not in ("HUGEINT", "UHUGEINT"):
            return column.sql
        # The type of a sum. Parquet lacks it, and DuckDB would write a double.
        problem = literal(f"Parquet would lose digits of {column.name!r}. Cast it to VARCHAR.")
        return f"CASE WHEN {column.sql} NOTNULL THEN coalesce(TRY_CAST({column.sql} AS BIGINT), error({problem})) END"

    labels = {
        "variable_labels": {column.name: column.label.text for column in rows.fields if column.label.text},
        "value_labels": {column.name: dict(column.label.values) for column in rows.fields if column.label.values},
    }
    # pandas reads this key into `DataFrame.attrs`; to any other reader it is plain JSON.
    metadata = f"KV_METADATA {{PANDAS_ATTRS: {literal(json.dumps(labels))}}}"
    columns = {column.name: value(column) for column in rows.fields}
    return _copy(rows, columns, draft, f"FORMAT parquet, COMPRESSION zstd, {metadata}")


def _csv(rows: Rows, draft: Path, packed: bool) -> int:
    def is_formula(column: PulledColumn) -> str:
        text = column.text
        return f"regexp_matches({text}, {literal('(?s)' + FORMULA)}) AND NOT regexp_full_match({text}, '{NUMBER}')"

    texts = [] if rows.options.verbatim else [column for column in rows.fields if column.kind == "text"]
    columns, guarded = {}, []
    found = dict(
        zip((c.name for c in texts), rows.aggregate([f"bool_or({is_formula(c)})" for c in texts]), strict=True)
    )
    for column in rows.fields:
        name, sql = column.name, column.sql
        if name in found:
            sql = f"CASE WHEN {is_formula(column)} THEN '''' || {column.text} ELSE {column.text} END"
        if not rows.options.verbatim and re.match(FORMULA, name, re.DOTALL) and not re.fullmatch(NUMBER, name):
            name = f"'{name}"
        if found.get(column.name) or name != column.name:
            guarded.append(repr(column.name))
        columns[name] = sql
    if guarded:
        rows.notes.append(
            f"Text that a spreadsheet would run as a formula now begins with an apostrophe, in {listing(guarded)}. "
            "--verbatim leaves it as it is."
        )
    return _copy(rows, columns, draft, f"FORMAT csv, HEADER, COMPRESSION {'gzip' if packed else 'none'}")
