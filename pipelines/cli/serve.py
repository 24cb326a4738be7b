"""`sojourn serve`."""

from pathlib import Path
from typing import Annotated

import typer

from sojourn.pipelines.cli.common import Executor, Memory


def serve(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY...", help="Study files, each with a [schedule].")],
    port: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=65535,
            help="The port of Sojourn's own Prefect server.  [default: 4200, or a free one]",
        ),
    ] = None,
    memory: Memory = None,
    executor: Executor = None,
) -> None:
    """Run studies on their schedules, until stopped."""
    from sojourn.pipelines.flows.serving import serve_studies
    from sojourn.pipelines.resources import executor_named, memory_bytes

    serve_studies(studies, port, memory_bytes(memory), lambda line: print(line, flush=True), executor_named(executor))
