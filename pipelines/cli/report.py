"""`sojourn report`."""

from pathlib import Path
from typing import Annotated

import typer

from sojourn.pipelines.cli.common import Memory, Target


def report(
    target: Target,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="The page.  [default: NAME.html beside the warehouse]"),
    ] = None,
    memory: Memory = None,
) -> None:
    """Write one self-contained HTML page: the sample, the models and their figures."""
    from sojourn.pipelines.present import report as reporting
    from sojourn.pipelines.present.opening import opened

    with opened(target, memory) as warehouse:
        print(f"Wrote {reporting.report(warehouse, output)}")
