"""`sojourn show`."""

from typing import Annotated

import typer

from sojourn.pipelines.cli.common import Target


def show(
    target: Target,
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="A model, a table, or several models to set side by side."),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Fold no dummies, and leave out no row or table.")] = False,
) -> None:
    """Show a warehouse's tables and models, or a model's estimates."""
    from rich.console import Console

    from sojourn.pipelines.present import pages
    from sojourn.pipelines.present.blocks import print_blocks
    from sojourn.warehouse.reading import Warehouse

    console = Console()
    width = console.width if console.is_terminal else None
    with Warehouse(target) as warehouse:
        print_blocks(pages.show(warehouse, names or [], str(target), everything, width), console)
