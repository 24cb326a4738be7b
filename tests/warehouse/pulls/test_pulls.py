import csv
import gzip
from datetime import date, datetime

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from sojourn.pipelines import run
from sojourn.schemas.errors import StudyError
from sojourn.warehouse import Warehouse
from sojourn.warehouse.pulls import pull, ranges, rows
from support.commands import invoke, sojourn
from support.shown import AWKWARD, MEANINGS, crowded, jobs

READERS = {".dta": pyreadstat.read_dta, ".sav": pyreadstat.read_sav}
TYPES = """SELECT * FROM (VALUES
    (100, 101, 32741, 2147483621, 999999999999999::HUGEINT, 0.1::DOUBLE, 1.25, true, DATE '1959-12-31',
     TIMESTAMP '2020-02-29 13:14:15', 'Zoë 日本', repeat('é', 400), repeat('x', 3000), repeat('y', 2046)),
    (NULL, NULL, NULL, NULL, NULL, 'nan', NULL, NULL, NULL, NULL, NULL, NULL, NULL, 'b'),
    (-127, -128, -32768, -2147483648, -1, -1e300, -0.5, false, DATE '2024-01-31',
     TIMESTAMP '1901-01-01', '007', repeat('a', 255), 'a', NULL)
) AS t(tiny, small, medium, large, huge, real, fixed, flag, day, moment, word, wide, essay, sequel)"""


@pytest.fixture(scope="module")
def warehouse():
    with Warehouse(jobs()) as opened:
        yield opened


def read(path):
    """Rows as an independent reader sees them, with None for a missing value or empty text."""
    if path.suffix == ".xlsx":
        found = list(openpyxl.load_workbook(path)["data"].values)[1:]
    elif path.suffix == ".parquet":
        found = pl.read_parquet(path).rows()
    else:
        found = zip(*READERS[path.suffix](path, output_format="dict")[0].values(), strict=True)
    return [tuple(map(plain, row)) for row in found]


def plain(value):
    if type(value) is date:
        return datetime(value.year, value.month, value.day)
    return None if value != value or value == "" else value


