"""A table for a paper, apart from its file format."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from sojourn.pipelines.present.numbers import MISSING


@dataclass(frozen=True)
class Cell:
    text: str = ""
    # The number that the text shows, which a spreadsheet stores.
    value: float | None = None
    # Stars or a note's letter, set as a superscript.
    mark: str = ""

    @classmethod
    def of(cls, value: float | None, digits: int, mark: str = "", form: str = "{}") -> "Cell":
        return cls(MISSING, None, mark) if value is None else cls(form.format(figure(value, digits)), value, mark)


@dataclass(frozen=True)
class TableRow:
    label: str
    cells: Sequence[Cell] = ()
    # A `heading` names the rows under it, which are `inner`. A `ruled` row has a line above it.
    role: Literal["plain", "heading", "inner", "ruled"] = "plain"


@dataclass
class PaperTable:
    """`header` names the columns after that of the labels, and `groups` gives titles over several of them."""

    header: Sequence[str]
    rows: list[TableRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    groups: Sequence[tuple[str, int]] = ()

    @property
    def titles(self) -> list[str]:
        """For a format with one row of headings."""
        over = [title for title, span in self.groups for _ in range(span)] or [""] * len(self.header)
        return [f"{group} {title}".strip() for group, title in zip(over, self.header, strict=True)]

    def cells(self, row: TableRow) -> list[Cell]:
        return [*row.cells, *[Cell()] * (len(self.header) - len(row.cells))]


def figure(value: float, digits: int) -> str:
    """`digits` decimals, and more for a value that would otherwise show as 0."""
    if not digits:
        return f"{value:,.0f}"
    if value and not 1e-7 < abs(value) < 1e9:
        return f"{value:.1e}"
    while value and not round(value, digits):
        digits += 1
    return f"{value:,.{digits}f}"
