"""`sojourn sql`."""

import json
import math
import shutil
import sys
import tempfile
from decimal import Decimal
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sojourn.pipelines.cli.common import Target

if TYPE_CHECKING:
    from duckdb import DuckDBPyRelation


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def sql(
    target: Target,
    query: Annotated[str, typer.Argument(metavar="QUERY", help="A query or a table's name; - reads standard input.")],
    format: Annotated[Format, typer.Option(help="csv and json give every row and every digit.")] = Format.table,
    max_rows: Annotated[int, typer.Option(min=1, metavar="N", help="The rows that a table shows.")] = 200,
) -> None:
    """Query a warehouse, read-only."""
    from sojourn.warehouse.reading import Warehouse, query_faults

    with Warehouse(target) as warehouse, query_faults():
        relation = warehouse.relation(sys.stdin.read() if query == "-" else query)
        if format is Format.csv:
            _print_csv(relation)
        elif format is Format.json:
            _print_json(relation)
        else:
            width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 10**6
            relation.show(max_rows=max_rows, max_width=width, max_col_width=width)


def _print_csv(relation: "DuckDBPyRelation") -> None:
    with tempfile.TemporaryDirectory(prefix="sojourn-") as folder:
        file = Path(folder, "rows.csv")
        relation.write_csv(str(file), header=True)
        # As bytes: the locale's encoding would put escapes in place of the letters that it lacks.
        with file.open("rb") as rows:
            shutil.copyfileobj(rows, sys.stdout.buffer)


def _print_json(relation: "DuckDBPyRelation") -> None:
    """An array with an object for each row. DuckDB's own writer prints NaN, which is not JSON."""
    relation = relation.select("*")  # numbers the repeats of a column's name
    names, lead = relation.columns, "["
    for row in relation.iter_rows():
        sys.stdout.write(f"{lead}\n{json.dumps(_plain(dict(zip(names, row, strict=True))), default=str)}")
        lead = ","
    print("[]" if lead == "[" else "\n]")


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    return value
