"""`[periods]`: a file with a row for each period at risk."""

from typing import Self

from pydantic import model_validator

from sojourn.schemas.study.section import Expr, Section


class Periods(Section):
    event: Expr
    """Whether the spell ends at the row's stop."""
    period: Expr | None = None
    """A whole number k, for the time from k - 1 to k."""
    start: Expr | None = None
    """In place of `period`: where the row begins on the spell's clock. It may be fractional."""
    stop: Expr | None = None
    """Where it ends."""
    state: Expr | None = None
    """The spell's state; left out, `at_risk`."""
    next_state: Expr | None = None
    """Where an event leads."""
    spell: Expr | None = None
    """The spell's number, or a value that gives the order. Without it, the row after an event opens the next spell."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key in ("period", "start", "stop") if getattr(self, key) is not None}
        if given not in ({"period"}, {"start", "stop"}):
            raise ValueError("give `period`, or `start` and `stop`")
        return self
