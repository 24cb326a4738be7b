import polars as pl
import pytest

from sojourn.warehouse.readers.values import Converter


@pytest.mark.parametrize(
    ("batches", "dtype", "stale", "stray"),
    [
        ([["work", "N/A"], ["1"]], pl.String, False, None),
        ([["N/A", ".a"], ["1"]], pl.Int64, False, None),
        ([["N/A"], ["work"]], pl.String, True, None),
        ([["1", "2"], ["work"]], pl.String, True, "work"),
    ],
)
def test_a_batch_of_words_makes_a_column_text_unless_they_all_mean_missing(batches, dtype, stale, stray):
    column = Converter()
    for batch in batches:
        column.convert(pl.Series("x", batch))
    assert (column.dtype, column.stale, column.stray) == (dtype, stale, stray)
