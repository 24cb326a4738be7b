"""The cells of a sheet that hold an error, or a formula with no result. calamine gives both as empty cells."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from defusedxml.ElementTree import fromstring, iterparse

# A cell of type "e", or one with a formula and no value that is not of type "str".
_XLSX = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*\bt="(?P<error>e)"|(?![^>]*\bt="str")[^>]*><(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>)'
    rb'(?!<(?:\w+:)?(?:v>[^<]|is>)))[^>]*?\br="(?P<column>[A-Z]{1,3})(?P<row>[0-9]{1,7})"'
)
_BLOCK = 2**22


class Uncomputed(NamedTuple):
    """Counted from 0."""

    row: int
    column: int
    is_error: bool


def uncomputed_cells(path: Path, sheet: str) -> Iterator[Uncomputed]:
    """For .xlsx and .ods; the binary formats are not looked into."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as book:
        names = set(book.namelist())
        if "content.xml" in names:
            with book.open("content.xml") as stream:
                yield from _in_ods(stream, sheet)
        elif {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= names and (part := _part(book, sheet)) in names:
            with book.open(part) as stream:
                yield from _in_xlsx(stream)


def _part(book: zipfile.ZipFile, sheet: str) -> str:
    targets = {link.get("Id"): link.get("Target", "") for link in fromstring(book.read("xl/_rels/workbook.xml.rels"))}
    for entry in fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        if entry.get("name") == sheet:
            return posixpath.join("xl", targets.get(_attributes(entry.attrib).get("id"), "")).lstrip("/")
    return ""


def _attributes(qualified: dict[str, str]) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in qualified.items()}


def _in_xlsx(stream: IO[bytes]) -> Iterator[Uncomputed]:
    pending = b""
    while block := stream.read(_BLOCK):
        rows, _, pending = (pending + block).rpartition(b"row>")
        for cell in _XLSX.finditer(rows) if b't="e"' in rows or b"<f" in rows or b":f" in rows else ():
            column = sum((letter - 64) * 26**at for at, letter in enumerate(reversed(cell["column"])))
            yield Uncomputed(int(cell["row"]) - 1, column - 1, bool(cell["error"]))


def _in_ods(stream: IO[bytes], sheet: str) -> Iterator[Uncomputed]:
    inside, row, column = False, 0, 0
    for event, element in iterparse(stream, ("start", "end")):
        tag = element.tag.rpartition("}")[2]
        if event == "start":
            inside = _attributes(element.attrib).get("name") == sheet if tag == "table" else inside
        elif inside and tag in ("table-cell", "covered-table-cell"):
            cell = _attributes(element.attrib)
            kind = cell.get("value-type")
            if kind == "error" or ("formula" in cell and kind is None and not len(element)):
                yield Uncomputed(row, column, kind == "error")
            column += int(cell.get("number-columns-repeated", 1))
        elif tag == "table-row":
            row, column = row + inside * int(_attributes(element.attrib).get("number-rows-repeated", 1)), 0
            element.clear()
