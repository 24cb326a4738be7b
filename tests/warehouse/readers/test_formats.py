import gzip
from datetime import date, datetime
from decimal import Decimal

import openpyxl
import polars as pl
import pyreadstat
import pytest

from sojourn.schemas.errors import DataError, StudyError
from sojourn.warehouse.readers import base
from support.sources import read

PANEL = pl.DataFrame(
    {
        "id": [17.0, 18.0, 19.0],
        "town": ["Lyon", "", " Metz "],
        "income": [1.0, 2.0, 2.5],
        "s1": [1.0, None, 2.0],
        "born": [date(1970, 1, 31), None, date(2001, 2, 3)],
    }
)
ROWS = [
    ("17", "Lyon", 1.0, 1, date(1970, 1, 31)),
    ("18", None, 2.0, None, None),
    ("19", "Metz", 2.5, 2, date(2001, 2, 3)),
]


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


WRITERS = {
    "parquet": lambda path: PANEL.write_parquet(path),
    "arrow": lambda path: PANEL.write_ipc(path),
    "arrows": lambda path: PANEL.write_ipc_stream(path),
    "xlsx": lambda path: write_workbook(path, data=[PANEL.columns, *PANEL.rows()]),
    "dta": lambda path: pyreadstat.write_dta(PANEL, path),
    "sav": lambda path: pyreadstat.write_sav(PANEL, path, row_compress=True),
    "zsav": lambda path: pyreadstat.write_sav(PANEL, path, compress=True),
    "por": lambda path: pyreadstat.write_por(PANEL, path),
    "xpt": lambda path: pyreadstat.write_xport(PANEL, path, file_format_version=5, table_name="P"),
}


@pytest.mark.parametrize("cells", [5, 15, 10**6])
@pytest.mark.parametrize("suffix", WRITERS)
def test_format_and_batch_size_change_nothing(tmp_path, monkeypatch, suffix, cells):
    monkeypatch.setattr(base, "BATCH_CELLS", cells)
    WRITERS[suffix](tmp_path / f"p.{suffix}")
    result = read(tmp_path, {}, path=f"p.{suffix}", id="id")
    assert result.rows == ROWS
    assert list(result.types.values()) == ["VARCHAR", "VARCHAR", "DOUBLE", "BIGINT", "DATE"]


@pytest.mark.parametrize("suffix", ["parquet", "arrow", "xlsx", "dta", "sav", "xpt"])
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / f"p.{suffix}"
    WRITERS[suffix](path)
    with pytest.raises(DataError, match=f"p.{suffix}: "):
        read(tmp_path, {path.name: path.read_bytes()[: -190 if suffix == "dta" else -30]})


def test_content_shows_the_format_of_a_packed_and_misnamed_file(tmp_path):
    WRITERS["dta"](tmp_path / "p.dta")
    packed = gzip.compress((tmp_path / "p.dta").read_bytes())
    assert read(tmp_path, {"download.gz": packed}, id="id", columns=["income"]).rows == [r[:1] + r[2:4] for r in ROWS]


def test_stata_keeps_labels_and_drops_special_missing_values(tmp_path):
    import pandas as pd

    pyreadstat.write_dta(
        pd.DataFrame({"s1": [1, "r", 2, 3], "since": [720, 721, -1, 0]}),
        tmp_path / "p.dta",
        column_labels={"s1": "Person's work"},
        variable_value_labels={"s1": {1: "works", 2: "idle"}},
        missing_user_values={"s1": ["r"]},
        variable_format={"since": "%tm"},
    )
    result = read(tmp_path, {}, path="p.dta")
    assert result.column("s1") == [1, None, 2, 3]
    assert result.column("since")[1:3] == [date(2020, 2, 1), date(1959, 12, 1)]
    assert result.comments == {"s1": "Person's work", "since": "Column 2 of p.dta"}
    assert result.sql("FROM raw.labels") == [("s1", "1", "works"), ("s1", "2", "idle")]
    assert read(tmp_path, {}, path="p.dta", labels=True).column("s1") == ["works", None, "idle", "3"]


def test_spss_user_missing_values_are_missing(tmp_path):
    frame = pl.DataFrame({"s1": [1.0, 9.0, -3.0], "s2": ["a", "X", "b"]})
    ranges = {"s1": [9.0, {"lo": -5.0, "hi": -1.0}], "s2": ["X"]}
    pyreadstat.write_sav(frame, tmp_path / "p.sav", missing_ranges=ranges)
    assert read(tmp_path, {}, path="p.sav").rows == [(1, "a"), (None, None), (None, "b")]


def test_every_parquet_type_is_stored(tmp_path):
    pl.DataFrame(
        {
            "s1": pl.Series(["a", "b"], dtype=pl.Categorical),
            "flag": [True, None],
            "nan": [float("nan"), 1.0],
            "exact": [Decimal("1.50"), Decimal("2.00")],
            "big": pl.Series([2**64 - 1, 1], dtype=pl.UInt64),
            "moment": [datetime(2020, 1, 1, 12), None],
            "nested": [[1, 2], []],
            "nothing": [None, None],
        }
    ).write_parquet(tmp_path / "p.parquet")
    first = read(tmp_path, {}, path="p.parquet").rows[0]
    assert first == ("a", 1, None, 1.5, str(2**64 - 1), datetime(2020, 1, 1, 12), "[1,2]", None)


def test_a_workbook_gives_the_table_that_the_study_means(tmp_path):
    data = [[], [None, "A title"], [None, "id", "s1", 1990], [None, "007", 1, "2"], [], [None, 7, "NA", 3.5]]
    write_workbook(tmp_path / "p.xlsx", notes=[["Read", "me"]] * 20, data=data, empty=[])
    result = read(tmp_path, {}, path="p.xlsx", id="id")
    assert result.rows == [("007", 1, 2.0), ("7", None, 3.5)]
    assert list(result.types) == ["id", "s1", "1990"]
    assert result.counts == {"above the header, in p.xlsx": 2, "blank, in p.xlsx": 1}
    assert read(tmp_path, {}, path="p.xlsx", id="id", sheet=2, skip=2).rows == result.rows
    with pytest.raises(DataError, match="'empty' is empty"):
        read(tmp_path, {}, path="p.xlsx", sheet="empty")
    with pytest.raises(StudyError, match="Did you mean 'data'"):
        read(tmp_path, {}, path="p.xlsx", sheet="dta")


def test_two_sheets_that_fit_are_not_guessed_between(tmp_path):
    write_workbook(tmp_path / "p.xlsx", men=[["id", "s1"], [1, 1]], women=[["id", "s1"], [2, 1], [3, 1]])
    with pytest.raises(DataError, match=r"men, women all fit the study. Choose with \[source\] sheet"):
        read(tmp_path, {}, path="p.xlsx")
