"""`[guard]`: how far a run may move from the last published one."""

from pydantic import Field

from sojourn.schemas.study.section import Section


class Guard(Section):
    # A share of the last run's count, up or down.
    counts: float | None = Field(None, ge=0)
    # In the last run's standard errors.
    estimates: float | None = Field(None, ge=0)
