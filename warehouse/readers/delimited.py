"""Delimited text.

Polars parses each chunk in which every line is one row of the right length. Any other chunk goes through Python's
slower `csv`, which can say which line is at fault. Neither guesses a type from a sample.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import polars as pl

from sojourn.schemas.errors import DataError
from sojourn.schemas.limits import MAX_LINE_BYTES
from sojourn.warehouse.readers import header
from sojourn.warehouse.readers.base import Numbers, Reader, Request
from sojourn.warehouse.readers.cells import is_rectangular, parse_cells
from sojourn.warehouse.readers.files import File
from sojourn.warehouse.readers.text import Text

_TAIL_BYTES = 2**16


class Delimited(Reader):
    format = "delimited"
    points_may_group = True
    delimiter: str

    def __init__(self, file: File, request: Request, names: Sequence[str] = (), first_line: int = 1) -> None:
        """With `names`, the file has no header and its values, from `first_line` on, are separated by blanks."""
        super().__init__(file, request)
        csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE_BYTES))
        self._text = Text(file, request.options.encoding, request.place)
        self._title_rows = self._captions = 0
        self._headed = not names
        if names:
            self._first_line = first_line + (request.options.skip or 0)
            lines = self._head(self._first_line)
            self.delimiter = request.options.delimiter or ("," if lines and "," in lines[0].split('"')[0] else " ")
            self.points_may_group = False
            self.name_columns(names)
        else:
            self._read_header()

    def _head(self, first_line: int) -> list[str]:
        lines: list[str] = []
        for line, chunk in self._text.chunks(first_line):
            pieces = chunk.split(b"\n", header.HEAD_ROWS)[:-1]
            lines += [self._text.decode(piece, number) + "\n" for number, piece in enumerate(pieces, line)]
            if len(lines) >= header.HEAD_ROWS or sum(map(len, lines)) > MAX_LINE_BYTES:
                break
        return lines[: header.HEAD_ROWS]

    def _read_header(self) -> None:
        options = self.request.options
        skip = options.skip or 0
        lines = self._head(skip + 1)
        if not "".join(lines).strip():
            raise DataError(f"{self.file}: the file is empty" + (f" after line {skip}." if skip else "."))
        hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE | re.ASCII)  # Excel's
        if hint and hint[1].isascii() and len(lines) > 1:
            skip, lines = skip + 1, lines[1:]
        self.delimiter = options.delimiter or (hint[1] if hint and hint[1].isascii() else self._detect(lines))
        records = list(_records(lines, self.delimiter))
        rows = [row for _, _, row in records]
        at = header.find_header(rows, self.request.mentions)[0] if options.skip is None else 0
        first, last, names = records[at]
        header.refuse_headless(self, names, skip + first)
        self._captions = header.captions(self, rows[at + 1 :], skip + last + 1)
        at += self._captions
        self._title_rows, self._first_line = skip + first - 1, skip + records[at][1] + 1
        # A delimiter may end every row but the header, or the header alone.
        data = [row for row in rows[at + 1 :] if not header.is_blank(row)]
        width = header.usual_width(data)[0]
        if data and all(len(row) == len(names) + 1 and not row[-1].strip() for row in data):
            names = [*names, ""]
        elif 0 < width < len(names) and header.is_blank(names[width:]):
            names = names[:width]
        self.name_columns(names, f", line {skip + first}")

    def _detect(self, lines: Sequence[str]) -> str:
        def merit(delimiter: str) -> tuple[int, bool, float, int]:
            rows = [row for _, _, row in _records(lines, delimiter)]
            at, named = header.find_header(rows, self.request.mentions)
            width, share = header.usual_width(rows[at:])
            return named, len(rows[at]) > 1, share, width

        merits = {delimiter: merit(delimiter) for delimiter in ",;\t|" if any(delimiter in line for line in lines)}
        merits = merits or {",": merit(",")}
        best = max(merits, key=merits.__getitem__)
        return " " if not merits[best][1] and merit(" ")[:3] > merits[best][:3] else best

    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        self.skipped.clear()
        self.skipped["above the header"] = self._title_rows
        self.skipped["captions under the header"] = self._captions
        for line, chunk in self._whole_records():
            if not chunk.isascii():
                chunk = self._text.decode(chunk, line).encode()
            batch = self._parse_quickly(chunk, names, numbers)
            if batch is None:
                batch = self._parse_carefully(chunk, line, names)
            yield header.without_repeated_header(self, batch)
        self.warn(self._text.warning)

    def _whole_records(self) -> Iterator[tuple[int, bytes]]:
        """The data lines, in chunks that do not end inside a quoted value."""
        start, held = self._first_line, b""
        for _, chunk in self._text.chunks(start):
            if held and not self._ends_in_quotes(held):
                yield start, held
                start, held = start + held.count(b"\n"), b""
            elif len(held) > 2 * MAX_LINE_BYTES:
                self._parse_carefully(held, start, ())  # names the line whose quote is never closed
            held += chunk
        if last := self._without_footer(held):
            yield start, last

    def _ends_in_quotes(self, chunk: bytes) -> bool:
        if b'"' not in chunk or chunk.count(b'"') % 2 == 0:
            return False
        # An inch mark inside a value opens nothing, so only a parser can tell.
        lines = [*(line + "\n" for line in chunk.decode("latin-1").split("\n")[:-1]), "\n"]
        return max(first for first, _, _ in _records(lines, self.delimiter)) < len(lines)

    def _without_footer(self, chunk: bytes) -> bytes:
        body = chunk.rstrip(b"\n " + self.delimiter.encode())
        body = chunk[: chunk.index(b"\n", len(body)) + 1] if body else b""
        self.skipped["blank"] += chunk.count(b"\n", len(body))
        tail = body[-max(_TAIL_BYTES, 40 * len(self.names)) :].decode("latin-1").split("\n")[:-1]
        # A note may hold the delimiter, unquoted. It is known from a row by having fewer cells.
        rows = [line.split(self.delimiter) for line in tail]
        rows = [[row[0].strip('" '), *(row[1:] if len(row) >= len(self.names) else ())] for row in rows]
        n = header.footer(self, rows) if self._headed else 0
        return body[: len(body) - sum(len(line) + 1 for line in tail[len(tail) - n :])]

    def _parse_quickly(self, chunk: bytes, names: Sequence[str], numbers: Numbers) -> pl.DataFrame | None:
        if self.delimiter == " " and b'"' not in chunk:
            chunk = chunk.replace(b"\t", b" ")
            while b"  " in chunk:
                chunk = chunk.replace(b"  ", b" ")
            chunk = chunk.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
        elif b' "' in chunk and (self.delimiter.encode() + b' "' in chunk or b'  "' in chunk or b'\n "' in chunk):
            return None
        if not is_rectangular(chunk, len(self.names), self.delimiter):
            return None
        batch = parse_cells(chunk, self.names, names, numbers, self.delimiter, '"')
        return None if batch is None or _may_have_blank_rows(batch) else batch

    def _parse_carefully(self, chunk: bytes, start: int, names: Sequence[str]) -> pl.DataFrame:
        lines = [line + "\n" for line in chunk.decode(errors="replace").split("\n")[:-1]] + ["\n"]
        place, rows = self.request.place, []
        for first, last, row in _records(lines, self.delimiter):
            where = f"{self.file}, line {start + first - 1}"
            if last > first and (last == len(lines) or not _well_quoted(lines[first - 1 : last], self.delimiter)):
                raise DataError(f'{where}: a value opens a quote (") and does not close it.')
            if header.is_blank(row):
                self.skipped["blank"] += first < len(lines)
            elif len(row) != len(self.names):
                raise DataError(
                    f"{where}: {len(row):,} values where the {'header' if self._headed else 'dictionary'} has "
                    f"{len(self.names):,}, with {self.delimiter!r} as the delimiter. Mend the line, or set "
                    f"{place} delimiter or skip."
                )
            else:
                rows.append(row)
        wanted = set(names)
        columns = zip(self.names, zip(*rows, strict=True) if rows else [()] * len(self.names), strict=True)
        return pl.DataFrame([pl.Series(name, list(cells), pl.String) for name, cells in columns if name in wanted])


def _may_have_blank_rows(batch: pl.DataFrame) -> bool:
    blank = None
    for column in batch:
        empty = column.fill_null("").str.strip_chars() == "" if column.dtype == pl.String else column.is_null()
        blank = empty if blank is None else blank & empty
        if not blank.any():
            return False
    return True


def _records(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each record with its first and last line, counted from 1."""
    source = (line.replace("\t", " ").strip() + "\n" for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    first = 1
    for row in reader:
        yield first, reader.line_num, row
        first = reader.line_num + 1


def _well_quoted(lines: Sequence[str], delimiter: str) -> bool:
    try:
        return bool(list(islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), 1)))
    except csv.Error:
        return False
