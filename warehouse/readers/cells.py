"""Lines of delimited cells parsed by Arrow, with no type guessed."""

from collections.abc import Sequence

import polars as pl
import pyarrow as pa
import pyarrow.csv as arrow_csv

from sojourn.warehouse.readers.base import Numbers


def parse_cells(
    chunk: bytes,
    header: Sequence[str],
    names: Sequence[str],
    numbers: Numbers,
    delimiter: str,
    *,
    quoted: bool = True,
    blanks: Sequence[str] = ("", "NA", "."),
) -> pl.DataFrame | None:
    """The columns `names` as text, but those in `numbers` as numbers if all are. None if a row is ragged."""
    numeric = {name: pa.float64() if dtype == pl.Float64 else pa.int64() for name, dtype in numbers.items()}
    for types in [numeric, {}] if numeric else [{}]:
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(chunk),
                arrow_csv.ReadOptions(column_names=list(header), block_size=len(chunk) + 1, use_threads=False),
                arrow_csv.ParseOptions(
                    delimiter=delimiter, quote_char=quoted and '"', newlines_in_values=True, ignore_empty_lines=False
                ),
                arrow_csv.ConvertOptions(
                    column_types={name: types.get(name, pa.large_string()) for name in names},
                    include_columns=list(names),
                    null_values=list(blanks),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            continue
        batch = pl.DataFrame(table)
        if all(column.is_finite().all() for column in batch if column.dtype == pl.Float64):  # Arrow reads "inf"
            return batch
    return None
