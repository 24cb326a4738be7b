"""The steps of a study, their Prefect flow and schedules, the command line and the report."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable

    from sojourn.pipelines.resources import Progress
    from sojourn.pipelines.steps.state import Outcome
    from sojourn.schemas.study import Study

__all__ = ["run"]
__path__.append(str(Path(__file__).with_name("released")))


def run(
    study: "Study | str | Path",
    warehouse: str | Path | None = None,
    direct: bool = False,
    force: bool = False,
    memory: str | int | None = None,
    *,
    executor: str | None = None,
    accept: bool = False,
    progress: "Progress | None" = None,
    notify: "Callable[[str], object] | None" = None,
) -> "Outcome":
    """Run a study and publish its warehouse, as `sojourn run` does.

    Bad input raises a `RefusalError`. A failed model does not raise: it is published, and named in `Outcome.failed`.
    """
    from sojourn.pipelines.resources import executor_named, memory_bytes, unwatched
    from sojourn.pipelines.steps.run import execute, load
    from sojourn.pipelines.steps.state import RunOptions

    notify = notify or (lambda message: print(message, file=sys.stderr))
    options = RunOptions(force, memory_bytes(memory), executor_named(executor), progress or unwatched, notify, accept)
    loaded, path = load(study, warehouse)
    if direct:
        return execute(loaded, path, options)
    from sojourn.pipelines.flows.session import prefect_session
    from sojourn.pipelines.steps.preload import ESTIMATORS

    options.progress("Starting Prefect", 0, 0)
    with prefect_session(meanwhile=ESTIMATORS):
        from sojourn.pipelines.flows.flow import call_flow

        return call_flow(loaded, path, options)
