"""`[panel]`: which columns hold the state at each wave."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from sojourn.schemas.study.codes import StateCode, refuse_shared
from sojourn.schemas.study.section import Code, Expr, OneOrMore, Section
from sojourn.schemas.study.series import Series


class Present(Section):
    columns: Series
    min: float | None = None
    max: float | None = None


class EventCodes(Section):
    yes: OneOrMore[Code] = Field([1, "yes", "true"])
    no: OneOrMore[Code] = Field([0, "no", "false"])


class Panel(Section):
    state: Series | None = None
    event: Series | None = None
    wave: Expr | None = None
    states: dict[str, OneOrMore[StateCode]] | None = None
    event_codes: EventCodes | None = None
    present: Present | None = None
    seam_every: int | None = Field(None, ge=1)
    seam_start: int | None = None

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
