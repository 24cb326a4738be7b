"""`[episodes]`: a file of dated episodes."""

from typing import Literal

from sojourn.schemas.study.section import Expr, Section, State


class Episodes(Section):
    start: Expr
    end: Expr
    state: Expr
    unit: Literal["day", "week", "month", "quarter", "year"] = "month"
    priority: list[State] | None = None
    until: Expr | None = None
