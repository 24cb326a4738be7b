"""A declaration as a pandera schema, and a frame checked against it."""

import math
from functools import lru_cache, partial
from types import ModuleType
from typing import Any

import polars as pl

from sojourn.schemas.errors import SojournError
from sojourn.schemas.tables.declaration import SLACK, Column, Declaration

_POLARS_TYPES: dict[str, pl.DataType] = {
    "INTEGER": pl.Int32(),
    "BIGINT": pl.Int64(),
    "DOUBLE": pl.Float64(),
    "BOOLEAN": pl.Boolean(),
    "DATE": pl.Date(),
    "TIMESTAMP": pl.Datetime("us"),
    "VARCHAR": pl.String(),
}
# Those that can hold NULL.
_PANDAS_TYPES = {
    "INTEGER": "Int32",
    "BIGINT": "Int64",
    "DOUBLE": "float64",
    "BOOLEAN": "boolean",
    "TIMESTAMP": "datetime64[us]",
    "VARCHAR": "string",
}


class InvalidTableError(SojournError):
    """A table that Sojourn made goes against its declaration."""


def polars_schema(table: Declaration) -> pl.Schema:
    return pl.Schema({column.name: _POLARS_TYPES[column.type] for column in table.columns})


@lru_cache(maxsize=32)
def batch_schema(table: Declaration) -> pl.Schema:
    """The types of a batch, where text with declared values is an Enum: one byte a row where a string takes 16."""
    listed = (column for column in table.columns if column.is_listed)
    return pl.Schema({**polars_schema(table), **{c.name: pl.Enum(map(str, c.values or ())) for c in listed}})


def check_frame(table: Declaration, frame: pl.DataFrame) -> None:
    """Raise, with pandera's first failure cases, if the frame goes against the declaration."""
    from pandera.errors import SchemaErrors

    if frame.is_empty():
        return
    try:
        _strict_schema(table, coded=pl.Enum in frame.dtypes).validate(frame, lazy=True)
    except SchemaErrors as error:
        cases = error.failure_cases.select("column", "check", "failure_case").unique(maintain_order=True)
        lines = (f"{column or 'a row'} fails {check}: {case}" for column, check, case in cases.head(5).rows())
        heading = f"The table {table.name} failed validation. This is a fault in Sojourn."
        raise InvalidTableError("\n".join([heading, *lines])) from error


@lru_cache(maxsize=64)
def _strict_schema(table: Declaration, coded: bool) -> Any:
    import pandera.polars as pa

    return _schema(pa, table, batch_schema(table) if coded else polars_schema(table), strict=True)


def pull_schema(table: Declaration, optional: set[str], library: str) -> Any:
    """For a table read back from a file, which may have changed its types, and to which columns may be added."""
    if library == "pandas":
        import pandera.pandas as pa

        types: Any = {column.name: _PANDAS_TYPES[column.type] for column in table.columns}
    else:
        import pandera.polars as pa  # type: ignore[no-redef]

        types = polars_schema(table)
    schema = _schema(pa, table, types, coerce=True, unique=list(table.key) or None)
    return schema.update_columns({name: {"required": False} for name in optional})


def _schema(pa: ModuleType, table: Declaration, types: Any, **options: Any) -> Any:
    columns = {
        column.name: pa.Column(
            types[column.name],
            _checks(pa, column, listed=isinstance(types[column.name], pl.Enum)),
            nullable=column.nullable,
            description=column.comment,
        )
        for column in table.columns
    }
    rules = [
        pa.Check(partial(_holds, condition), name=name, error=f"{name} ({condition})")
        for column in table.columns
        for name, condition in column.rules
    ]
    return pa.DataFrameSchema(columns, checks=rules, name=table.name, description=table.comment, **options)


def _checks(pa: ModuleType, column: Column, listed: bool) -> list[Any]:
    """`listed` says that the column's type admits only its declared values."""
    low, high = column.minimum, column.maximum
    if column.values:
        return [] if listed else [pa.Check.isin(list(column.values))]
    if low is None:
        return []
    if column.type != "DOUBLE":
        return [pa.Check.ge(low) if high is None else pa.Check.in_range(low, high)]
    # The open upper end keeps out infinity and NaN.
    top = math.inf if high is None else high
    return [pa.Check.in_range(low - SLACK, top + SLACK, include_max=False, error=f"in_range({low}, {top})")]


def _holds(condition: str, data: Any) -> Any:
    """Whether each row keeps a rule. One that turns on a NULL is kept."""
    kept = pl.sql_expr(condition).fill_null(True)
    if hasattr(data, "lazyframe"):
        return data.lazyframe.select(kept)
    rows = pl.from_pandas(data[list(set(kept.meta.root_names()))])
    return data.assign(kept=rows.select(kept).to_series().to_numpy())["kept"]
