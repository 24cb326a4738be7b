"""`[recurrence]`: the times since the last event and until the next."""

from typing import Literal, Self

from pydantic import Field, model_validator

from sojourn.schemas.study.section import Expr, OneOrMore, Section


class Reported(Section):
    """A recurrence time from a survey question: a bracket, an exact time, or a year and an interview date."""

    direction: Literal["backward", "forward"] = "backward"
    lower: Expr | None = None
    upper: Expr | None = None
    time: Expr | None = None
    event: Expr | None = None
    year: Expr | None = None
    month: Expr | None = None
    interview: Expr | None = None
    state: Expr | None = None
    prior_events: Expr | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        keys = ("lower", "upper", "time", "event", "year", "month", "interview")
        given = {key for key in keys if getattr(self, key) is not None} - {"event"}
        if given not in ({"lower", "upper"}, {"time"}, {"year", "interview"}, {"year", "month", "interview"}):
            raise ValueError("give `lower` and `upper`, or `time`, or `year` and `interview` (with `month`, if asked)")
        return self


class Recurrence(Section):
    at: OneOrMore[int] | None = Field(None, min_length=1)
    horizon: float | None = Field(None, gt=0)
    reported: Reported | None = None
