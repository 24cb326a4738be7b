"""`sojourn sql`."""

import shutil
import sys
import tempfile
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
    from sojourn.pipelines.present.json_rows import json_lines
    from sojourn.warehouse.reading import Warehouse, query_faults

    with Warehouse(target) as warehouse, query_faults():
        relation = warehouse.relation(sys.stdin.read() if query == "-" else query)
        if format is Format.csv:
            _print_csv(relation)
        elif format is Format.json:
            sys.stdout.writelines(json_lines(relation))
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
