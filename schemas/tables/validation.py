"""A declaration as a pandera schema, and a frame checked against it."""

from functools import lru_cache
from typing import TYPE_CHECKING

import polars as pl

from sojourn.schemas.errors import SojournError
from sojourn.schemas.tables.declaration import Column, Declaration

if TYPE_CHECKING:
    import pandera.polars as pa

POLARS_TYPES: dict[str, pl.DataType] = {
    "INTEGER": pl.Int32(),
    "BIGINT": pl.Int64(),
    "DOUBLE": pl.Float64(),
    "BOOLEAN": pl.Boolean(),
    "DATE": pl.Date(),
    "VARCHAR": pl.String(),
}


def polars_schema(table: Declaration) -> pl.Schema:
    return pl.Schema({column.name: POLARS_TYPES[column.type] for column in table.columns})


@lru_cache(maxsize=32)
def batch_schema(table: Declaration) -> pl.Schema:
    """The types of a batch, where text with declared values is an Enum: one byte a row where a string takes 16."""
    listed = (column for column in table.columns if column.type == "VARCHAR" and column.values)
    return pl.Schema({**polars_schema(table), **{c.name: pl.Enum(map(str, c.values or ())) for c in listed}})


def check_frame(table: Declaration, frame: pl.DataFrame) -> None:
    """Raise if a column's name or type, a NULL or a value goes against the declaration."""
    from pandera.errors import SchemaError, SchemaErrors

    try:
        _values_schema(table, tuple(frame.schema.items())).validate(frame)
    except (SchemaError, SchemaErrors) as error:
        fault = "; ".join(_faults(table, frame)) if frame.schema == batch_schema(table) else str(error)[:400]
        raise SojournError(f"The table {table.name} failed validation: {fault}.") from error


@lru_cache(maxsize=32)
def _values_schema(table: Declaration, given: tuple[tuple[str, pl.DataType], ...]) -> "pa.DataFrameSchema":
    """The schema for the values of frames with these columns, once their names and types have passed.

    Each column and each check costs pandera a millisecond or more, which over every batch came to more than deriving
    the tables. So columns are checked once for all batches that share them, and values by a single check.
    """
    import pandera.polars as pa

    columns = {name: pa.Column(kind, nullable=True) for name, kind in batch_schema(table).items()}
    pa.DataFrameSchema(columns, name=table.name, strict=True).validate(pl.Schema(given).to_frame())
    values = pa.Check(lambda data: not _faults(table, data.lazyframe.collect()), name="values")
    return pa.DataFrameSchema(checks=[values], name=table.name)


def _faults(table: Declaration, frame: pl.DataFrame) -> list[str]:
    return [f"{column.name} {fault}" for column in table.columns if (fault := _fault(column, frame[column.name]))]


def _fault(column: Column, values: pl.Series) -> str | None:
    if not column.nullable and values.has_nulls():
        return "is NULL"
    if column.type == "DOUBLE" and column.minimum is not None and not values.is_finite().all():
        return "is not finite"
    if column.minimum is not None and isinstance(low := values.min(), int | float) and low < column.minimum:
        return f"is {low}, below {column.minimum}"
    if column.maximum is not None and isinstance(high := values.max(), int | float) and high > column.maximum:
        return f"is {high}, above {column.maximum}"
    if column.values and values.dtype != pl.Enum and not (known := values.is_in(list(column.values))).all():
        return f"is {values.filter(~known)[0]!r}, which is not declared"
    return None
