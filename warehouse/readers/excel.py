"""Excel and OpenDocument workbooks, through calamine, which holds one sheet in memory."""

import datetime
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import polars as pl
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from sojourn.schemas.errors import DataError, StudyError, listing, nearest
from sojourn.schemas.study.section import code_text
from sojourn.warehouse.readers import header
from sojourn.warehouse.readers.base import Numbers, Reader, Request, batch_rows
from sojourn.warehouse.readers.files import File


class Excel(Reader):
    format = "excel"

    def __init__(self, file: File, request: Request) -> None:
        super().__init__(file, request)
        try:
            with file.unpacked(request.scratch).open("rb") as stream:
                self._sheet = self._choose(CalamineWorkbook.from_filelike(stream))
        except CalamineError as error:
            raise DataError(f"{file}: cannot be read as a workbook: {error}.") from None
        skip = request.options.skip
        rows = _head(self._sheet, skip or 0)
        if all(map(header.is_blank, rows)):
            raise DataError(f"{file}: the sheet {self._sheet.name!r} is empty.")
        at = header.find_header(rows, request.mentions)[0] if skip is None else 0
        self._above = (skip or 0) + at
        header.refuse_headless(self, rows[at], self._above + 1)
        self.name_columns(rows[at], f", row {self._above + 1}")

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
        position = {name: at for at, name in enumerate(self.names)}
        rows = self._data_rows()
        batch = list(islice(rows, batch_rows(len(self.names))))
        while batch:
            following = list(islice(rows, batch_rows(len(self.names))))
            if not following and header.is_total(self, [code_text(row[0]) for row in batch]):
                batch.pop()
            frame = pl.DataFrame([_series(name, [row[position[name]] for row in batch]) for name in names])
            yield header.without_repeated_header(self, frame)
            batch = following

    def _data_rows(self) -> Iterator[list[Any]]:
        for row in islice(_rows(self._sheet), self._above + 1, None):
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
    return pl.Series(name, [code_text(cell) for cell in cells], pl.String)
