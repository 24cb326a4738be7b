"""`[durations]`: a file with a row for each spell."""

from typing import Self

from pydantic import model_validator

from sojourn.schemas.study.section import Expr, Section


class Durations(Section):
    duration: Expr | None = None
    """The spell's clock at exit or censoring."""
    event: Expr | None = None
    """1, yes or true if it ended; 0, no or false if it is censored. Write `"1"` if none is censored."""
    lower: Expr | None = None
    """In place of those two: the spell ended in (`lower`, `upper`]."""
    upper: Expr | None = None
    """Blank if the spell is censored."""
    entry: Expr | None = None
    """The clock when observation began; left out, 0. A spell that ends before it is refused."""
    state: Expr | None = None
    """The spell's state; left out, `at_risk`."""
    next_state: Expr | None = None
    """Where an event leads."""
    left_censored: Expr | None = None
    """Whether the spell's start is unknown."""
    spell: Expr | None = None
    """The spell's number. If not all are whole numbers from 1, they only give the order. Left out, it is the file's
    order."""
    periods: bool = True
    """`false` leaves `person_spell_period` empty, for times such as seconds."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key in ("duration", "event", "lower", "upper") if getattr(self, key) is not None}
        if given not in ({"duration", "event"}, {"lower", "upper"}):
            raise ValueError('give `duration` and `event` (event = "1" if none is censored), or `lower` and `upper`')
        return self
