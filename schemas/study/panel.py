"""`[panel]`: which columns hold the state at each wave."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from sojourn.schemas.study.codes import StateCode, refuse_shared
from sojourn.schemas.study.section import Code, Expr, OneOrMore, Section, or_type
from sojourn.schemas.study.series import Series


class Present(Section):
    columns: Series
    """A series or an expression. Where it is missing, the wave is unobserved; with neither bound, also where it is
    0."""
    min: float | None = None
    """Below this the wave is unobserved."""
    max: float | None = None
    """Above this the wave is unobserved."""


class EventCodes(Section):
    yes: OneOrMore[Code] = Field([1, "yes", "true"])
    """The codes for an event."""
    no: OneOrMore[Code] = Field([0, "no", "false"])
    """The codes for none."""


class Panel(Section):
    state: Series | None = None
    """A series or an expression for the state at each wave. A missing value is an unobserved wave."""
    event: Series | None = None
    """In place of `state`: whether the event has happened since the wave before."""
    wave: Expr | None = None
    """In a long file, an expression for the wave: a whole number. Dates on one day of the month, `2020-01` and `2020Q1`
    are counted in months, years or quarters."""
    states: dict[str, OneOrMore[StateCode]] | None = None
    """A recode, such as `{ work = [1, 2], out = [3] }`. A code may be a range of numbers. A value in neither this nor
    `missing` is refused."""
    event_codes: EventCodes | None = None
    """The codes of `event`, such as `{ yes = [1], no = [5] }`."""
    present: Annotated[Present, or_type("string", "boolean")] | None = None
    """A condition for a wave to count as observed, or a table such as `{ columns = "seq{wave}", min = 1, max = 20
    }`."""
    seam_every: int | None = Field(None, ge=1)
    """The waves that one interview covers. It adds `seam` to the periods: 1 if the step crosses interviews."""
    seam_start: int | None = None
    """A wave that opens an interview; left out, the calendar's first. It holds for everyone, so number a rotating
    panel's waves from each person's first reference month."""

    @field_validator("present", mode="before")
    @classmethod
    def _in_full(cls, given: Any) -> Any:
        return {"columns": str(given)} if isinstance(given, str | bool) else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.state is not None and self.event is not None:
            raise ValueError("give `state` or `event`, not both")
        if self.event is not None and self.states is not None:
            raise ValueError("`states` recodes `state`. For `event`, write event_codes = { yes = [1], no = [5] }")
        if self.event is None and self.event_codes is not None:
            raise ValueError("`event_codes` needs `event`")
        refuse_shared(self.states or {})
        return self
