"""Stata's format 118, which Stata 14 and later read.

Written here because pandas and ReadStat need the whole table in memory, and ReadStat widens every integer.
"""

import re
import shutil
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from sojourn.schemas.errors import listing
from sojourn.warehouse.pulls.records import Bytes, number_bytes, records, text_bytes
from sojourn.warehouse.pulls.rows import DAY, PulledColumn, Rows

_RESERVED = re.compile(
    r"_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_se|_skip|strL|str\d+|using|with"
)
_NAMES = "A Stata name is no reserved word and has at most 32 letters, digits and _, the first no digit. These are not"
_FROM_1960 = 3_653 * DAY
_LONGEST_STR, _STRL = 2045, 32768
_LONGEST_LABEL, _LONGEST_NOTE = 80, 32_000
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class _Number(NamedTuple):
    code: int
    dtype: str
    low: float
    # The first value past the range, which is Stata's missing value.
    missing: float
    format: str


_WHOLE = (
    _Number(65530, "<i1", -127, 101, "%8.0g"),
    _Number(65529, "<i2", -32_767, 32_741, "%8.0g"),
    _Number(65528, "<i4", -2_147_483_647, 2_147_483_621, "%12.0g"),
)
_DOUBLE = _Number(65526, "<f8", -(2.0**1023), 2.0**1023, "%10.0g")


def write(rows: Rows, draft: Path) -> int:
    rows = rows.with_names(_NAMES, _is_name, 32)
    with rows.settled(draft.parent, "Stata", 2_147_483_619, 32_767) as rows:
        rows = rows.with_codes_as_numbers().measured("Stata", 2**53)
        long = [c for c in rows.fields if _longest_label(c) > _LONGEST_NOTE]
        rows.refuse(long, f"A Stata label holds {_LONGEST_NOTE:,} bytes, too few for", "Add --no-labels.")
        with draft.open("wb") as file, draft.with_name("strls").open("w+b") as strls:
            _write(rows, file, strls)
        return rows.n


def _is_name(name: str) -> bool:
    return len(name) <= 32 and re.fullmatch(r"[^\W\d]\w*", name) is not None and not _RESERVED.fullmatch(name)


def _longest_label(column: PulledColumn) -> int:
    return max(len(text.encode()) for text in (column.label.text or "", *column.label.values.values()))


def _write(rows: Rows, file: BinaryIO, strls: BinaryIO) -> None:
    fields, starts = rows.fields, [0]

    @contextmanager
    def section(name: str) -> Iterator[None]:
        starts.append(file.tell())
        file.write(f"<{name}>".encode())
        yield
        file.write(f"</{name}>".encode())

    numbers = [_storage(column) for column in fields]
    pairs = list(zip(fields, numbers, strict=True))
    codes = [n.code if n else max(c.width, 1) if c.width <= _LONGEST_STR else _STRL for c, n in pairs]
    value_labels = _value_labels(rows)
    file.write(b"<stata_dta>" + _header(rows))
    for name, content in {
        "map": bytes(14 * 8),
        "variable_types": struct.pack(f"<{len(codes)}H", *codes),
        "varnames": _padded([column.name for column in fields], 129),
        "sortlist": bytes(2 * len(fields) + 2),
        "formats": _padded([n.format if n else f"%{min(max(c.width, 9), 60)}s" for c, n in pairs], 57),
        "value_label_names": _padded([column.name * (column.name in value_labels) for column in fields], 129),
        "variable_labels": _padded([_short(column.label.text or "") for column in fields], 321),
        "characteristics": b"".join(map(_note, fields)),
    }.items():
        with section(name):
            file.write(content)
    with section("data"):
        done = 0
        for batch in rows.batches([_value(column) for column in fields]):
            cells = {
                at: number_bytes(values, number.dtype, number.missing) if number else text_bytes(values, code, b"\0")
                for at, (values, number, code) in enumerate(zip(batch.columns, numbers, codes, strict=True))
                if code != _STRL
            }
            cells |= _long_texts({at: batch[at] for at, code in enumerate(codes) if code == _STRL}, done, strls)
            file.write(records([cells[at] for at in range(len(fields))]))
            done += batch.num_rows
    with section("strls"):
        strls.seek(0)
        shutil.copyfileobj(strls, file)
    with section("value_labels"):
        file.write(b"".join(_label_table(name, labels) for name, labels in value_labels.items()))
    starts.append(file.tell())
    file.write(b"</stata_dta>")
    starts.append(file.tell())
    file.seek(starts[1] + len("<map>"))
    file.write(struct.pack("<14Q", *starts))


