"""`[periods]`: a file with a row for each period at risk."""

from typing import Self

from pydantic import model_validator

from sojourn.schemas.study.section import Expr, Section


class Periods(Section):
    event: Expr
    period: Expr | None = None
    start: Expr | None = None
    stop: Expr | None = None
    state: Expr | None = None
    next_state: Expr | None = None
    spell: Expr | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key in ("period", "start", "stop") if getattr(self, key) is not None}
        if given not in ({"period"}, {"start", "stop"}):
            raise ValueError("give `period`, or `start` and `stop`")
        return self
