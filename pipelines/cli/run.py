"""`sojourn run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sojourn import pipelines
from sojourn.pipelines.cli.common import Executor, Memory, StudyFile, progress_line, say

if TYPE_CHECKING:
    from sojourn.pipelines.steps.state import Outcome


def run(
    study: StudyFile,
    warehouse: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The warehouse.  [default: NAME.duckdb beside the study]")
    ] = None,
    direct: Annotated[bool, typer.Option("--direct", help="Run the same steps without Prefect.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Repeat every step, changed or not.")] = False,
    accept: Annotated[bool, typer.Option("--accept", help="Publish, though the run moved past [guard].")] = False,
    memory: Memory = None,
    executor: Executor = None,
) -> None:
    """Read the source, derive and validate spells, fit the models, and publish."""
    with progress_line() as progress:
        outcome = pipelines.run(
            study, warehouse, direct, force, memory, executor=executor, accept=accept, progress=progress, notify=say
        )
    _summarise(outcome, str(warehouse or study))
    for model, why in outcome.failed.items():
        say(f"Error: the model {model} failed: {why}")
    if outcome.failed:
        raise typer.Exit(1)


def _summarise(outcome: "Outcome", target: str) -> None:
    from sojourn.pipelines.present.terminal import summary

    if not outcome.computed:
        print("Nothing has changed since the last run. --force repeats every step.")
    elif outcome.reused:
        fitted = [step.removeprefix("fit ") for step in outcome.computed if step.startswith("fit ")]
        kept = "source as read" if "derive" in outcome.computed else "derived tables"
        print(f"Kept the {kept} from the last run. Fitted: {', '.join(fitted) or 'no model'}.")
    summary(outcome, target=target)
