"""A published warehouse in words and tables. Nothing here imports a data-frame library, so it answers at once."""

import os
from typing import TYPE_CHECKING

from sojourn.pipelines.present.blocks import markdown, print_blocks
from sojourn.pipelines.present.opening import Source, opened
from sojourn.pipelines.present.pages import run_summary

if TYPE_CHECKING:
    from rich.console import Console

__all__ = ["summary", "summary_markdown"]


def summary(warehouse: Source, console: "Console | None" = None, target: str | os.PathLike[str] | None = None) -> None:
    """Print the published run in short. `target` is what the commands to type next call the warehouse."""
    from rich.console import Console

    with opened(warehouse) as found:
        print_blocks(run_summary(found, os.fspath(target or found.path)), console or Console())


def summary_markdown(warehouse: Source) -> str:
    with opened(warehouse) as found:
        return markdown(run_summary(found, None))
