"""A text file as chunks of whole lines, whatever its encoding and line ends."""

import codecs
import re
from collections.abc import Iterator

from sojourn.schemas.errors import DataError
from sojourn.schemas.limits import MAX_LINE_BYTES
from sojourn.schemas.text import decode_leniently, marked_encoding, unmarked_utf16
from sojourn.warehouse.readers.files import File

FIRST_CHUNK_BYTES = 2**16
CHUNK_BYTES = 2**23


class Text:
    """`chunks` gives the file's own bytes unless it is UTF-16 or UTF-32; `decode` turns a piece of them into text."""

    def __init__(self, file: File, encoding: str | None, place: str) -> None:
        self.file, self.place = file, place
        self.warning: str | None = None
        start = file.start(4096)
        marked = marked_encoding(start)
        name = marked or (codecs.lookup(encoding).name if encoding else unmarked_utf16(start))
        name = (unmarked_utf16(start) or "utf-16-le") if name == "utf-16" and not marked else name
        self._wide = name if name and name.startswith(("utf-16", "utf-32")) else None
        self._mark = len(codecs.BOM_UTF8) if marked == "utf-8-sig" else 0
        self._encoding = "utf-8" if self._wide else None if self._mark else name
        if not self._wide and len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > 1 + len(start) // 100:
            raise DataError(
                f"{file}: this is not a text file, and its name and content show no format that can be read. "
                f"Name the format with {place} format, or save the data as CSV, Parquet or Stata."
            )

    def chunks(self, first_line: int = 1) -> Iterator[tuple[int, bytes]]:
        """From `first_line` on: each chunk's first line number and its lines, all ended by a line feed."""
        for line, chunk in self._chunks():
            if rest := chunk.split(b"\n", first_line - line)[-1] if line < first_line else chunk:
                yield max(line, first_line), rest

    def _chunks(self) -> Iterator[tuple[int, bytes]]:
        line, pending = 1, b""
        for block in self._blocks():
            pending += block
            held = b"\r" if pending.endswith(b"\r") else b""  # perhaps half of a CRLF
            pending = _line_feeds(pending.removesuffix(held))
            if len(pending) > MAX_LINE_BYTES and pending.find(b"\n", 0, MAX_LINE_BYTES + 1) < 0:
                raise DataError(f"{self.file}, line {line}: longer than the limit of {MAX_LINE_BYTES >> 20} MB.")
            end = pending.rfind(b"\n") + 1
            chunk, pending = pending[:end], pending[end:] + held
            if chunk:
                yield line, chunk
                line += chunk.count(b"\n")
        if last := pending.rstrip(b"\r\x1a"):  # DOS ends a file with Ctrl-Z
            yield line, last + b"\n"

    def _blocks(self) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self._wide)() if self._wide else None
        with self.file.open() as stream:
            stream.read(self._mark)
            size = FIRST_CHUNK_BYTES
            try:
                while block := stream.read(size):
                    yield decoder.decode(block).encode() if decoder else block
                    size = CHUNK_BYTES
                if decoder:
                    decoder.decode(b"", final=True)
            except UnicodeError:
                raise DataError(f"{self.file}: not valid {self._wide}. Check {self.place} encoding.") from None

    def decode(self, content: bytes, line: int) -> str:
        """The text of `content`, which begins on `line`."""
        try:
            return content.decode(self._encoding or "utf-8")
        except UnicodeDecodeError as error:
            line += content.count(b"\n", 0, error.start)
            if self._encoding:
                raise DataError(
                    f"{self.file}, line {line}: not valid {self._encoding}. Check {self.place} encoding."
                ) from None
            word = decode_leniently(content[max(0, error.start - 8) : error.start + 8]).replace("\n", " ")
            self.warning = self.warning or (
                f"{self.file} is not UTF-8 and was read as Windows-1252 (line {line}: {word!r}). "
                f"If its letters look wrong, set {self.place} encoding."
            )
            return decode_leniently(content)


def _line_feeds(content: bytes) -> bytes:
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content
