"""A paper's table for Word and Excel."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from docx import Document
from docx.enum.table import WD_TABLE_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Pt
from xlsxwriter import Workbook

from sojourn.pipelines.present.numbers import printable
from sojourn.pipelines.present.tables.paper import Cell, PaperTable
from sojourn.pipelines.present.tables.plain import with_minus

_FONT = "Times New Roman"
# The width of a page's text, and about that of a letter, in points.
_PAGE, _LETTER = 432, 5.4


def _widths(table: PaperTable, length: Callable[[str], int] = len) -> list[int]:
    """Of each column, in letters. `length` measures the headings and labels."""
    columns = zip(table.header, *([cell.text for cell in table.cells(row)] for row in table.rows), strict=True)
    numbers = (max(length(title), *map(len, texts)) + 6 for title, *texts in columns)
    return [max(length(row.label) for row in table.rows) + 5, *numbers]


def _on_page(table: PaperTable) -> list[float]:
    """Widths in letters. Where the page is too narrow, headings and labels wrap before a number has to."""
    full, least = _widths(table), _widths(table, lambda text: max(map(len, text.split()), default=0))
    spare = min(max((_PAGE / _LETTER - sum(least)) / max(sum(full) - sum(least), 1), 0), 1)
    return [narrow + spare * (wide - narrow) for narrow, wide in zip(least, full, strict=True)]


def write_word(table: PaperTable, path: Path) -> None:
    document = Document()
    document.core_properties.author = document.core_properties.comments = ""
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = _FONT, Pt(10)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(1), 1
    grid = document.add_table(0, len(table.header) + 1)
    grid.alignment, grid.autofit = WD_TABLE_ALIGNMENT.LEFT, False
    widths = _on_page(table)
    letter = min(_LETTER, _PAGE / sum(widths))
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(width * letter)
    if table.groups:
        cells, start = grid.add_row().cells, 1
        for title, span in table.groups:
            merged = cells[start].merge(cells[start + span - 1])
            _write(merged, Cell(title))
            _rule([merged], "top", *["bottom"] * bool(title))
            start += span
        _rule(cells[:1], "top")
    cells = grid.add_row().cells
    for cell, title in zip(cells[1:], table.header, strict=True):
        _write(cell, Cell(title))
    _rule(cells, *["top"] * (not table.groups), "bottom")
    for row in table.rows:
        cells = grid.add_row().cells
        label = cells[0].paragraphs[0]
        label.add_run(printable(row.label)).italic = row.role == "heading"
        label.paragraph_format.left_indent = Pt(10 * (row.role == "inner"))
        for cell, content in zip(cells[1:], table.cells(row), strict=True):
            _write(cell, content)
        _rule(cells, *["top"] * (row.role == "ruled"), *["bottom"] * (row is table.rows[-1]))
    notes = document.add_paragraph()
    notes.add_run(printable(" ".join(table.notes))).font.size = Pt(9)
    notes.paragraph_format.space_before, notes.paragraph_format.right_indent = Pt(4), Pt(_PAGE - sum(widths) * letter)
    document.save(str(path))


def _write(cell: Any, content: Cell) -> None:
    paragraph = cell.paragraphs[0]
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    # An indent as wide as the mark keeps the number centred.
    paragraph.paragraph_format.left_indent = Pt(3.2 * len(content.mark))
    paragraph.add_run(with_minus(content))
    paragraph.add_run(content.mark).font.superscript = True


def _rule(cells: Any, *sides: str) -> None:
    """python-docx has no call for a cell's borders."""
    lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
    for cell in cells if sides else ():
        cell._tc.get_or_add_tcPr().append(parse_xml(f"<w:tcBorders {nsdecls('w')}>{lines}</w:tcBorders>"))


def write_excel(table: PaperTable, path: Path) -> None:
    """Numbers keep their full precision, and their format shows the stars and the parentheses."""
    head = [["", *(title if not at else "" for title, span in table.groups for at in range(span))]] * bool(table.groups)
    head.append(["", *table.header])
    with Workbook(path, {"tmpdir": path.parent}) as book:
        sheet = book.add_worksheet("Table")
        sheet.hide_gridlines(2)
        for column, width in enumerate(_widths(table)):
            sheet.set_column(column, column, width)
        for at, titles in enumerate(head):
            look = {
                "top": not at,
                "bottom": titles is head[-1],
                "align": "center" if titles is head[-1] else "center_across",
            }
            for column, title in enumerate(titles):
                sheet.write_string(at, column, title, book.add_format(look))
        for at, row in enumerate(table.rows, len(head)):
            rules = {"top": row.role == "ruled", "bottom": row is table.rows[-1]}
            label = book.add_format({**rules, "italic": row.role == "heading", "indent": int(row.role == "inner")})
            sheet.write_string(at, 0, row.label, label)
            for column, cell in enumerate(table.cells(row), 1):
                look = book.add_format({**rules, "align": "center", "num_format": _number_format(cell)})
                if cell.value is None:
                    sheet.write_string(at, column, cell.text + cell.mark, look)
                else:
                    sheet.write_number(at, column, cell.value, look)
        for at, note in enumerate(table.notes, len(head) + len(table.rows)):
            sheet.write_string(at, 0, note)


def _number_format(cell: Cell) -> str:
    if cell.value is None:
        return "@"
    decimals = re.search(r"\.(\d+)", cell.text)
    digits = "0.0E+00" if "e" in cell.text else "#,##0" + (f".{'0' * len(decimals[1])}" if decimals else "")
    return (f'"("{digits}")"' if cell.text.startswith("(") else digits) + f'"{cell.mark}"' * bool(cell.mark)
