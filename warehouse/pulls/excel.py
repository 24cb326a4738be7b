"""Excel workbooks: the rows on one sheet, and the labels on two more."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from xlsxwriter import Workbook

from sojourn.warehouse.pulls.rows import DAY, PulledColumn, Rows

_LONGEST_TEXT = 32_767
# Excel's day number for 1 January 1970. It counts a 29 February 1900, so earlier days would be one off.
_FROM_1900, _FIRST_DAY, _LAST_DAY = 25_569, 61, 2_958_465
_DATES = {"date": "yyyy-mm-dd", "timestamp": "yyyy-mm-dd hh:mm:ss"}


def write(rows: Rows, draft: Path) -> int:
    with rows.settled(draft.parent, "An Excel sheet", 1_048_575, 16_384) as rows:
        rows = rows.measured("Excel", 10**15 - 1)
        _check(rows)
        with Workbook(draft, {"constant_memory": True, "tmpdir": draft.parent, "use_zip64": True}) as book:
            _data(book, rows)
            variables = [(column.name, column.label.text) for column in rows.fields if column.label.text]
            values = [(column.name, *pair) for column in rows.fields for pair in column.label.values.items()]
            _labels(book, "variables", {"variable": 24, "label": 100}, variables)
            _labels(book, "values", {"variable": 24, "value": 12, "label": 60}, values)
        return rows.n


def _check(rows: Rows) -> None:
    wide = [column for column in rows.fields if column.width > _LONGEST_TEXT]
    # Excel counts UTF-16 units, of which a character past U+FFFF has two.
    units = rows.aggregate([rf"max(length(regexp_replace({c.text}, '[^\x00-\x{{FFFF}}]', '..', 'g')))" for c in wide])
    wide = [column for column, n in zip(wide, units, strict=True) if n > _LONGEST_TEXT]
    rows.refuse(
        wide, f"An Excel cell holds {_LONGEST_TEXT:,} characters, too few for", "Leave it out, or use .parquet."
    )
    dates = [column for column in rows.fields if column.kind in _DATES and column.low is not None]
    outside = [c for c in dates if c.low / DAY + _FROM_1900 < _FIRST_DAY or c.high / DAY + _FROM_1900 >= _LAST_DAY + 1]
    rows.refuse(outside, "Excel has dates only from March 1900 to 9999", "Cast them to VARCHAR.")


def _sheet(book: Workbook, name: str, widths: dict[str, int]) -> Any:
    sheet, bold = book.add_worksheet(name), book.add_format({"bold": True})
    for at, (title, width) in enumerate(widths.items()):
        sheet.set_column(at, at, width)
        _write_text(sheet, 0, at, title, bold)
    sheet.freeze_panes(1, 0)
    return sheet


def _data(book: Workbook, rows: Rows) -> None:
    widths = {c.name: min(max(len(c.name), c.width, len(_DATES.get(c.kind, "")), 8), 50) + 2 for c in rows.fields}
    sheet, number = _sheet(book, "data", widths), 0
    writers = [_writer(book, sheet, column) for column in rows.fields]
    values = [f"{c.plain} / {DAY} + {_FROM_1900}" if c.kind in _DATES else c.plain for c in rows.fields]
    for batch in rows.batches(values):
        for start in range(0, batch.num_rows, 5_000):
            for row in zip(*(column.to_pylist() for column in batch.slice(start, 5_000).columns), strict=True):
                number += 1
                for at, value in enumerate(row):
                    if value is not None:
                        writers[at](number, at, value)


def _writer(book: Workbook, sheet: Any, column: PulledColumn) -> Callable[[int, int, Any], object]:
    if column.kind == "text":
        return partial(_write_text, sheet)
    if column.kind in _DATES:
        return partial(sheet.write_number, cell_format=book.add_format({"num_format": _DATES[column.kind]}))
    writer: Callable[[int, int, Any], object] = sheet.write_boolean if column.kind == "boolean" else sheet.write_number
    return writer


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    """Always as a string: `write` would make a formula of =1+1, and a link of an address."""
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would copy it into the sheet as XML
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)


def _labels(book: Workbook, name: str, widths: dict[str, int], rows: Iterable[Sequence[str]]) -> None:
    if rows := list(rows):
        sheet = _sheet(book, name, widths)
        for number, row in enumerate(rows, 1):
            for at, text in enumerate(row):
                _write_text(sheet, number, at, text)
