"""`sojourn pull`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sojourn.pipelines.cli.common import Memory, Target, say

if TYPE_CHECKING:
    from sojourn.warehouse.pulls import Pulled

FORMATS = "The file to write: .parquet, .csv, .csv.gz, .dta, .sav or .xlsx."
Rename = Annotated[bool, typer.Option("--rename", help="Mend the names that Stata or SPSS forbids.")]
Verbatim = Annotated[
    bool, typer.Option("--verbatim", help="In CSV, put no apostrophe before text that a spreadsheet would run.")
]


def pull(
    target: Target,
    source: Annotated[str, typer.Argument(metavar="TABLE", help="A table's name or a query; - reads standard input.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help=FORMATS)],
    where: Annotated[str | None, typer.Option(metavar="SQL", help="The rows to keep.")] = None,
    columns: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The columns to keep, in this order.")
    ] = None,
    stset: Annotated[bool, typer.Option("--stset", help="Write a do-file with the stset line beside a .dta.")] = False,
    decode: Annotated[bool, typer.Option("--decode", help="Write value labels in place of their codes.")] = False,
    no_labels: Annotated[bool, typer.Option("--no-labels", help="Write no variable or value labels.")] = False,
    rename: Rename = False,
    verbatim: Verbatim = False,
    memory: Memory = None,
) -> None:
    """Write a table or a query to Parquet, CSV, Stata, SPSS or Excel."""
    from sojourn.pipelines.present.opening import opened
    from sojourn.warehouse import pulls
    from sojourn.warehouse.pulls.stset import do_file

    with opened(target, memory) as warehouse:
        pulled = pulls.pull(
            warehouse,
            sys.stdin.read() if source == "-" else source,
            output,
            where=where,
            columns=[name.strip() for given in columns or () for name in given.split(",") if name.strip()],
            labels=not no_labels,
            decode=decode,
            rename=rename,
            verbatim=verbatim,
            stset=stset,
        )
    announce(pulled)
    if pulled.commands:
        print(f"Wrote {do_file(output)}:", *pulled.commands, sep="\n  ")


def announce(pulled: "Pulled") -> None:
    from sojourn.pipelines.present.numbers import counted, printable

    print(f"Wrote {counted(pulled.n_rows, 'row')} and {counted(pulled.n_columns, 'column')} to {pulled.path}")
    for note in pulled.notes:
        say(f"Note: {printable(note)}")
