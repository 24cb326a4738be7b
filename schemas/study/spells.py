"""`[spells]`: how observed waves are cut into spells."""

from typing import Annotated, Literal

from pydantic import Field

from sojourn.schemas.study.section import Expr, OneOrMore, Section, State


class Spells(Section):
    first_spell: Literal["left_censored", "fresh"] = "left_censored"
    """`"fresh"` if a person's first observed wave opens a spell."""
    elapsed: Expr | None = None
    """An expression for the time already spent in the state at the first observed wave, in the waves' unit. In long and
    episode files it is read from that wave's row."""
    bridge: int = Field(0, ge=0)
    """The most missed waves in a row to step over."""
    absorbing: OneOrMore[State] = Field(default_factory=list)
    """States with no time at risk."""
    last_period: Literal["drop", "keep"] = "drop"
    """`"keep"` adds a period with no event to each censored spell."""
    attrition: Literal["censor", "exit"] = "censor"
    """`"exit"` makes leaving the panel an event."""
    smooth: dict[State, Annotated[int, Field(ge=1)]] = Field(default_factory=dict)
    """Such as `{ out = 1 }`: the longest run of a state that takes the state on both sides of it."""
    new_spell: Expr | None = None
    """An expression for the waves that open a spell although the state is the same."""
