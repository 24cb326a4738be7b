"""Fixed-width text. A chunk is a matrix of characters, so one gather puts a delimiter between all its fields."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sojourn.schemas.errors import DataError
from sojourn.warehouse.readers.base import Numbers, Reader, Request
from sojourn.warehouse.readers.cells import parse_cells
from sojourn.warehouse.readers.dictionaries.layout import Layout
from sojourn.warehouse.readers.files import File
from sojourn.warehouse.readers.text import Text

_SEPARATOR = "\x1f"
_GATHER_BYTES = 2**24


class FixedWidth(Reader):
    format = "fixed width"

    def __init__(self, file: File, request: Request, layout: Layout, first_line: int) -> None:
        super().__init__(file, request)
        self._text = Text(file, request.options.encoding or layout.encoding, request.place)
        self._first_line = first_line + (request.options.skip or 0)
        self._record_length = layout.record_length
        fields = list(layout.fields.values())
        self.name_columns([field.name for field in fields])
        self._spans = {name: ((f.first or 1) - 1, f.last or 0) for name, f in zip(self.names, fields, strict=True)}
        self._end = max(end for _, end in self._spans.values())
        # Editors trim the blanks that end a line, which may be those of a last field of text.
        self._least = max((f.first or 1) - 1 if f.is_text else f.last or 0 for f in fields)
        self._usual = 0

    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        self.skipped.clear()
        spans = [self._spans[name] for name in names]
        ends = np.cumsum([end - start + 1 for start, end in spans]) - 1
        if ends[-1] > 4 * self._end + len(spans):
            raise DataError(f"{self.file}: the dictionary lays its variables over one another many times.")
        gather = np.concatenate([np.append(np.arange(start, end), 0) for start, end in spans])
        for line, chunk in self._text.chunks(self._first_line):
            for records in self._records(chunk, line):
                cells = records.take(gather, axis=1)
                cells[(cells == ord(_SEPARATOR)) | (cells == 0)] = ord(" ")
                cells[:, ends] = ord(_SEPARATOR)
                cells[:, -1] = ord("\n")
                content = cells.tobytes()
                if cells.itemsize > 1:
                    content = content.decode("utf-32-le").encode()
                elif not content.isascii():
                    content = self._text.decode(content, line).encode()
                batch = parse_cells(content, names, names, numbers, _SEPARATOR, None)
                if batch is None:
                    raise DataError(f"{self.file}: a field cuts a letter in two. Check {self.request.place} encoding.")
                yield batch
        self.warn(self._text.warning)

    def _records(self, chunk: bytes, first: int) -> Iterator[NDArray[np.uint8 | np.uint32]]:
        """The chunk's lines as rows of equal length, a few megabytes at a time."""
        length = chunk.index(b"\n")
        if length == self._usual >= self._end and chunk.count(b"\n") * (length + 1) == len(chunk):
            matrix = np.frombuffer(chunk, np.uint8).reshape(-1, length + 1)
            if (matrix[:, -1] == ord("\n")).all() and (matrix.max(axis=1) > ord(" ")).all() and chunk.isascii():
                yield matrix
                return
        lines, encoding = self._lines(chunk)
        kept = self._checked(lines, first)
        step = max(1, _GATHER_BYTES // self._end)
        for at in range(0, len(kept), step):
            padded = "".join(line[: self._end].ljust(self._end) for line in kept[at : at + step]).encode(encoding)
            yield np.frombuffer(padded, np.uint8 if encoding == "latin-1" else "<u4").reshape(-1, self._end)

    def _lines(self, chunk: bytes) -> tuple[list[str], str]:
        """Columns count bytes, unless the file was converted to UTF-8 and only its letters line up."""
        by_byte = chunk.decode("latin-1").split("\n")[:-1]
        try:
            by_letter = by_byte if chunk.isascii() else chunk.decode().split("\n")[:-1]
        except UnicodeDecodeError:
            return by_byte, "latin-1"
        letters, bytes_ = ({len(line) for line in lines if line} for lines in (by_letter, by_byte))
        if letters != bytes_ and (len(letters) < len(bytes_) or max(letters) == self._end):
            return by_letter, "utf-32-le"
        return by_byte, "latin-1"

    def _checked(self, lines: list[str], first: int) -> list[str]:
        numbered = [(number, line) for number, line in enumerate(lines, first) if line.strip(" \t")]
        self.skipped["blank"] += len(lines) - len(numbered)
        if numbered and not self._usual:
            self._usual = Counter(len(line) for _, line in numbered).most_common(1)[0][0]
        pad = self.request.options.short_lines == "pad"
        expected = max(self._usual, self._end)
        # Past the last variable, a line may hold blanks, or variables that the dictionary leaves out.
        most = max(self._record_length, self._end) if self._record_length else None if pad else expected
        has_more = self._usual > self._end and any(line[self._end :].strip() for _, line in numbered[:100])
        least = 0 if pad else expected if has_more else self._least
        for number, line in numbered:
            where = f"{self.file}, line {number}: {len(line):,} characters"
            if most and len(line.rstrip()) > most:
                raise DataError(f"{where} where a record has {most:,}. Mend the line, or check the dictionary.")
            if len(line) < least:
                raise DataError(
                    f"{where} where a record has {expected:,}. If the file only lacks the blanks that end its lines, "
                    f'write {self.request.place} short_lines = "pad".'
                )
        return [line for _, line in numbered]
