"""`[series]`, `[groups]`, `[links]` and `[derive]`: variables with a value for each person at each wave."""

from collections.abc import Iterable, Mapping
from typing import Self

from pydantic import Field, model_validator

from sojourn.schemas.sql import identifier
from sojourn.schemas.study.section import Expr, Pairs
from sojourn.schemas.study.source import Files

# The windows over a person's waves: up to this one, and all of them.
OWN_WINDOWS = ("person", "life")


class Lookup(Files):
    """A link to a row of another file or, with no `path`, to another person at the same wave."""

    on: Pairs[Expr] = Field(min_length=1)
    """A table of their column = an expression of mine; or the names that are the same on both sides."""

    @model_validator(mode="after")
    def _reads_a_file(self) -> Self:
        if not self.path and (keys := self.model_dump(exclude={"on"}, exclude_defaults=True)):
            raise ValueError(f"`{next(iter(keys))}` says how to read a file, and there is no `path`")
        return self


def link_table(name: str) -> str:
    """SQL for the table that holds a link's file."""
    return "raw." + identifier(f"link_{name.casefold()}")


def refuse_clashes(tables: Mapping[str, Iterable[str]], reserved: Mapping[str, str]) -> None:
    """The names of these tables share one space, in any letter case. `reserved` says what else a name is."""
    taken = dict(reserved)
    for table, names in tables.items():
        for name in names:
            if table not in ("tables", "checks") and (not name.isidentifier() or name.startswith("__")):
                raise ValueError(
                    f"[{table}] {name!r}: a name is made of letters, digits and _, and opens with a letter"
                )
            if name.casefold() in taken:
                raise ValueError(f"[{table}] {name}: the name is taken by {taken[name.casefold()]}. Choose another")
            taken[name.casefold()] = f"[{table}] {name}"
