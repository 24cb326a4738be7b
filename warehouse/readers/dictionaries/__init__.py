"""Set-up files that describe a file with no header. They are parsed as text and never executed."""

import re
from collections.abc import Callable, Sequence

from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.limits import MAX_DICTIONARY_BYTES
from sojourn.warehouse.readers.dictionaries.dct import parse_dct
from sojourn.warehouse.readers.dictionaries.ddi import parse_ddi
from sojourn.warehouse.readers.dictionaries.do import parse_do
from sojourn.warehouse.readers.dictionaries.layout import Layout
from sojourn.warehouse.readers.dictionaries.sas import parse_sas
from sojourn.warehouse.readers.dictionaries.spss import parse_spss
from sojourn.warehouse.readers.files import File
from sojourn.warehouse.readers.text import Text

PARSERS: dict[str, Callable[[str, Layout], None]] = {
    ".dct": parse_dct,
    ".do": parse_do,
    ".sps": parse_spss,
    ".sas": parse_sas,
    ".xml": parse_ddi,
}


class NoColumnsError(DataError):
    """The files are sound, and none of them places a column."""


def read_layout(files: Sequence[File], place: str, labels_suffice: bool = False) -> Layout:
    """One of the files places the columns; the others may add labels."""
    layout = Layout()
    for file in files:
        if file.suffix not in PARSERS:
            raise DataError(f"{file}: {place} dictionary takes a file that ends in {listing(PARSERS)} or .sdf.")
        layout.file = str(file)
        PARSERS[file.suffix](read_text(file, place), layout)
    if not layout.fields and not (labels_suffice and (layout.labels or layout.label_sets)):
        raise NoColumnsError(
            f"{listing(files)}: no statement says where the columns are (infix, DATA LIST, INPUT). "
            f"If it reads a .dct file, list both under {place} dictionary."
        )
    return layout


def read_text(file: File, place: str) -> str:
    text, parts, size = Text(file, None, place), [], 0
    for line, chunk in text.chunks():
        parts.append(text.decode(chunk, line))
        size += len(chunk)
        if file.suffix == ".dct" and re.search(r"^[ \t]*\}", parts[-1], re.MULTILINE):
            break  # the data may follow
        if size > MAX_DICTIONARY_BYTES:
            raise DataError(f"{file}: past the limit of {MAX_DICTIONARY_BYTES >> 20} MB for a set-up file.")
    return "".join(parts)
