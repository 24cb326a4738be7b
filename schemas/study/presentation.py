"""`[labels]` and `[report]`: how results are shown. Neither changes an estimate."""

from typing import Any

from pydantic import Field, model_validator

from sojourn.schemas.study.section import Section


class Wording(Section):
    """What a covariate and its codes are called. Text alone is its `label`."""

    label: str | None = None
    """What the covariate or term is called. Text in place of the table is this."""
    values: dict[str, str] = Field(default_factory=dict)
    """What each of its codes is called."""

    @model_validator(mode="before")
    @classmethod
    def _in_full(cls, given: Any) -> Any:
        return {"label": given} if isinstance(given, str) else given


class Report(Section):
    min_cell: int | None = Field(None, ge=2)
    """Leave out what rests on fewer people than this."""
