"""`[covariates]`: what the derived tables carry along."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, field_validator

from sojourn.schemas.study.section import Code, Expr, Section, ShortForm, or_type
from sojourn.schemas.study.series import Series

_OR_SERIES = ShortForm(lambda _: TypeAdapter(Series).json_schema())


class Varying(Section):
    columns: Series
    """A series or an expression."""
    lag: int = Field(0, ge=0)
    """How many waves of the calendar to look back."""
    fill: Code | None = None
    """The value that replaces NULL."""


class Covariates(Section):
    fixed: Annotated[dict[str, Expr], or_type("array")] = Field(default_factory=dict)
    """An expression for each name, or a list of columns."""
    varying: Annotated[dict[str, Annotated[Varying, _OR_SERIES]], or_type("array")] = Field(default_factory=dict)
    """A series or an expression for each name, alone or in a table with `lag` and `fill`; or a list of them."""

    @field_validator("fixed", mode="before")
    @classmethod
    def _named_after_columns(cls, given: Any) -> Any:
        return {str(name): name for name in given} if isinstance(given, list) else given

    @field_validator("varying", mode="before")
    @classmethod
    def _in_full(cls, given: Any) -> Any:
        if isinstance(given, list):
            given = {str(name).replace("{wave}", "").strip("_."): name for name in given}
        if not isinstance(given, Mapping):
            return given
        return {
            name: value
            if isinstance(value, Mapping) and {"columns", "lag", "fill"} & set(value)
            else {"columns": value}
            for name, value in given.items()
        }
