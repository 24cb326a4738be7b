"""Excel and OpenDocument workbooks, through calamine, which holds one sheet in memory."""

import datetime
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, PasswordError, SheetTypeEnum

from sojourn.schemas.errors import DataError, StudyError, listing, nearest
from sojourn.schemas.study.section import code_text
from sojourn.warehouse.readers import header
from sojourn.warehouse.readers.base import Numbers, Reader, Request, batch_rows
from sojourn.warehouse.readers.files import File
from sojourn.warehouse.readers.uncomputed import uncomputed_cells

# The stream that holds a locked .xlsx, or the part of a locked .ods that names its cipher.
_ENCRYPTED = re.compile("EncryptedPackage".encode("utf-16-le") + rb"|encrypted-package")


class Excel(Reader):
    format = "excel"
    points_may_group = True

    def __init__(self, file: File, request: Request) -> None:
        super().__init__(file, request)
        path = file.unpacked(request.scratch)
        try:
            with path.open("rb") as stream:
                self._sheet = self._choose(CalamineWorkbook.from_filelike(stream))
        except CalamineError as error:
            if isinstance(error, PasswordError) or _ENCRYPTED.search(path.read_bytes()):
                raise DataError(f"{file}: the workbook has a password. Save a copy without one.") from None
            raise DataError(f"{file}: cannot be read as a workbook: {error}.") from None
        skip = request.options.skip
        rows = _head(self._sheet, skip or 0)
        if all(map(header.is_blank, rows)):
            raise DataError(f"{file}: the sheet {self._sheet.name!r} is empty.")
        at = header.find_header(rows, request.mentions)[0] if skip is None else 0
        self._above = (skip or 0) + at
        header.refuse_headless(self, rows[at], self._above + 1)
        self.name_columns(rows[at], f", row {self._above + 1}")
        self._captions = header.captions(self, rows[at + 1 :], self._above + 2)
        self._note_uncomputed(path)

    def _note_uncomputed(self, path: Path) -> None:
        first_column = (self._sheet.start or (0, 0))[1]
        for row, column, is_error in uncomputed_cells(path, self._sheet.name):
            if row > self._above and 0 <= column - first_column < len(self.names):
                name = self.names[column - first_column]
                if is_error:
                    self.doubts.setdefault(name, f"has errors such as #DIV/0!, read as missing, from row {row + 1} on")
                else:
                    mend = "Open the workbook in a spreadsheet program and save it, so that they are worked out"
                    self.faults.setdefault(name, f"has formulas with no stored result, as in row {row + 1}. {mend}")

    def _choose(self, book: CalamineWorkbook) -> CalamineSheet:
        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        asked, place = self.request.options.sheet, self.request.place
        if asked is not None:
            found = [name for name in names if name.casefold() == str(asked).casefold()]
            found += names[asked - 1 : asked] if isinstance(asked, int) and asked > 0 else []
            if not found:
                raise StudyError(f"{place} sheet: {self.file} has no sheet {asked!r}. {nearest(str(asked), names)}")
            return book.get_sheet_by_name(found[0])
        if not names:
            raise DataError(f"{self.file}: the workbook has no sheet of cells.")
        merits = {name: self._merit(book.get_sheet_by_name(name)) for name in names} if len(names) > 1 else {}
        best = max(merits, key=merits.__getitem__, default=names[0])
        rivals = [name for name in merits if merits[name][:2] == merits[best][:2]]
        if len(rivals) > 1 and merits[best][0]:
            raise DataError(f"{self.file}: the sheets {listing(rivals)} all fit the study. Choose with {place} sheet.")
        if len(rivals) > 1:
            self.warn(f"{self.file}: read {best!r}, the largest of {listing(rivals)}. {place} sheet picks another.")
        return book.get_sheet_by_name(best)

    def _merit(self, sheet: CalamineSheet) -> tuple[int, bool, int]:
        rows = _head(sheet, 0)
        named = header.find_header(rows, self.request.mentions)[1] if rows else 0
        return named, sheet.width > 1 and sheet.height > 1, sheet.width * sheet.height

    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        self.skipped.clear()
        self.skipped["above the header"] = self._above
        self.skipped["captions under the header"] = self._captions
        position = {name: at for at, name in enumerate(self.names)}
        rows = self._data_rows()
        batch = list(islice(rows, batch_rows(len(self.names))))
        while batch:
            following = list(islice(rows, batch_rows(len(self.names))))
            if not following:
                del batch[len(batch) - header.footer(self, [list(map(code_text, row[:3])) for row in batch]) :]
            frame = pl.DataFrame([_series(name, [row[position[name]] for row in batch]) for name in names])
            yield header.without_repeated_header(self, frame)
            batch = following

    def _data_rows(self) -> Iterator[list[Any]]:
        for row in islice(_rows(self._sheet), self._above + 1 + self._captions, None):
            if all(isinstance(cell, str) and not cell.strip() for cell in row):
                self.skipped["blank"] += 1
            else:
                yield row


def _rows(sheet: CalamineSheet) -> Iterator[list[Any]]:
    """From the sheet's first row and its first used column."""
    return sheet.iter_rows() if sheet.height else iter(())


def _head(sheet: CalamineSheet, skip: int) -> list[list[str]]:
    return [[code_text(cell) for cell in row] for row in islice(_rows(sheet), skip, skip + header.HEAD_ROWS)]


def _series(name: str, cells: list[Any]) -> pl.Series:
    values = [None if cell == "" else cell for cell in cells]
    types = set(map(type, values)) - {type(None)}
    if types <= {int, float, bool}:
        return pl.Series(name, values, pl.Float64, strict=False)
    if types <= {datetime.date, datetime.datetime}:
        return pl.Series(name, values, pl.Datetime("us"), strict=False)
    return pl.Series(name, [_spelled(cell) for cell in cells], pl.String)


def _spelled(cell: Any) -> str:
    """A number among text. A fourth decimal keeps the point of 1.125 from being taken to mark thousands."""
    text = code_text(cell)
    return f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
