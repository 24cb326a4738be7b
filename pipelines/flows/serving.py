"""Running studies on their schedules."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, cast
from uuid import UUID
from zoneinfo import available_timezones

from sojourn.pipelines.flows.alerts import require_command
from sojourn.pipelines.flows.importing import quiet_prefect
from sojourn.pipelines.flows.session import prefect_session
from sojourn.pipelines.host import environment
from sojourn.pipelines.steps.keys import digest
from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.study import Study

if TYPE_CHECKING:
    from prefect.deployments.runner import RunnerDeployment
    from prefect.schedules import Schedule

_POLL_SECONDS = 2


def schedule_of(study: Study) -> "Schedule":
    if study.schedule is None:
        raise StudyError(f'{study.file}: there is no [schedule]. Add one, with a line such as cron = "30 6 * * 1".')
    cron, zone = study.schedule.cron, study.schedule.timezone
    if zone not in (zones := available_timezones()):
        raise StudyError(f"{study.file}: [schedule] timezone: {zone!r} is unknown. {nearest(zone, sorted(zones))}")
    with quiet_prefect():
        from prefect._vendor.croniter.croniter import CroniterBadDateError, croniter
        from prefect.schedules import Cron
    try:
        schedule = Cron(cron, timezone=zone)
        croniter(cron).get_next()  # type: ignore[no-untyped-call]
    except CroniterBadDateError:
        raise StudyError(f"{study.file}: [schedule] cron: {cron!r} never falls due: there is no such day.") from None
    except ValueError:
        raise StudyError(
            f"{study.file}: [schedule] cron: {cron!r} is not a schedule. "
            'Give minute, hour, day, month and weekday, as in "30 6 * * 1".'
        ) from None
    return schedule


def serve_studies(
    files: Sequence[Path], port: int | None, memory: int, tell: Callable[[str], None], executor: str | None = None
) -> None:
    """Until Ctrl-C or SIGTERM. Each run reads its study file anew; a changed schedule needs a restart."""
    studies = _load(files)
    schedules = [schedule_of(study) for study in studies]
    # A run's process must not import from the folder where this was typed.
    with (
        prefect_session(scheduling=True, ports=(4200, 0) if port is None else (port,)) as session,
        environment({"PYTHONSAFEPATH": "1"}),
        suppress(KeyboardInterrupt),
    ):
        from prefect.runner import Runner
        from prefect.types.entrypoint import EntrypointType

        from sojourn.pipelines.flows.flow import run_study, slug
        from sojourn.pipelines.flows.watching import Watch

        tell(f"Prefect server: {session.api if session.server is None else session.server.address()}")
        if session.server is not None:
            tell(f"To see its pages, open that address and enter the password in {session.server.password_file}")
        # One run at a time, so that `memory` bounds them all.
        runner = Runner(
            name="sojourn", limit=1, pause_on_shutdown=False, query_seconds=_POLL_SECONDS, prefetch_seconds=0
        )
        served = {}
        for study, schedule in zip(studies, schedules, strict=True):
            deployment = run_study.to_deployment(
                # Two studies on one server may have one name.
                name=f"{slug(study.name)}-{digest(str(study.file))[:6]}",
                schedule=schedule,
                parameters={"study": str(study.file), "memory": memory, "executor": executor},
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
            added = cast(UUID, runner.add_deployment(cast("RunnerDeployment", deployment)))
            served[added] = study
            _catch_up_once(added)
            tell(f"{study.name}: runs at {schedule.cron!r} ({schedule.timezone}) into {study.default_warehouse}")
        asyncio.run(Watch(session, served, tell).over(runner))


def _load(files: Sequence[Path]) -> list[Study]:
    from sojourn.pipelines.steps.fitting import check_models

    studies: dict[Path, Study] = {}
    for file in dict.fromkeys(file.absolute() for file in files):
        study = Study.load(file)
        check_models(study)
        require_command(study)
        if (other := studies.setdefault(study.default_warehouse.resolve(), study)) is not study:
            raise StudyError(f"{file} and {other.file} both write {study.default_warehouse}. Give one another `name`.")
    return list(studies.values())


def _catch_up_once(deployment: UUID) -> None:
    """Of the runs missed while nothing served them, keep the last: the others would find the same data."""
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        missed = client.get_scheduled_flow_runs_for_deployments([deployment], scheduled_before=datetime.now(UTC))
        missed = sorted((run for run in missed if run.auto_scheduled), key=lambda run: str(run.expected_start_time))
        for run in missed[:-1]:
            client.delete_flow_run(run.id)
