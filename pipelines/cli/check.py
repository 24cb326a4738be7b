"""`sojourn check`."""

import shlex
from typing import Annotated

import typer

from sojourn.pipelines.cli.common import Memory, StudyFile, print_columns, progress_line, say

Sql = Annotated[bool, typer.Option("--sql", help="Print the SQL that the study compiles to, in place of the counts.")]


def check(study: StudyFile, memory: Memory = None, sql: Sql = False) -> None:
    """Validate a study and its source. Fits no model and writes nothing."""
    from sojourn.pipelines.resources import memory_bytes, unwatched
    from sojourn.pipelines.steps import analysis, run
    from sojourn.pipelines.steps.state import RunOptions
    from sojourn.schemas.study import Study

    loaded = Study.load(study)
    if loaded.schedule is not None:
        from sojourn.pipelines.flows.serving import schedule_of

        schedule_of(loaded)
    with progress_line() as progress:
        steps = run.check(loaded, RunOptions(memory=memory_bytes(memory), progress=progress or unwatched, notify=say))
    if sql:
        for _, warning in steps.warnings:
            say(f"Warning: {warning}")
        print("\n\n".join([*steps.derived.sql, *analysis.script(steps.queries)]))
        return
    counts = [(step, f"{n:,}", unit, outcome) for step, unit, outcome, n in steps.counts if n]
    print_columns(("step", "n", "unit", "outcome"), counts, right=[1])
    for _, warning in steps.warnings:
        print(f"Warning: {warning}")
    print(f"\nThe study and its source are valid. Next: sojourn run {shlex.quote(str(study))}")
