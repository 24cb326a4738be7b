"""`[guard]`: how far a run may move from the last published one."""

from pydantic import Field

from sojourn.schemas.study.section import Section


class Guard(Section):
    counts: float | None = Field(None, ge=0)
    """The share by which a count may move, up or down, such as 0.05. It holds the people, observed waves, spells and
    periods, and each model's people and events."""
    estimates: float | None = Field(None, ge=0)
    """How many of the last run's standard errors a coefficient may move; in a model with none, its life table's
    survival, its curves or its flows."""
