import polars as pl
import pytest

from sojourn.schemas.errors import DataError, StudyError
from support.sources import read

PEOPLE = "id,fam95,s1\n003,20,1\n001,0,1\n002,10,2\n004,20,2\n"


def test_a_join_keeps_every_row_in_place_and_counts_the_unmatched(tmp_path):
    files = {"p.csv": PEOPLE, "w.csv": "ID;w\n1;0,5\n2;1,5\n3;2\n9;1\n"}
    result = read(tmp_path, files, id="id", join={"path": "w.csv", "on": "id"})
    assert result.rows == [("003", 20, 1, 2.0), ("001", 0, 1, 0.5), ("002", 10, 2, 1.5), ("004", 20, 2, None)]
    assert result.counts == {"matched in w.csv": 3, "no match in w.csv": 1, "of w.csv, matching no source row": 1}
    assert "such as id = 004" in result.warnings
    assert result.comments["w"] == "Column 2 of w.csv"
    assert [file.joined for file in result.report.files] == [False, True]


def test_family_files_join_by_interview_number_and_may_be_chained(tmp_path):
    pl.DataFrame({"V1": [10.0, 20.0], "V2": [5.0, 6.0], "V3": [0, 0]}).write_parquet(tmp_path / "f.parquet")
    joins = [
        {"path": "f.parquet", "on": {"fam95": "V1"}, "columns": {"state": "V2"}, "suffix": "95"},
        {"path": "r.csv", "on": {"state95": "code"}},
    ]
    result = read(tmp_path, {"p.csv": PEOPLE, "r.csv": "code,rate\n5,0.1\n6,0.2\n"}, join=joins, columns=["rate"])
    assert list(result.types) == ["fam95", "s1", "state95", "rate"]
    assert result.column("rate") == [0.2, None, 0.1, 0.2]


def test_leading_zeros_count_where_they_tell_people_apart(tmp_path):
    files = {"p.csv": "id,s1\n007,1\n7,1\n", "w.csv": "id,w\n7,2\n"}
    assert read(tmp_path, files, id="id", join={"path": "w.csv", "on": "id"}).column("w") == [None, 2]


def test_order_survives_a_join_of_many_row_groups(tmp_path):
    n = 300_000
    pl.select(id=pl.int_range(n), s1=1).write_parquet(tmp_path / "p.parquet")
    pl.select(id=pl.int_range(n).shuffle(1)).with_columns(w=-pl.col("id")).write_parquet(tmp_path / "w.parquet")
    result = read(tmp_path, {}, path="p.parquet", join={"path": "w.parquet", "on": "id"})
    assert result.sql("SELECT count(*) FROM raw.source WHERE id = rowid AND w = -rowid") == [(n,)]


@pytest.mark.parametrize(
    ("content", "options", "error", "message"),
    [
        ("id,w\n001,1\n001,2\n", {}, DataError, "w.csv: 2 rows have id = 001"),
        ("id,w\n8,1\n", {}, DataError, "4 of the source's 4 rows have no match"),
        ("id,w\n003,1\n", {"unmatched": "refuse"}, DataError, "3 of the source's 4 rows.*id = 001"),
        ("id,w\n001,1\n,2\n", {"keep": "all"}, DataError, "data row 2 has id = blank"),
        ("fam95,w\n20,1\n", {"keep": "all", "on": "fam95"}, StudyError, "`on` needs id"),
        ("id,S1\n001,1\n", {}, StudyError, "already has the column S1"),
        ("key,w\n001,1\n", {}, StudyError, r"w.csv: \[\[source.join\]\] on"),
    ],
)
def test_faulty_joins_are_refused(tmp_path, content, options, error, message):
    with pytest.raises(error, match=message):
        read(tmp_path, {"p.csv": PEOPLE, "w.csv": content}, id="id", join={"path": "w.csv", "on": "id", **options})


def test_a_file_for_each_wave_keeps_everyone(tmp_path):
    files = {"1.csv": "id,s\n01,1\n02,2\n", "2.csv": "id,s\n4,1\n2,1\n3,2\n", "3.csv": "id,s\n3,1\n5,1\n1,2\n"}
    tables = {"panel": {"state": ["s", "s2", "s3"]}}
    joins = [{"path": f"{n}.csv", "on": "id", "suffix": str(n)} for n in (2, 3)]
    result = read(tmp_path, files, tables, id="id", join=[join | {"keep": "all"} for join in joins])
    assert result.rows == [
        ("01", 1, None, 2),
        ("02", 2, 1, None),
        ("4", None, 1, None),
        ("3", None, 2, 1),
        ("5", None, None, 1),
    ]
    assert (result.counts["of 2.csv, added to the source"], result.warnings) == (2, "")
    assert "2.csv holds states in 2 row(s)" in read(tmp_path, files, tables, id="id", join=joins).warnings
