"""`sojourn runs`."""

from typing import Annotated

import typer

from sojourn.pipelines.cli.common import Target, print_columns
from sojourn.schemas.errors import StudyError


def runs(
    target: Target,
    last: Annotated[int | None, typer.Option(min=1, metavar="N", help="Show only the last N runs.")] = None,
) -> None:
    """List a warehouse's runs, failed ones too."""
    from sojourn.warehouse.history import list_runs
    from sojourn.warehouse.reading import locate
    from sojourn.warehouse.store.workspace import Workspace

    # A warehouse whose every run has failed has a journal and no file.
    path = target if not target.exists() and Workspace(target).folder.is_dir() else locate(target)
    records = list_runs(path)
    if not records:
        raise StudyError(f"{target}: there has been no run yet. Type: sojourn run {target}")
    rows = [
        (
            str(run.run_id),
            run.started_at[:19],
            "" if run.seconds is None else f"{run.seconds:.1f}",
            run.status,
            (run.message or "").partition("\n")[0],
        )
        for run in records[-(last or 0) :]
    ]
    print_columns(("run", "started (UTC)", "seconds", "status", "message"), rows, right=[0, 2])