@pytest.mark.parametrize("suffix", [".parquet", ".dta", ".sav", ".xlsx"])
def test_every_type_comes_back_as_it_was_whatever_the_batch(warehouse, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(rows, "_BATCH_BYTES", 12_000)
    path = tmp_path / f"out{suffix}"
    assert pull(warehouse, TYPES, path).n_rows == 3
    assert read(path) == [tuple(map(plain, row)) for row in warehouse.rows(TYPES)]
    pull(warehouse, TYPES, path, where="false")
    assert read(path) == [] and list(tmp_path.iterdir()) == [path]


def test_pandas_reads_the_stata_file_too(warehouse, tmp_path):
    pull(warehouse, TYPES, tmp_path / "out.dta", where="flag")
    frame = pd.read_stata(tmp_path / "out.dta")
    assert [str(dtype) for dtype in frame.dtypes[:4]] == ["int8", "int16", "int32", "float64"]
    assert (frame["essay"][0], frame["day"][0]) == ("x" * 3000, datetime(1959, 12, 31))


@pytest.mark.parametrize("suffix", READERS)
def test_labels_follow_columns_that_are_not_recoded(warehouse, tmp_path, suffix):
    pull(warehouse, "spells", path := tmp_path / f"out{suffix}")
    frame, meta = READERS[suffix](path)
    assert meta.variable_value_labels == {
        "sex": {1: "man", 2: "woman"},
        **dict.fromkeys(["state", "next_state", "prev_state"], MEANINGS),
    }
    assert meta.column_names_to_labels["age"] == "Age at entry"
    assert meta.column_names_to_labels["duration"] == "The spell's clock at exit or censoring"
    expected = warehouse.rows("SELECT person_id, state::INTEGER, duration FROM spells")
    assert list(frame[["person_id", "state", "duration"]].itertuples(index=False, name=None)) == expected


def test_a_label_too_long_for_stata_is_kept_as_a_note(warehouse, tmp_path):
    whole = {name: comment for name, _, comment in warehouse.columns("spells")}["after_gap"]
    pull(warehouse, "spells", tmp_path / "out.dta", columns=["AFTER_GAP"])
    assert len(whole) > 80 and whole.encode() in (tmp_path / "out.dta").read_bytes()
    assert pyreadstat.read_dta(tmp_path / "out.dta")[1].column_labels == [whole[:77] + "..."]


@pytest.mark.parametrize(
    ("query", "labelled"),
    [
        ("SELECT s.sex, state FROM spells AS s JOIN persons USING (person_id)", {"sex", "state"}),
        ("SELECT 3 - sex AS sex, state FROM spells", {"state"}),
        ("SELECT * REPLACE (3 - sex AS sex) FROM (SELECT sex, state FROM spells)", {"state"}),
        ("SELECT sex FROM spells UNION ALL SELECT female FROM spells", set()),
    ],
)
def test_a_query_keeps_the_labels_of_untouched_columns(warehouse, tmp_path, query, labelled):
    pull(warehouse, query, tmp_path / "out.parquet")
    assert set(pd.read_parquet(tmp_path / "out.parquet").attrs["value_labels"]) == labelled


def test_text_stays_text_in_excel(warehouse, tmp_path):
    texts = ["=1+1", "{=A1}", "http://example.org", "007", "<r><t>x</t></r>"]
    pull(warehouse, f'SELECT unnest({texts}) AS "=2*3", sex FROM persons LIMIT 5', tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert [(cell.value, cell.data_type) for cell in book["data"]["A"]] == [(text, "s") for text in ["=2*3", *texts]]
    assert list(book["values"].values)[1:] == [("sex", "1", "man"), ("sex", "2", "woman")]


def test_csv_disarms_formulas_and_says_so(warehouse, tmp_path):
    query = """SELECT unnest(['=1+1', '@A1', '+A1', '-1-2', '-5', '-', 'a=b']) AS "=x", -1 AS n"""
    assert "--verbatim" in pull(warehouse, query, tmp_path / "out.csv").notes[0]
    found = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[0] for row in found] == ["'=x", "'=1+1", "'@A1", "'+A1", "'-1-2", "-5", "-", "a=b"]
    assert not pull(warehouse, query, tmp_path / "out.csv.gz", verbatim=True).notes
    assert gzip.decompress((tmp_path / "out.csv.gz").read_bytes()).startswith(b"=x,n\n=1+1,-1\n")


def test_decoding(warehouse, tmp_path):
    pull(warehouse, "SELECT DISTINCT state FROM spells ORDER BY 1", tmp_path / "out.xlsx", decode=True)
    assert read(tmp_path / "out.xlsx") == [("in work",), ("out of work",), (AWKWARD,)]


@pytest.mark.parametrize(
    ("suffix", "query", "message"),
    [
        (".xlsx", "FROM range(10000000000)", "holds 1,048,575 rows"),
        (".xlsx", "SELECT 1000000000000000 AS id", "would lose digits of: 'id'"),
        (".xlsx", "SELECT repeat('😀', 16384) AS essay", "32,767 characters, too few for: 'essay'"),
        (".xlsx", "SELECT DATE '1899-12-31' AS born", "from March 1900 to 9999: 'born'"),
        (".dta", "SELECT 9007199254740993 AS id", "would lose digits of: 'id'"),
        (".dta", "SELECT 0.12345678901234567891 AS share", "would lose digits of: 'share'"),
        (".dta", "SELECT 'inf'::DOUBLE AS x", "no infinite value: 'x'"),
        (".dta", "SELECT 'infinity'::DATE AS x", "no infinite value: 'x'"),
        (".dta", f"SELECT 1 AS {'a' * 33}, 2 AS long", f"These are not: '{'a' * 33}', 'long'"),
        (".dta", "SELECT [1] AS items", "no lists, structs or blobs: 'items'"),
        (".dta", "SELECT 'a' || chr(0) AS word", "NUL character: 'word'"),
        (".sav", 'SELECT count(*), 1 AS _x, 2 AS "to"', "These are not: 'count_star.*', '_x', 'to'"),
        (".sav", "SELECT repeat('é', 16384) AS essay", "32,767 bytes of text, too few for: 'essay'"),
        (".parquet", "SELECT 10000000000000000000::HUGEINT AS total", "would lose digits of 'total'"),
        (".csv", "SELECT 1 AS a, 2 AS A", "more than one column named a"),
        (".csv", "DELETE FROM spells", "read-only"),
        (".csv", "spels", "Did you mean 'spells'"),
        (".json", "spells", "must end in one of"),
    ],
)
def test_a_refusal_names_the_cause_and_keeps_the_old_file(warehouse, tmp_path, suffix, query, message):
    (path := tmp_path / f"out{suffix}").write_text("old")
    with pytest.raises(StudyError, match=message):
        pull(warehouse, query, path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_renaming_keeps_names_apart_and_the_old_ones_as_labels(warehouse, tmp_path):
    pull(warehouse, 'SELECT 1 AS "Jul.93", 2 AS jul_93, 3 AS "1990", 4 AS "in"', tmp_path / "out.dta", rename=True)
    labels = pyreadstat.read_dta(tmp_path / "out.dta")[1].column_names_to_labels
    assert labels == {"Jul_93_2": "Jul.93", "jul_93": None, "v1990": "1990", "vin": "in"}


def test_the_source_is_never_overwritten(warehouse):
    before = (source := jobs().with_name("panel.dta")).read_bytes()
    with pytest.raises(StudyError, match="is an input"):
        pull(warehouse, "spells", source)
    assert source.read_bytes() == before


def test_stset_leaves_out_absorbing_spells(tmp_path):
    (tmp_path / "panel.csv").write_text("s1,s2,s3,s4\na,d,d,d\n")
    study = 'name = "s"\nsource.path = "panel.csv"\npanel.state = "s{wave}"\nspells.absorbing = ["d"]\n'
    (tmp_path / "study.toml").write_text(study)
    run(tmp_path / "study.toml", tmp_path / "s.duckdb", direct=True)
    with Warehouse(tmp_path / "s.duckdb") as opened:
        pulled = pull(opened, "spells", tmp_path / "spells.dta", stset=True)
    assert 'if left_censored == 0 & censor_reason != "absorbing",' in pulled.commands[1]
    frame, _ = pyreadstat.read_dta(tmp_path / "spells.dta")
    assert frame[["duration", "censor_reason"]].to_numpy().tolist() == [[1, ""], [2, "absorbing"]]


def test_the_command_with_stset(tmp_path, capsys):
    columns = "person_id,entry, duration,event,left_censored,weight"
    arguments = ["pull", crowded(), "spells", "-o", tmp_path / "my spells.dta", "--stset"]
    done = sojourn(*arguments, "--where", "state = '0'", "--columns", columns)
    stset = "stset duration if left_censored == 0 [pweight = weight], failure(event == 1) enter(time entry)"
    assert (tmp_path / "my spells.stset.do").read_text() == f'use "my spells.dta", clear\n{stset}\n'
    with Warehouse(crowded()) as warehouse:
        assert read(tmp_path / "my spells.dta") == warehouse.rows(f"SELECT {columns} FROM spells WHERE state = '0'")
    assert stset in done.stdout
    assert "needs the column duration" in invoke(capsys, *arguments, "--columns", "event", status=2).err
    assert "Did you mean 'event'?" in invoke(capsys, *arguments, "--columns", "evnt", status=2).err
    assert "--where: " in invoke(capsys, *arguments, "--where", "stat = 1", status=2).err


@pytest.mark.parametrize("suffix", [".parquet", ".dta"])
@pytest.mark.parametrize("keys", [{}, {"where": "event = 0 -- stayers", "columns": ["state", "person_id", "period"]}])
def test_a_table_sorted_in_ranges_of_persons_is_pulled_the_same(warehouse, tmp_path, monkeypatch, suffix, keys):
    whole = pull(warehouse, "person_spell_period", tmp_path / f"whole{suffix}", **keys)
    monkeypatch.setattr(ranges, "_CELLS", whole.n_rows * whole.n_columns // 3)
    parts = pull(warehouse, "person_spell_period", tmp_path / f"parts{suffix}", **keys)
    assert read(parts.path) == read(whole.path)
