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
def pandera_schema(table: Declaration) -> "pa.DataFrameSchema":
    import pandera.polars as pa

    columns = {
        column.name: pa.Column(POLARS_TYPES[column.type], _checks(column), nullable=column.nullable)
        for column in table.columns
    }
    return pa.DataFrameSchema(columns, name=table.name, strict=True)


def _checks(column: Column) -> "list[pa.Check]":
    import pandera.polars as pa

    if column.values is not None:
        return [pa.Check.isin(list(column.values))]
    if column.minimum is not None and column.maximum is not None:
        return [pa.Check.in_range(column.minimum, column.maximum)]
    if column.minimum is not None:
        return [pa.Check.ge(column.minimum)]
    return [] if column.maximum is None else [pa.Check.le(column.maximum)]


def check_frame(table: Declaration, frame: pl.DataFrame) -> None:
    """Raise if a column's type, a NULL or a value goes against the declaration."""
    from pandera.errors import SchemaError, SchemaErrors

    try:
        pandera_schema(table).validate(frame)
    except (SchemaError, SchemaErrors) as error:
        raise SojournError(f"The table {table.name} failed validation: {str(error)[:400]}") from error
