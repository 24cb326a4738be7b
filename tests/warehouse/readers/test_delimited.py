import bz2
import csv
import errno
import gzip
import io
import lzma
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn.schemas.errors import DataError, StudyError
from sojourn.warehouse.readers import base, table, text
from support.sources import read

CLEAN = "id,town,income,s1,s2\n007,Orléans,1250.5,1,2\n7,Lyon,-3.25,,1\n8,,12,2,2\n"
ROWS = [("007", "Orléans", 1250.5, 1, 2), ("7", "Lyon", -3.25, None, 1), ("8", None, 12.0, 2, 2)]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
USES_X = {"covariates": {"fixed": ["x"]}}


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


@pytest.fixture
def tiny_batches(monkeypatch):
    monkeypatch.setattr(text, "FIRST_CHUNK_BYTES", 16)
    monkeypatch.setattr(text, "CHUNK_BYTES", 16)
    monkeypatch.setattr(table, "INSERT_CELLS", 1)


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1250", "1.250"),
    "spaced thousands": EUROPEAN.replace("1250", "1\u00a0250"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "title": "Survey of towns, 2020\n\n" + CLEAN,
    "padded title": "Survey,,,,\n,,,,\n" + CLEAN,
    "comments": "# exported today\n# by, for, and, with, us\n" + CLEAN,
    "group names": "who,where,what,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n7", "\n\n  \n,,,,\n7") + ",,,,\n\n",
    "spaces": CLEAN.replace(",", " , "),
    "spaces and quotes": CLEAN.replace(",Lyon", ', "Lyon"'),
    "blank separated": 'id town income s1 s2\n007  Orléans 1250.5 1 2\n 7 "Lyon" -3.25 . 1\n8 NA 12 2 2 \n',
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in data": CLEAN.replace("\n", ",\n").replace("s2,", "s2"),
    "trailing delimiter in header": CLEAN.replace("s2", "s2,"),
    "NA and dot": CLEAN.replace(",,1", ",.,1").replace("8,,", "8,NA,"),
    "special missing": CLEAN.replace("25,,1", "25,.r,1"),
    "whole numbers with a point": CLEAN.replace(",2\n", ",2.0\n").replace("\n8", "\n8.0"),
    "totals": CLEAN + "Total,,1259.25,3,5\n",
    "notes": CLEAN + "Total,,1259.25,3,5\n\nSource: a survey, simulated\n* provisional,,,,\n",
    "repeated header": CLEAN.replace("\n8", "\nid,town,income,s1,s2\n8"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, form):
    result = read(tmp_path, {"p.csv": SAVED_AS[form]}, id="ID")
    assert result.rows == ROWS
    assert result.types == {"id": "VARCHAR", "town": "VARCHAR", "income": "DOUBLE", "s1": "BIGINT", "s2": "BIGINT"}


@pytest.mark.parametrize("form", ["crlf", "utf-16 with tabs", "grouped thousands", "title", "blank rows", "spaces"])
def test_batch_size_changes_nothing(tmp_path, tiny_batches, form):
    assert read(tmp_path, {"p.csv": SAVED_AS[form]}, id="id").rows == ROWS


def test_lines_that_are_not_data_are_counted(tmp_path):
    result = read(tmp_path, {"p.csv": "Title\n\n" + CLEAN.replace("\n8", "\n\n8") + "Total,,1,3,5\n\n"})
    assert result.counts == {"above the header, in p.csv": 2, "blank, in p.csv": 2, "totals row, in p.csv": 1}
    assert result.report.files[0].n_rows == 3


@pytest.mark.parametrize(
    ("late", "kind", "first", "last"),
    [("0.5", "DOUBLE", 1, 0.5), ("few", "VARCHAR", "01", "few"), ("inf", "VARCHAR", "01", "inf")],
)
def test_the_last_value_counts_towards_the_type(tmp_path, tiny_batches, late, kind, first, last):
    result = read(tmp_path, {"p.csv": "s1,x,y\n" + "1,01,\n" * 12 + f"1,{late},a\n"}, USES_X)
    assert result.types == {"s1": "BIGINT", "x": kind, "y": "VARCHAR"}
    assert result.rows == [(1, first, None)] * 12 + [(1, last, "a")]
    assert (late in result.warnings) == (kind == "VARCHAR")


def test_a_late_decimal_comma_turns_earlier_points_into_thousands(tmp_path, tiny_batches):
    result = read(tmp_path, {"p.csv": "s1;x\n" + "1;1.234\n" * 9 + "1;2,5\n"}, USES_X)
    assert result.column("x") == [1234] * 9 + [2.5]


def test_a_comma_in_doubt_is_refused_only_where_it_matters(tmp_path):
    files = {"p.csv": "s1;x\n1;1,234\n2;5\n"}
    with pytest.raises(DataError, match=r"'1,234' in the column 'x'.*\[source\] decimal"):
        read(tmp_path, files, USES_X)
    assert read(tmp_path, files).column("x") == ["1,234", "5"]
    assert read(tmp_path, files, USES_X, decimal=",").column("x") == [1.234, 5]
    assert read(tmp_path, files, USES_X, decimal=".").column("x") == [1234, 5]
    assert read(tmp_path, {"p.csv": "s1;x;y\n1;1,234;0,5\n"}, USES_X).column("x") == [1.234]


