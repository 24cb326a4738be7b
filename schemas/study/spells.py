"""`[spells]`: how observed waves are cut into spells."""

from typing import Literal

from pydantic import Field

from sojourn.schemas.study.section import Expr, OneOrMore, Section, State


class Spells(Section):
    first_spell: Literal["left_censored", "fresh"] = "left_censored"
    elapsed: Expr | None = None
    bridge: int = Field(0, ge=0)
    absorbing: OneOrMore[State] = Field(default_factory=list)
    last_period: Literal["drop", "keep"] = "drop"
    attrition: Literal["censor", "exit"] = "censor"
