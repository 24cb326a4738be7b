"""`[episodes]`: dated episodes, as a row for each, a roster, or a list of events."""

import re
from typing import Literal, Self

from pydantic import ConfigDict, Field, model_validator

from sojourn.schemas.study.section import Expr, Section, State

# A name, bare or in double quotes. Text in single quotes is matched too, so that nothing in it is taken for a name.
ROSTER_NAME = re.compile(r"""'(?:[^']|'')*'|"[^"]*"|(?:[\w$]|\{n\})+""")


class Episodes(Section):
    model_config = ConfigDict(serialize_by_alias=True)

    start: Expr
    """A date or a number. With `{n}`, as in `"married{n}"`, it names a roster."""
    end: Expr | None = None
    """Of the same type as `start`. Without it the rows are events, and each lasts until the next."""
    state: Expr
    """An episode with no state is left out and counted."""
    unit: Literal["day", "week", "month", "quarter", "year"] = "month"
    """The length of a wave, for dates."""
    priority: list[State] | None = None
    """Every state, the winner first. Without it, episodes that overlap are refused."""
    from_: Expr | None = Field(None, alias="from")
    """The first wave at which the person is observed: an expression or a date."""
    until: Expr | None = None
    """The end of episodes that have none, such as `"2020-12-31"` or `"interview"`. Without it they are refused. With
    `from`, `between` or no `end`, it is also the last wave at which the person is observed."""
    between: State | None = None
    """The state at the waves that no episode covers."""

    @model_validator(mode="after")
    def _last_event_ends(self) -> Self:
        if self.end is None and self.until is None:
            raise ValueError("give `end`; or, for a list of events, `until`, which ends each person's last")
        return self

    @property
    def bounded(self) -> bool:
        """Whether `until` ends a person's observation, and not only their open episodes."""
        return self.from_ is not None or self.between is not None or self.end is None


def roster_names(expression: str) -> list[str]:
    """The names in an expression that have {n}."""
    names = (name.strip('"') for name in ROSTER_NAME.findall(expression) if not name.startswith("'"))
    return [name for name in names if "{n}" in name and name != "{n}"]
