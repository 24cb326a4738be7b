"""Lines of delimited cells parsed by Polars, with no type guessed."""

import re
from collections.abc import Sequence

import polars as pl

from sojourn.warehouse.readers.base import Numbers


def is_rectangular(chunk: bytes, width: int, delimiter: str) -> bool:
    """Whether every line is one row of `width` cells. Polars would fill a short row with NULLs unasked."""
    mark = delimiter.encode()
    outline = chunk.translate(None, bytes(set(range(256)) - set(mark + b'\n"'))).replace(b'""', b"")
    if b'"' in outline:
        outline = re.sub(rb'"[^"\n]*"', b"", outline)
    row = mark * (width - 1) + b"\n"
    return len(outline) % len(row) == 0 and outline == row * (len(outline) // len(row))


def parse_cells(
    chunk: bytes, header: Sequence[str], names: Sequence[str], numbers: Numbers, delimiter: str, quote: str | None
) -> pl.DataFrame | None:
    """The columns `names` of rectangular lines, as text; those in `numbers` as numbers, if they all are."""
    mark, wanted = delimiter.encode(), set(names)
    # A line is put first so that no data can be mistaken for the signature of a packed file.
    content = mark.join([b"_"] * len(header)) + b"\n" + chunk
    blanks = [blank for blank, sign in (("NA", b"NA"), (".", mark + b"." + mark)) if numbers and sign in chunk]
    for types in [numbers, {}] if numbers else [numbers]:
        try:
            batch = pl.read_csv(
                content,
                has_header=False,
                skip_lines=1,
                schema={name: types.get(name, pl.String()) for name in header},
                columns=[at for at, name in enumerate(header) if name in wanted] if len(names) < len(header) else None,
                separator=delimiter,
                quote_char=quote,
                null_values=blanks or None,
            )
        except pl.exceptions.PolarsError:
            continue
        finite = all(batch[name].is_finite().all() for name, dtype in types.items() if dtype == pl.Float64)
        if finite and batch.height == chunk.count(b"\n"):
            return batch
    return None
