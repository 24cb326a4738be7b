"""`[schedule]`: when `sojourn serve` runs the study."""

from sojourn.schemas.study.section import Section


class Schedule(Section):
    cron: str
    timezone: str = "UTC"