def _header(rows: Rows) -> bytes:
    title, now = _short(rows.options.title).encode(), datetime.now()
    stamp = f"{now:%d} {_MONTHS[now.month - 1]} {now:%Y %H:%M}".encode()
    return (
        b"<header><release>118</release><byteorder>LSF</byteorder><K>%b</K><N>%b</N>"
        b"<label>%b</label><timestamp>\x11%b</timestamp></header>"
    ) % (struct.pack("<H", len(rows.fields)), struct.pack("<Q", rows.n), struct.pack("<H", len(title)) + title, stamp)


def _storage(column: PulledColumn) -> _Number | None:
    match column.kind:
        case "text":
            return None
        case "date":
            return _WHOLE[-1]._replace(format="%td")
        case "timestamp":
            return _DOUBLE._replace(format="%tc")
        case "boolean" | "integer":
            fits = (n for n in _WHOLE if n.low <= (column.low or 0) and (column.high or 0) < n.missing)
            return next(fits, _DOUBLE._replace(format="%17.0f"))
        case _:
            return _DOUBLE


def _value(column: PulledColumn) -> str:
    if column.kind == "date":
        return f"({column.plain} + {_FROM_1960}) / {DAY}"
    return f"round(({column.plain} + {_FROM_1960}) * 1000, 3)" if column.kind == "timestamp" else column.plain


def _long_texts(columns: dict[int, pa.Array], done: int, strls: BinaryIO) -> dict[int, Bytes]:
    """Each cell of a strL points to its text, which is stored after the rows, in the order of the cells."""
    pointers = {at: np.zeros((len(values), 1), "<u8") for at, values in columns.items()}
    for row, texts in enumerate(zip(*(values.to_pylist() for values in columns.values()), strict=True)):
        for at, text in zip(columns, texts, strict=True):
            if text:
                content = text.encode() + b"\0"
                strls.write(b"GSO" + struct.pack("<IQBI", at + 1, done + row + 1, 130, len(content)) + content)
                pointers[at][row] = (at + 1) | ((done + row + 1) << 16)
    return {at: cells.view(np.uint8) for at, cells in pointers.items()}


def _value_labels(rows: Rows) -> dict[str, dict[int, str]]:
    found, lost = {}, []
    for column in rows.fields:
        whole = {code: text for code, text in column.label.values.items() if re.fullmatch(r"-?\d{1,9}", code)}
        if whole and column.kind != "text":
            found[column.name] = dict(sorted((int(code), text) for code, text in whole.items()))
        if len(found.get(column.name, ())) < len(column.label.values) and not rows.options.decode:
            lost.append(column.name)
    if lost:
        rows.notes.append(f"Stata labels only whole numbers, so value labels of {listing(lost)} are left out.")
    return found


def _label_table(name: str, labels: dict[int, str]) -> bytes:
    texts = [text.encode() + b"\0" for text in labels.values()]
    *offsets, size = np.cumsum([0, *map(len, texts)]).tolist()
    table = struct.pack(f"<{2 + 2 * len(texts)}i", len(texts), size, *offsets, *labels) + b"".join(texts)
    return b"<lbl>" + struct.pack("<i", len(table)) + _padded([name], 129 + 3) + table + b"</lbl>"


def _short(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 3] + "..."


def _note(column: PulledColumn) -> bytes:
    """A label too long for Stata is kept whole as the variable's note."""
    if len(label := column.label.text or "") <= _LONGEST_LABEL:
        return b""
    notes = (
        _padded([column.name, key], 129) + text.encode() + b"\0" for key, text in (("note0", "1"), ("note1", label))
    )
    return b"".join(b"<ch>" + struct.pack("<I", len(note)) + note + b"</ch>" for note in notes)


def _padded(texts: Sequence[str], width: int) -> bytes:
    return b"".join(text.encode().ljust(width, b"\0") for text in texts)
