"""`sojourn plot`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from sojourn.pipelines.cli.common import Memory, Target, print_columns
from sojourn.schemas.errors import StudyError


def plot(
    target: Target,
    figure: Annotated[
        str | None, typer.Argument(metavar="[FIGURE]", help="A figure's name. Without it, the names are listed.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help=".png, .svg or .pdf.  [default: FIGURE.png]")
    ] = None,
    no_title: Annotated[bool, typer.Option("--no-title", help="Leave out the title, as for a paper.")] = False,
    memory: Memory = None,
) -> None:
    """Save one of the report's figures as PNG, SVG or PDF."""
    from sojourn.pipelines.present import report
    from sojourn.pipelines.present.numbers import printable
    from sojourn.pipelines.present.opening import opened
    from sojourn.schemas.errors import listing

    with opened(target, memory) as warehouse:
        if figure is None:
            found = report.figures(warehouse)
            if output is not None:
                raise StudyError(f"Name the figure to save: {listing(found, 25)}.")
            print_columns(("figure", "shows"), [(printable(name), printable(title)) for name, title in found.items()])
            return
        path = output or Path(re.sub(r"[^\w.]+", "-", figure) + ".png")
        caption = report.plot(warehouse, figure, path, title=not no_title)
    print(f"Wrote {path}\n{printable(caption)}")
