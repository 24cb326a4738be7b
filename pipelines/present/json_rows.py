"""A query's rows as JSON, with every digit. DuckDB's own writer prints NaN, which is not JSON."""

import json
import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import duckdb

from sojourn.schemas.sql import identifier

# Python's dates have no infinity and no nanoseconds, and its intervals no months. DuckDB's text has them all.
_AS_TEXT = ("date", "time", "interval")


def json_lines(relation: duckdb.DuckDBPyRelation) -> Iterator[str]:
    """An array with an object for each row."""
    relation = relation.select("*")  # numbers the repeats of a column's name
    names, lead = relation.columns, "["
    columns = (_exact(identifier(name), kind) for name, kind in zip(names, relation.types, strict=True))
    for row in relation.select(", ".join(columns)).iter_rows():
        yield f"{lead}\n{_encoded(dict(zip(names, row, strict=True)))}"
        lead = ","
    yield "[]\n" if lead == "[" else "\n]\n"


def _exact(column: str, kind: Any) -> str:
    return column if _with_text(kind) == kind else f"CAST({column} AS {_with_text(kind)})"


def _with_text(kind: Any) -> Any:
    if kind.id.startswith(_AS_TEXT):
        return duckdb.sqltype("VARCHAR")
    if kind.id in ("list", "array"):
        return duckdb.list_type(_with_text(kind.children[0][1]))
    if kind.id == "map":
        return duckdb.map_type(*(_with_text(child) for _, child in kind.children))
    if kind.id == "tuple":
        return duckdb.sqltype(f"TUPLE({', '.join(str(_with_text(child)) for _, child in kind.children)})")
    if kind.id == "struct":
        return duckdb.struct_type({name: _with_text(child) for name, child in kind.children})
    return kind


def _encoded(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(str(key))}: {_encoded(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_encoded, value))}]"
    if isinstance(value, Decimal):
        return f"{value:f}"
    return "null" if isinstance(value, float) and not math.isfinite(value) else json.dumps(value, default=str)
