"""`[durations]`: a file with a row for each spell."""

from typing import Self

from pydantic import model_validator

from sojourn.schemas.study.section import Expr, Section


class Durations(Section):
    duration: Expr | None = None
    event: Expr | None = None
    lower: Expr | None = None
    upper: Expr | None = None
    entry: Expr | None = None
    state: Expr | None = None
    next_state: Expr | None = None
    left_censored: Expr | None = None
    spell: Expr | None = None
    periods: bool = True

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key in ("duration", "event", "lower", "upper") if getattr(self, key) is not None}
        if given not in ({"duration", "event"}, {"lower", "upper"}):
            raise ValueError('give `duration` and `event` (event = "1" if none is censored), or `lower` and `upper`')
        return self
