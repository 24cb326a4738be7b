"""Variable and value labels, stored beside the data."""

from collections.abc import Collection, Sequence

import polars as pl
from duckdb import DuckDBPyConnection

from sojourn.schemas.sql import identifier, literal
from sojourn.warehouse.readers.stack import Variable
from sojourn.warehouse.readers.table import insert

# DuckDB copies a table's whole definition for each comment, so commenting costs comments x columns.
COMMENT_BUDGET = 1_500_000

_TABLES = {
    "labels": (
        "The value labels of the source's variables",
        {"variable": "A column of raw.source", "value": "The code, as text", "label": "What the code means"},
    ),
    "variables": (
        "The columns of raw.source, in order",
        {
            "variable": "A column of raw.source",
            "label": "Its label, if it has one",
            "origin": "Where it was read",
            "question": "Its question name, from an NLS variable list",
            "year": "Its survey year in that list, or XRND",
        },
    ),
}


def describe(con: DuckDBPyConnection, variables: Sequence[Variable], used: Collection[str]) -> None:
    """Create `raw.labels` and `raw.variables`, and comment on the columns of `raw.source`."""
    rows: dict[str, list[tuple[str | None, ...]]] = {
        "labels": [(v.name, code, label) for v in variables for code, label in v.value_labels.items()],
        "variables": [(v.name, v.label, v.origin, v.question, v.year) for v in variables],
    }
    comments = ["COMMENT ON TABLE raw.source IS 'The source files as they were read'"]
    for table, (about, columns) in _TABLES.items():
        con.execute(f"CREATE OR REPLACE TABLE raw.{table} ({', '.join(f'{name} VARCHAR' for name in columns)})")
        if rows[table]:
            insert(con, f"raw.{table}", pl.DataFrame(rows[table], dict.fromkeys(columns, pl.String), orient="row"))
        comments.append(f"COMMENT ON TABLE raw.{table} IS {literal(about)}")
        comments += [f"COMMENT ON COLUMN raw.{table}.{name} IS {literal(text)}" for name, text in columns.items()]
    ranked = sorted(variables, key=lambda v: (v.label is None, v.name not in used))
    if len(ranked) ** 2 > COMMENT_BUDGET:
        ranked = [v for v in ranked if v.label][: COMMENT_BUDGET // len(ranked)]
    for variable in ranked:
        text = literal((variable.label or variable.origin).replace("\0", ""))
        comments.append(f"COMMENT ON COLUMN raw.source.{identifier(variable.name)} IS {text}")
    con.execute(";\n".join(comments))
