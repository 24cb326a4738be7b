"""What deriving the tables leaves behind, besides the tables."""

from typing import TYPE_CHECKING, Self

from pydantic import BaseModel, ConfigDict

from sojourn.schemas.ingested import Count
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.design import Design

if TYPE_CHECKING:
    import polars as pl


class Check(BaseModel):
    """One line of `meta.checks`."""

    model_config = ConfigDict(defer_build=True)

    table: str
    name: str
    description: str
    passed: bool = True
    n_failed: int = 0

    @classmethod
    def of_values(cls, table: str) -> Self:
        """That pandera has passed the table's rows."""
        description = "Each column has its declared type, range and values, and no NULL where none is allowed"
        return cls(table=table, name="values", description=description)


class Derived(BaseModel):
    model_config = ConfigDict(defer_build=True)

    outline: Outline
    # `step` is "source" or a table's name. A step's lines do not overlap, and those that do not begin with
    # "left out" add up to the table's rows. Other steps, such as "spell starts", divide the same rows another way.
    counts: list[Count] = []
    checks: list[Check] = []
    warnings: list[str] = []
    # The statements that lead from the source to the staged rows.
    sql: list[str] = []


class Tables(dict[str, "pl.DataFrame"]):
    """Derived tables as plain frames, by name. `derived` has their outline, accounts and warnings."""

    derived: Derived
    design: Design
