"""The `[source]` table of a study file: which files to read, and how."""

from typing import Literal

from pydantic import Field

from sojourn.schemas.section import Code, Expr, OneOrMore, Section


class Source(Section):
    path: OneOrMore[str] = Field(default_factory=list)
    layout: Literal["wide", "long", "episodes", "durations"] = "wide"
    id: OneOrMore[str] = Field(default_factory=list)
    missing: dict[str, OneOrMore[Code]] | OneOrMore[Code] = Field(default_factory=list)
    where: Expr | None = None
    dictionary: str | None = None
    columns: list[str] | None = None
    labels: bool = False
