"""`[covariates]`: what the derived tables carry along."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, field_validator

from sojourn.schemas.study.section import Code, Expr, Section
from sojourn.schemas.study.series import Series


class Varying(Section):
    columns: Series
    lag: int = Field(0, ge=0)
    fill: Code | None = None


class Covariates(Section):
    fixed: dict[str, Expr] = Field(default_factory=dict)
    varying: dict[str, Varying] = Field(default_factory=dict)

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
