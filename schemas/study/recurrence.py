"""`[recurrence]`: the times since the last event and until the next."""

from typing import Literal, Self

from pydantic import Field, model_validator

from sojourn.schemas.study.section import Expr, OneOrMore, Section


class Reported(Section):
    """A recurrence time from a survey question: a bracket, an exact time, or a year and an interview date."""

    direction: Literal["backward", "forward"] = "backward"
    """Whether the question looks back or ahead."""
    lower: Expr | None = None
    """The lower end of a bracket."""
    upper: Expr | None = None
    """Its upper end, which is blank if the answer is censored."""
    time: Expr | None = None
    """In place of a bracket, an exact time."""
    event: Expr | None = None
    """0 censors the answer at its lower end."""
    year: Expr | None = None
    """In place of either, the event's year. Times are then in years."""
    month: Expr | None = None
    """The event's month, if it was asked."""
    interview: Expr | None = None
    """With `year`: a date, or a year with its fraction."""
    state: Expr | None = None
    """The person's state at the interview."""
    prior_events: Expr | None = None
    """The number of earlier events."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        keys = ("lower", "upper", "time", "event", "year", "month", "interview")
        given = {key for key in keys if getattr(self, key) is not None} - {"event"}
        if given not in ({"lower", "upper"}, {"time"}, {"year", "interview"}, {"year", "month", "interview"}):
            raise ValueError("give `lower` and `upper`, or `time`, or `year` and `interview` (with `month`, if asked)")
        return self


class Recurrence(Section):
    at: OneOrMore[int] | None = Field(None, min_length=1)
    """A reference wave, or a list. Left out, it is each person's last wave backward and first wave forward."""
    horizon: float | None = Field(None, gt=0)
    """Censor times past this, each at a boundary of the person's own brackets."""
    reported: Reported | None = None
    """A survey question, in a wide file. It replaces the panel's table for its direction."""
