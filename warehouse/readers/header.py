"""Finding the table in a sheet or a text file that a person has laid out."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile, zip_longest

import polars as pl

from sojourn.schemas.errors import DataError, listing
from sojourn.warehouse.readers.base import Reader
from sojourn.warehouse.readers.mentions import Mentions
from sojourn.warehouse.readers.values import BLANKS, NOT_A_NUMBER

HEAD_ROWS = 60

_NUMBER = re.compile(r"\s*[+-]?[\d.,]*\s*")
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)
_NOTE = re.compile(r"(sources?|notes?|quelle|fuente|nb|n\.b\.) ?[:.]|[#*]+ |```|©|\(\d+ rows?\b", re.IGNORECASE)
_FOOTER_ROWS = 10


def is_blank(row: Sequence[str]) -> bool:
    return not "".join(row).strip()


def usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, float]:
    """The commonest number of cells in a row, and the share of rows that have it."""
    widths = Counter(len(row) for row in rows if not is_blank(row) and not row[0].startswith("#"))
    width = max(widths, key=lambda n: (widths[n], n), default=0)
    return width, widths[width] / max(1, widths.total())


def find_header(rows: Sequence[Sequence[str]], mentions: Mentions) -> tuple[int, int]:
    """The header's index, and how many of the study's columns it names.

    It is the row that names most of them, and otherwise the first that is nearly as full as any.
    """
    filled = [sum(1 for cell in row if cell.strip()) for row in rows]
    words = [[cell.strip() for cell in row if not _NUMBER.fullmatch(cell)] for row in rows]
    named = [len(mentions.among(list(dict.fromkeys(row)))) for row in words]
    enough = 0.7 * min(max(filled), usual_width(rows)[0] + 1)
    full = [n > 0 and n >= enough for n in filled]
    for at, row in enumerate(rows):
        # R leaves the first name empty.
        full[at] = full[at] or (filled[at] == len(row) - 1 >= 2 and not row[0].strip())
    best = max(range(len(rows)), key=lambda at: (named[at], full[at] and not rows[at][0].startswith("#"), -at))
    return best, named[best]


def refuse_headless(reader: Reader, header: Sequence[str], line: int) -> None:
    place = reader.request.place
    if reader.request.options.skip is None and all(_NUMBER.fullmatch(cell) for cell in header):
        raise DataError(
            f"{reader.file}, line {line}: numbers stand where the column names should be. A fixed-width file needs "
            f"{place} dictionary. If these are the names, write {place} skip = {line - 1}."
        )


def captions(reader: Reader, rows: Sequence[Sequence[str]], line: int) -> int:
    """How many of the rows under the header, the first on `line`, hold units or labels and not data."""
    if not rows or any(_is_datum(cell, set()) for cell in rows[0]):
        return 0
    rows = [[cell.strip() for cell in row] for row in rows]
    data = [row for row in rows[2:] if not is_blank(row)]
    columns = [set(column) - BLANKS - NOT_A_NUMBER for column in zip_longest(*data, fillvalue="")]
    numeric = [bool(column) and all(map(_NUMBER.fullmatch, column)) for column in columns]

    def is_caption(row: Sequence[str]) -> bool:
        words = {at: cell for at, cell in enumerate(row[: len(columns)]) if cell not in BLANKS | NOT_A_NUMBER}
        if not words or any(_is_datum(cell, set() if numeric[at] else columns[at]) for at, cell in words.items()):
            return False
        # A person who answered nothing still has an id like the others'.
        numbered = all(re.search(r"\d", cell) for cell in columns[0]) and not re.search(r"\d", row[0])
        bracketed = all(cell[0] in "([{" for cell in words.values())
        return bracketed or (any(numeric[at] for at in words) and (numbered or numeric[0]))

    n = len(list(takewhile(is_caption, rows[:2]))) if len(data) > 1 else 0
    if n:
        shown = listing((repr(cell[:20]) for cell in rows[0] if cell), 3)
        reader.warn(f"{reader.file}: row {line} ({shown}) was left out, as it holds units or labels and not data.")
    return n


def _is_datum(cell: str, others: set[str]) -> bool:
    return cell in others or bool(_NUMBER.fullmatch(cell) and re.search(r"\d", cell))


def without_repeated_header(reader: Reader, batch: pl.DataFrame) -> pl.DataFrame:
    """Files that were joined end to end repeat their header."""
    named = [column for column in batch if column.name not in reader.unnamed]
    if len(named) < 2 or any(column.dtype != pl.String for column in named) or not (named[0] == named[0].name).any():
        return batch
    repeats = (pl.nth(batch.get_column_index(c.name)).str.strip_chars().eq_missing(c.name) for c in named)
    kept = batch.filter(~pl.all_horizontal(repeats))
    reader.skipped["repeated header"] += batch.height - kept.height
    return kept


def footer(reader: Reader, rows: Sequence[Sequence[str]]) -> int:
    """How many of a file's last rows are not data: notes, and above them a row that adds up the others."""
    end, notes = len(rows), 0
    for at in reversed(range(max(end - _FOOTER_ROWS, 1), end) if len(reader.names) > 1 else ()):
        first = rows[at][0].strip() if rows[at] else ""
        if _NOTE.match(first) and is_blank(rows[at][1:]):
            end, notes = at, notes + 1
            reader.skipped["notes under the table"] += 1
        elif notes and is_blank(rows[at]):
            end = at
            reader.skipped["blank"] += 1
        else:
            break
    first_cells = [row[0].strip() for row in rows[:end] if row]
    if len(first_cells) > 1 and _TOTAL.fullmatch(first_cells[-1]) and first_cells[-1] not in first_cells[:-1]:
        end -= 1
        reader.skipped["totals row"] += 1
        reader.warn(f"{reader.file}: the last row begins with {first_cells[-1]!r} and was left out as a total.")
    return len(rows) - end
