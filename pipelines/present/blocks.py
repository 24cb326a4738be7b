"""What is shown, apart from where: the terminal, Markdown and the report all render these blocks."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from sojourn.pipelines.present.numbers import printable

if TYPE_CHECKING:
    from rich.console import Console


@dataclass(frozen=True)
class Line:
    text: str
    role: Literal["heading", "plain", "note", "warning", "error", "code"] = "plain"


@dataclass(frozen=True)
class Grid:
    """A table. A row may be short: its last cell then runs on over the columns that it lacks."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    # The columns that hold text. The others hold numbers, and are set to the right.
    text: Sequence[int] = (0,)
    # A row above the header: each title with the number of columns under it.
    groups: Sequence[tuple[str, int]] = ()

    def runs_on(self, row: Sequence[str], column: int) -> bool:
        return len(row) < len(self.header) and column == len(row) - 1


Block = Line | Grid

PREFIXES = {"warning": "Warning: ", "error": "Failed: "}
_STYLES = {"heading": "bold", "note": "dim", "warning": "yellow", "error": "red", "code": "cyan"}
_GAP = "  "


def print_blocks(blocks: Iterable[Block], console: "Console") -> None:
    """Tables are never wrapped or cut, so that no digit is lost in a narrow window or a pipe."""
    from rich.text import Text

    page = Text()
    for block in blocks:
        if isinstance(block, Grid):
            for at, line in enumerate(_aligned(block)):
                page.append(f"{_GAP}{line}".rstrip() + "\n", "dim" if at <= bool(block.groups) else "")
            continue
        text = PREFIXES.get(block.role, "") + printable(block.text)
        if block.role == "heading":
            text = "\n" + text if page else text
        elif block.role == "code":
            text = _GAP + text
        else:
            width = min(max(console.width, 40), 120)
            indents = {"initial_indent": _GAP, "subsequent_indent": _GAP * 2}
            text = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False, **indents)  # type: ignore[arg-type]
        page.append(text + "\n", _STYLES.get(block.role, ""))
    console.print(page, soft_wrap=True, end="")


def width_of(grid: Grid) -> int:
    return sum(width + len(_GAP) for width in _widths(grid))


def _widths(grid: Grid) -> list[int]:
    from rich.cells import cell_len

    widths = [0] * len(grid.header)
    for row in (grid.header, *grid.rows):
        for column, cell in enumerate(row):
            if not grid.runs_on(row, column):
                widths[column] = max(widths[column], cell_len(printable(cell)))
    start = 0
    for title, span in grid.groups:
        room = sum(widths[start : start + span]) + len(_GAP) * (span - 1)
        widths[start] += max(cell_len(printable(title)) - room, 0)
        start += span
    return widths


def _aligned(grid: Grid) -> Iterator[str]:
    from rich.cells import cell_len

    def padded(cell: str, width: int, left: bool) -> str:
        space = " " * (width - cell_len(cell := printable(cell)))
        return cell + space if left else space + cell

    widths, start, titles = _widths(grid), 0, []
    for title, span in grid.groups:
        titles.append(padded(title, sum(widths[start : start + span]) + len(_GAP) * (span - 1), left=False))
        start += span
    if titles:
        yield _GAP.join(titles)
    for row in (grid.header, *grid.rows):
        yield _GAP.join(padded(cell, widths[i], i in grid.text or grid.runs_on(row, i)) for i, cell in enumerate(row))


def markdown(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Grid):
            rule = [":--" if column in block.text else "--:" for column in range(len(block.header))]
            cells = ([*map(_escaped, row), *[""] * (len(rule) - len(row))] for row in block.rows)
            rows = [[*map(_escaped, block.header)], rule, *cells]
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        else:
            lead = "### " if block.role == "heading" else ""
            if block.role in PREFIXES:
                lead = f"**{PREFIXES[block.role].strip()}** "
            parts.append(lead + _escaped(block.text))
    return "\n\n".join(parts) + "\n"


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*_\[\]|#~]", r"\\\g<0>", printable(text)).replace("&", "&amp;").replace("<", "&lt;")
