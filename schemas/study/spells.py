"""`[spells]`: how observed waves are cut into spells."""

from typing import Annotated, Literal

from pydantic import Field

from sojourn.schemas.study.section import Expr, OneOrMore, Section, State


class Spells(Section):
    first_spell: Literal["left_censored", "fresh"] = "left_censored"
    elapsed: Expr | None = None
    bridge: int = Field(0, ge=0)
    absorbing: OneOrMore[State] = Field(default_factory=list)
    last_period: Literal["drop", "keep"] = "drop"
    attrition: Literal["censor", "exit"] = "censor"
    # For each state, in the order in which they are judged, the longest run that is smoothed away.
    smooth: dict[State, Annotated[int, Field(ge=1)]] = Field(default_factory=dict)
    new_spell: Expr | None = None
