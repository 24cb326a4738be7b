"""SAS transport and SPSS portable files, handed to ReadStat a piece at a time.

ReadStat reaches a row of these formats only by parsing all rows before it. So each batch is made a small file of its
own: the heading, followed by the batch's records.
"""

import io
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from sojourn.schemas.errors import DataError
from sojourn.warehouse.readers.files import File

Values = dict[str, Any]
# Takes a file, `row_offset` and `row_limit`, and gives the values by column.
ReadValues = Callable[[IO[bytes], int, int], Values]

_LINE = 80
_FIRST_WINDOW = 2**16


def height(values: Values) -> int:
    return len(next(iter(values.values()), ()))


def xport_batches(file: File, read: ReadValues, record_bytes: int, rows: int) -> Iterator[Values]:
    rows = -(-rows // _LINE) * _LINE  # so that a batch ends where a line does
    with file.open() as stream:
        heading = bytearray()
        while (line := stream.read(_LINE)) and not line.startswith(b"HEADER RECORD*******OBS"):
            heading += line
        heading += line
        held = b""
        while records := stream.read(rows * record_bytes):
            if b"HEADER RECORD*******MEMB" in records:
                raise DataError(f"{file}: it holds several data sets. Export the one that you need by itself.")
            # Blanks at the end of a file pad its last line, but before another record they are rows.
            records = held + records
            values = read(io.BytesIO(heading + records.ljust(-(-len(records) // _LINE) * _LINE)), 0, 0)
            held = records[height(values) * record_bytes :]
            yield values


def portable_batches(file: File, read: ReadValues, rows: int, scratch: Path) -> Iterator[Values]:
    """Records vary in length, so only the parser knows where a batch ends: where it stops reading."""
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=scratch) as text:
        with file.open() as stream, io.TextIOWrapper(stream, "latin-1") as lines:
            text.writelines(line.rstrip("\n").ljust(_LINE).encode("latin-1") for line in lines)
        size, start, window, heading = text.tell(), 0, _FIRST_WINDOW, b""
        while True:
            # The first batch is the heading and one row, which then lead every other.
            wanted = rows if start else 1
            text.seek(start)
            content, is_last = heading + text.read(window), start + window >= size
            piece = io.BytesIO(b"\n".join(content[at : at + _LINE] for at in range(0, len(content), _LINE)))
            try:
                values = read(piece, int(start > 0), wanted)
            except DataError:
                if is_last:
                    raise
                values = {}
            if height(values) < wanted and not is_last:
                window *= 2
                continue
            yield values
            if height(values) < wanted:
                return
            used = piece.tell() - piece.tell() // (_LINE + 1) - len(heading)
            heading, start, window = heading or content[:used], start + used, used + used // 4 + _LINE
