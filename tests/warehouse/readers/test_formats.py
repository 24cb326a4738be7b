import gzip
import shutil
import struct
import zipfile
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from sojourn.schemas.errors import DataError, StudyError
from sojourn.warehouse.readers import base, statistical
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


def write_xlsb(path):
    """Only Excel writes this format, so its records are laid out here after the specification, [MS-XLSB]."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        if isinstance(value, str):
            return record(6, struct.pack("<II", column, 0) + text(value))
        if isinstance(value, date):
            return record(5, struct.pack("<IId", column, 1, (value - date(1899, 12, 30)).days))
        return b"" if value is None else record(5, struct.pack("<IId", column, 0, value))

    rows = [PANEL.columns, *PANEL.rows()]
    cells = (record(0, struct.pack("<I13x", n)) + b"".join(map(cell, range(5), row)) for n, row in enumerate(rows))
    sheet = [record(129), record(148, struct.pack("<4I", 0, 3, 0, 4)), record(145), *cells, record(146), record(130)]
    entry = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("data"))
    styles = [record(617, struct.pack("<I", 2)), *(record(47, struct.pack("<HH12x", 0, shown)) for shown in (0, 14))]
    link = '<Relationships><Relationship Id="rId1" Type="x/worksheet" Target="worksheets/sheet1.bin"/></Relationships>'
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("xl/workbook.bin", record(131) + record(143) + entry + record(144) + record(132))
        book.writestr("xl/_rels/workbook.bin.rels", link)
        book.writestr("xl/styles.bin", b"".join(styles))
        book.writestr("xl/worksheets/sheet1.bin", b"".join(sheet))


FIXTURES = Path(__file__).with_name("fixtures")
WRITERS = {
    **dict.fromkeys(["rds", "rda", "sas7bdat.gz", "xls", "ods"], lambda path: shutil.copy(FIXTURES / path.name, path)),
    "xlsb": write_xlsb,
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


@pytest.mark.parametrize("suffix", ["parquet", "arrow", "xlsx", "dta", "sav", "xpt", "rds", "rda", "ods"])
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


def test_an_r_workspace_gives_the_frame_that_is_named(tmp_path):
    path = str(FIXTURES / "several.RData")
    result = read(tmp_path, {}, path=path, member="kinds")
    assert list(result.types)[-4:] == ["job", "y_time", "y_status", "rownames"]
    assert result.rows == [
        (1, "out", 1, 1, "é", date(2020, 3, 1), 1, 1, 5, 1, "a"),
        (2, None, None, None, "é", date(2020, 3, 1), 2, None, 6, 0, "b"),
        (3, "chômage", 0, 3, "é", date(2020, 3, 1), 30, None, 7, 1, "c"),
    ]
    assert (result.comments["job"], result.sql("FROM raw.labels")[0]) == ("Job", ("job", "1", "works"))
    assert "notes is not a plain vector" in result.warnings
    with pytest.raises(DataError, match=r"panel, kinds. Name one with \[source\] member"):
        read(tmp_path, {}, path=path)
    with pytest.raises(StudyError, match="Did you mean 'kinds'"):
        read(tmp_path, {}, path=path, member="kind")


def test_parquet_from_r_keeps_havens_labels(tmp_path):
    # R's serialisation, as text, of an empty double with the attribute labels = c(work = 1).
    about = "A 3 263427 197888 5 UTF-8 526 0 1026 1 262153 6 labels 526 1 1 1026 1 262153 5 names 16 1 262153 4 work"
    metadata = {"ARROW:extension:name": "arrow.r.vctrs", "ARROW:extension:metadata": "\n".join(about.split())}
    metadata["ARROW:extension:metadata"] += "\n254\n254\n"
    table = pa.table([[1.0, 3.0]], pa.schema([pa.field("s1", pa.float64(), metadata=metadata)]))
    pq.write_table(table, tmp_path / "p.parquet")
    result = read(tmp_path, {}, path="p.parquet")
    assert (result.column("s1"), result.sql("FROM raw.labels")) == ([1, 3], [("s1", "1", "work")])


MARCH = date(2020, 3, 1)
DAYS, SPSS_SECONDS = (MARCH - date(1960, 1, 1)).days, (MARCH - date(1582, 10, 14)).days * 86_400


@pytest.mark.parametrize(
    ("suffix", "counts"),
    [
        ("dta", {"%tdDD/NN/CCYY": DAYS, "%-td": DAYS, "%dM_d": DAYS, "%tcDDmonCCYY": DAYS * 86_400_000, "%tmCY": 722}),
        ("xpt", {"MONYY7.": DAYS, "YYQ6.": DAYS, "EURDFDD10.": DAYS, "DTDATE9.": DAYS * 86_400}),
        ("sav", dict.fromkeys(["MOYR8", "QYR8", "ADATE10", "DATETIME20"], SPSS_SECONDS)),
    ],
)
def test_a_date_is_known_by_the_family_of_its_display_format(tmp_path, suffix, counts):
    names = [f"s{n}" for n in range(len(counts))]
    frame = pl.DataFrame({name: [float(count), 1e17] for name, count in zip(names, counts.values(), strict=True)})
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    write(frame, tmp_path / f"p.{suffix}", variable_format=dict(zip(names, counts, strict=True)))
    result = read(tmp_path, {}, path=f"p.{suffix}")
    assert result.rows == [(MARCH,) * len(names), (None,) * len(names)]
    assert "s1 has dates outside the years 1 to 9999" in result.warnings


def test_hours_go_on_past_a_day(tmp_path):
    frame = pl.DataFrame({"s1": 1, "hours": [8 * 3600, 32 * 3600 + 90, -1.5]}, strict=False)
    pyreadstat.write_sav(frame, tmp_path / "p.sav", variable_format={"hours": "TIME8"})
    assert read(tmp_path, {}, path="p.sav").column("hours") == ["08:00:00", "32:01:30", "-00:00:01.500000"]


@pytest.mark.parametrize(("unit", "start"), [("week", 3121), ("month", date(2020, 1, 8))])
def test_statas_weeks_are_dates_unless_the_study_counts_weeks(tmp_path, unit, start):
    frame = pl.DataFrame({"id": 1, "a": [3121.0]})
    pyreadstat.write_dta(frame, tmp_path / "p.dta", variable_format={"a": "%tw"})
    tables = {"panel": None, "episodes": {"start": "a", "end": "a", "state": "'x'", "unit": unit}}
    assert read(tmp_path, {}, tables, path="p.dta", layout="episodes", id="id").column("a") == [start]


def test_a_four_byte_float_is_the_number_that_was_typed(tmp_path):
    frame = pl.DataFrame({"s1": pl.Series([999.9, None, 123456792], dtype=pl.Float32)})
    frame.write_parquet(tmp_path / "p.parquet")
    frame.to_pandas().to_stata(tmp_path / "p.dta", write_index=False)
    for path in ("p.parquet", "p.dta"):
        assert read(tmp_path, {}, path=path).column("s1") == [999.9, None, 123456792]


def test_a_code_that_the_study_calls_a_state_is_not_missing(tmp_path):
    frame = pl.DataFrame({"s1": [0.0, -1.0], "age": [0.0, 3.0]})
    ranges = {name: [{"lo": -5.0, "hi": 0.0}] for name in frame.columns}
    pyreadstat.write_sav(frame, tmp_path / "p.sav", missing_ranges=ranges)
    tables = {"panel": {"state": "s{wave}", "states": {"never": [0]}}}
    assert read(tmp_path, {}, tables, path="p.sav").rows == [(0, None), (None, 3)]


@pytest.mark.parametrize("suffix", ["xpt", "por"])
def test_a_transport_file_is_parsed_once_however_many_its_batches(tmp_path, monkeypatch, suffix):
    frame = pl.select(S1=pl.int_range(4000) / 4, NOTE=pl.lit("a/b * ").str.head(pl.int_range(4000) % 4))
    frame = frame.with_columns(S1=pl.when(pl.int_range(4000) % 7 > 0).then("S1"))
    path, parsed = tmp_path / f"p.{suffix}", []
    (pyreadstat.write_por if suffix == "por" else pyreadstat.write_xport)(frame, path)
    original = statistical.Statistical._read

    def counted(reader, source, **options):
        result = original(reader, source, **options)
        parsed.append(0 if isinstance(source, str) else source.tell())
        return result

    monkeypatch.setattr(statistical.Statistical, "_read", counted)
    monkeypatch.setattr(base, "BATCH_CELLS", 400)
    assert read(tmp_path, {}, path=path.name).rows == [(number, note or None) for number, note in frame.rows()]
    assert len(parsed) > 8
    assert 1 <= sum(parsed) / path.stat().st_size < 2


@pytest.mark.parametrize("name", ["errors.xlsx", "errors.ods", "errors.csv"])
def test_a_failed_formula_is_missing_and_named_if_its_column_is_used(tmp_path, name):
    files = {name: "id,s1,wage\n1,1,2.5\n2,2,#DIV/0!\n" if name.endswith("csv") else (FIXTURES / name).read_bytes()}
    result = read(tmp_path, files, {"covariates": {"fixed": ["wage"]}})
    assert result.column("wage") == [2.5, None]
    assert "the column wage has" in result.warnings
    assert not read(tmp_path, files).warnings


def test_formulas_that_were_never_worked_out_are_refused_if_used(tmp_path):
    write_workbook(tmp_path / "p.xlsx", data=[[None, "id", "s1", "wage"], [None, 1, 1, 2], [None, 2, 1, "=B3*2"]])
    assert read(tmp_path, {}, path="p.xlsx").column("wage") == [2, None]
    with pytest.raises(DataError, match="wage has formulas with no stored result, as in row 3"):
        read(tmp_path, {}, {"covariates": {"fixed": ["wage"]}}, path="p.xlsx")


def test_numbers_that_a_workbook_holds_as_text(tmp_path):
    write_workbook(tmp_path / "p.xlsx", data=[["s1", "income", "hours"], [1, "1.250", "37,5"], [1, 980, 40]])
    assert read(tmp_path, {}, path="p.xlsx").rows == [(1, 1250, 37.5), (1, 980, 40)]
    write_workbook(tmp_path / "p.xlsx", data=[["s1", "rate", "hours"], [1, 1.125, "37,5"], [1, "n/a", 40]])
    assert read(tmp_path, {}, path="p.xlsx").rows == [(1, 1.125, 37.5), (1, None, 40)]


def test_a_workbook_with_a_password(tmp_path):
    locked = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + "EncryptedPackage".encode("utf-16-le")
    with pytest.raises(DataError, match="has a password"):
        read(tmp_path, {"p.xlsx": locked})


@pytest.mark.parametrize(
    "units", [["", "code", "years"], ["Person", "Status in 2020", "Age"], ["", "", "(years)"], ["", "-", "-"]]
)
def test_a_row_of_units_or_labels_is_left_out_and_named(tmp_path, units):
    rows = [["id", "s1", "age"], units, *([n, 1, 30 + n] for n in range(4))]
    write_workbook(tmp_path / "p.xlsx", data=rows)
    for files in ({"p.csv": "\n".join(",".join(map(str, row)) for row in rows)}, {}):
        result = read(tmp_path, files, path=next(iter(files), "p.xlsx"))
        assert result.rows == [tuple(row) for row in rows[2:]]
        assert "row 2" in result.warnings
        assert list(result.counts.values()) == [1]


def test_a_first_person_who_answered_nothing_is_no_row_of_units(tmp_path):
    assert len(read(tmp_path, {"p.csv": "id,s1,s2\nP1,refused,refused\nP2,1,1\nP3,1,2\nP4,2,2\n"}).rows) == 4
