"""SPSS system files.

ReadStat needs the whole table in memory. So it writes the dictionary, for one row as wide as the widest, and the
real rows then take that row's place, a batch at a time.
"""

import re
import struct
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyreadstat

from sojourn.warehouse.pulls.records import Bytes, number_bytes, records, text_bytes
from sojourn.warehouse.pulls.rows import DAY, PulledColumn, Rows, shortened

_RESERVED = {"ALL", "AND", "BY", "EQ", "GE", "GT", "LE", "LT", "NE", "NOT", "OR", "TO", "WITH"}
_NAMES = (
    "An SPSS name is no keyword and has at most 64 bytes of letters, digits, _ and ., the first a letter. These are not"
)
_FROM_1582 = 141_428 * DAY
_LONGEST_TEXT = 32_767
# Where the header holds the number of rows, and the record that holds it again, ahead of the dictionary's end.
_COUNT_AT = 80
_LONG_COUNT, _END = struct.pack("=4iq", 7, 16, 8, 2, 1), struct.pack("=2i", 999, 0)


def write(rows: Rows, draft: Path) -> int:
    rows = rows.with_names(_NAMES, _is_name, 64)
    with rows.settled(draft.parent, "SPSS", 2**31 - 1, 32_767) as rows:
        rows = rows.with_codes_as_numbers().measured("SPSS", 2**53)
        _check(rows)
        dictionary = _dictionary(rows, draft)
        values = [f"{c.plain} + {_FROM_1582}" if c.kind in ("date", "timestamp") else c.plain for c in rows.fields]
        with draft.open("wb") as file:
            file.write(dictionary)
            for batch in rows.batches(values):
                file.write(_records(rows, batch))
        return rows.n


def _is_name(name: str) -> bool:
    shape = re.fullmatch(r"[^\W\d_]([\w.@#$]*[\w@#$])?", name)
    return shape is not None and len(name.encode()) <= 64 and name.upper() not in _RESERVED


def _check(rows: Rows) -> None:
    fields = rows.fields
    wide = [column for column in fields if column.width > _LONGEST_TEXT]
    rows.refuse(wide, f"SPSS holds {_LONGEST_TEXT:,} bytes of text, too few for", "Leave it out, or use .parquet.")
    early = [c for c in fields if c.kind in ("date", "timestamp") and (c.low or 0) < DAY - _FROM_1582]
    rows.refuse(early, "SPSS has no dates before 15 October 1582", "Cast them to VARCHAR.")
    long = [column for column in fields if len((column.label.text or "").encode()) > 255]
    rows.refuse(long, "An SPSS variable label holds 255 bytes, too few for", "Add --no-labels.")
    long = [column for column in fields if any(len(text.encode()) > 120 for text in column.label.values.values())]
    rows.refuse(long, "An SPSS value label holds 120 bytes, too few for", "Add --decode or --no-labels.")


def _dictionary(rows: Rows, draft: Path) -> bytes:
    fields = rows.fields
    widest = pl.DataFrame({c.name: ["x" * _width(c) if c.kind == "text" else 1.0] for c in fields})
    pyreadstat.write_sav(
        widest,
        draft,
        file_label=shortened(rows.options.title, 64),
        column_labels={column.name: column.label.text for column in fields if column.label.text},
        variable_value_labels={column.name: labels for column in fields if (labels := _value_labels(column))},
        variable_format={column.name: _format(column) for column in fields if column.kind != "text"},
    )
    content, ending = draft.read_bytes(), _LONG_COUNT + struct.pack("=q", 1) + _END + _records(rows, widest.to_arrow())
    if not content.endswith(ending):
        raise RuntimeError("this release of pyreadstat lays out SPSS files in an unknown way")
    start = content[:_COUNT_AT] + struct.pack("=i", rows.n) + content[_COUNT_AT + 4 : -len(ending)]
    return start + _LONG_COUNT + struct.pack("=q", rows.n) + _END


def _width(column: PulledColumn) -> int:
    return max(column.width, 1, *(len(code.encode()) for code in column.label.values))


def _value_labels(column: PulledColumn) -> dict[Any, str]:
    labels: dict[Any, str] = {}
    for code, text in column.label.values.items():
        with suppress(ValueError):  # a label of a special missing value, such as Stata's .a
            labels[code if column.kind == "text" else float(code)] = text
    return labels


def _format(column: PulledColumn) -> str:
    if column.kind in ("date", "timestamp"):
        return "SDATE10" if column.kind == "date" else "DATETIME20"
    digits = min(len(f"{max(abs(column.low or 0), abs(column.high or 0)):.0f}") + 1, 30)
    return f"F{max(digits, 8)}.0" if column.kind in ("integer", "boolean") else f"F{digits + 7}.6"


def _records(rows: Rows, batch: pa.RecordBatch | pa.Table) -> bytes:
    cells = []
    for column, values in zip(rows.fields, batch.columns, strict=True):
        values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
        is_text = column.kind == "text"
        cells.append(_text(values, _width(column)) if is_text else number_bytes(values, "=f8", -sys.float_info.max))
    return records(cells)


def _text(values: pa.Array, width: int) -> Bytes:
    """Text fills slots of 8 bytes. Past 255 bytes it is cut into segments of 255, each padded to 256."""
    full = (width - 1) // 252 if width > 255 else 0
    last = -(-(width - 252 * full) // 8) * 8
    cells = text_bytes(values, 255 * full + last, b" ")
    return np.insert(cells, 255 * np.arange(1, full + 1), ord(" "), axis=1) if full else cells