def test_long_digits_and_words_stay_text(tmp_path):
    result = read(tmp_path, {"p.csv": "s1,a,b,c\nyes,123456789012345678901,9007199254740993,n/a\nno,1,1,b\n"})
    assert result.rows[0] == ("yes", "123456789012345678901", 9007199254740993, "n/a")


def test_the_study_says_which_words_are_missing_and_which_are_states(tmp_path):
    assert read(tmp_path, {"p.csv": "s1,x\n1,DK\n2,1.5\n"}, missing=["DK"]).column("x") == [None, 1.5]
    panel = {"state": "s{wave}", "states": {"america": "NA", "europe": "EU"}}
    assert read(tmp_path, {"p.csv": "s1,x\nNA,1\nEU,2\n"}, {"panel": panel}).column("s1") == ["NA", "EU"]


def test_a_code_page_is_guessed_aloud_and_can_be_set(tmp_path):
    files = {"p.csv": "s1,x\n1,Тула\n".encode("cp1251")}
    assert "[source] encoding" in read(tmp_path, files).warnings
    assert read(tmp_path, files, encoding="cp1251").rows == [(1, "Тула")]
    with pytest.raises(DataError, match="line 2: not valid utf-8"):
        read(tmp_path, files, encoding="utf8")
    with pytest.raises(StudyError, match="not an encoding"):
        read(tmp_path, files, encoding="klingon")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "p.csv: the file is empty"),
        ("\n \n", "p.csv: the file is empty"),
        ("id,s1\n", "no rows"),
        ("id,s1,S1\n1,2,3\n", "line 1: columns 2 and 3 are both named 'S1'"),
        ("id,s1,s2\n1,2,3\n\n2,3\n3,3,3\n", "p.csv, line 4: 2 values where the header has 3"),
        ("id,s1,s2\n1,2,3\n2,3,4,\n3,3\n4,4,4\n", "line 3: 4 values"),
        ("id,s1,s2\n1,2,3,4\n2,3,4,5\n", "line 2: 4 values"),
        ('id,s1\n1,"two\nlines"\n2,3,4\n', "line 4: 3 values"),
        ('id,s1\n1,a\n2,"b\n3,c\n', "line 3: a value opens a quote"),
        ('id,s1\n1,"a\n2,"b\n3,c\n', "line 2: a value opens a quote"),
        ("1,2,3\n4,5,6\n", "numbers stand where the column names should be"),
        ("<!DOCTYPE html><p>Log in", "web page"),
        (bytes(range(256)) * 4, "not a text file"),
        (gzip.compress(CLEAN.encode() * 50, mtime=0)[:-20], "damaged or cut short"),
    ],
)
def test_bad_files_are_refused_with_their_place(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, {"p.csv": content})


def test_a_late_ragged_row_is_found_although_its_columns_are_not_kept(tmp_path, tiny_batches):
    with pytest.raises(DataError, match="line 23: 2 values"):
        read(tmp_path, {"p.csv": "Title\ns1,x,y\n" + "1,2,3\n" * 20 + "1,2\n"}, columns=[])


def test_limits_are_refused_at_once(tmp_path, monkeypatch, tiny_batches):
    monkeypatch.setattr(base, "MAX_COLUMNS", 4)
    with pytest.raises(DataError, match="5 columns are past the limit of 4"):
        read(tmp_path, {"p.csv": CLEAN})
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 64)
    with pytest.raises(DataError, match="line 2: longer than the limit"):
        read(tmp_path, {"p.csv": "s1\n" + "1" * 100 + "\n"})


def test_an_archive_gives_its_one_data_file_or_asks(tmp_path):
    assert read(tmp_path, {"a.zip": zipped(p_csv=CLEAN, readme_txt="Hello")}, id="id").rows == ROWS
    files = {"a.zip": zipped(p_csv=CLEAN, q_csv=CLEAN)}
    with pytest.raises(DataError, match=r"p.csv, q.csv. Name the data with \[source\] member"):
        read(tmp_path, files)
    assert read(tmp_path, files, id="id", member="*.csv").rows == ROWS * 2


def test_a_failing_disk_is_not_called_bad_data(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(gzip.GzipFile, "read", fail)
    with pytest.raises(OSError, match="Input/output"):
        read(tmp_path, {"p.csv.gz": SAVED_AS["gzip"]})


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.lists(st.text('ab ,;"\n\t|é', max_size=6).map(lambda middle: f"x{middle}y"), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from([7, 2**16]),
)
def test_quoted_text_survives_any_cut(tmp_path_factory, values, delimiter, size):
    content = io.StringIO()
    csv.writer(content, delimiter=delimiter).writerows([("s1", "note"), *enumerate(values)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "FIRST_CHUNK_BYTES", size)
        patch.setattr(text, "CHUNK_BYTES", size)
        assert read(tmp_path_factory.mktemp("cut"), {"p.csv": content.getvalue()}).rows == list(enumerate(values))


def test_a_name_that_polars_would_take_for_a_pattern(tmp_path):
    assert read(tmp_path, {"p.csv": "s1,*,^x$\n1,a,\n2, b ,\n"}).rows == [(1, "a", None), (2, "b", None)]
