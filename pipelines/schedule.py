"""A study's `[schedule]`, checked without importing Prefect."""

from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.study import Study


def check_schedule(study: Study) -> None:
    if study.schedule is None:
        return
    zones = available_timezones()
    if study.schedule.timezone not in zones:
        zone = study.schedule.timezone
        raise StudyError(f"{study.file}: [schedule] timezone: {zone!r} is unknown. {nearest(zone, sorted(zones))}")
    try:
        next(CronSim(study.schedule.cron, datetime.now(ZoneInfo(study.schedule.timezone))))
    except (CronSimError, StopIteration) as error:
        raise StudyError(
            f"{study.file}: [schedule] cron: {study.schedule.cron!r} is not a schedule ({str(error) or 'it never fires'}). "
            'Give minute, hour, day, month and weekday, as in "30 6 * * 1".'
        ) from None
