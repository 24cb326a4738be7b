"""What several commands share."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sojourn.pipelines.resources import Progress

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
Target = Annotated[Path, typer.Argument(metavar="TARGET", help="A study file or a warehouse.", show_default=False)]
Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="A limit on the whole process, such as 4GB.  [default: 2GiB]")
]
Executor = Annotated[
    str | None,
    typer.Option(metavar="WHERE", help="dask for a cluster on this machine, or a scheduler's tcp:// address."),
]


def say(message: str) -> None:
    """Tell the user, on standard error and unwrapped."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress_line() -> Iterator["Progress | None"]:
    """One line that shows the current step on a terminal, and vanishes at the end."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    columns = SpinnerColumn(), label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=8) as line:
        task = line.add_task("Starting", total=None)

        def update(description: str, done: int, total: int) -> None:
            line.tasks[0].total = total or None  # `update` cannot make a total unknown again
            line.tasks[0].finished_time = None
            line.update(task, description=description, completed=done)

        yield update


def print_columns(header: Sequence[str], rows: Iterable[Sequence[str]], right: Sequence[int] = ()) -> None:
    """Aligned columns that are never wrapped or cut, so that a pipe gets what a terminal does."""
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    for line in lines:
        cells = (cell.rjust(widths[i]) if i in right else cell.ljust(widths[i]) for i, cell in enumerate(line))
        print("  ".join(cells).rstrip())
