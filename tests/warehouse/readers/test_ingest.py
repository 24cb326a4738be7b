import subprocess
import sys

import duckdb
import pytest

from sojourn.schemas.errors import DataError, StudyError
from sojourn.warehouse.readers import catalogue, table
from sojourn.warehouse.readers.ingest import ingest_key, source_files
from support.sources import read, study_in, write


def test_files_stack_in_order_and_match_by_name(tmp_path):
    files = {"p10.csv": "S2|ID|S1\n1.5|b|x\n", "p9.csv": "id,s1,extra\na,01,7\n"}
    result = read(tmp_path, files, path="p*.csv", id="id")
    assert result.sql("SELECT rowid, * FROM raw.source") == [(0, "a", "01", 7, None), (1, "b", "x", None, 1.5)]
    assert [file.n_rows for file in result.report.files] == [1, 1]
    assert result.warnings == "p9.csv has no column S2: missing in all of its rows."


def test_faults_in_naming_files(tmp_path):
    write(tmp_path, {"panel.csv": "id,s1\n1,1\n", "other.csv": "key,s1\n1,1\n"})
    with pytest.raises(DataError, match=r"no file panl\.csv.*Did you mean 'panel\.csv'"):
        read(tmp_path, {}, path="panl.csv")
    with pytest.raises(StudyError, match="named twice"):
        read(tmp_path, {}, path=["panel.csv", "p*.csv"])
    with pytest.raises(DataError, match=r"other\.csv: it has no column id"):
        read(tmp_path, {}, path=["panel.csv", "other.csv"], id="id")
    with pytest.raises(StudyError, match="no column 'idd'"):
        read(tmp_path, {}, path="panel.csv", id="idd")


def test_columns_limits_what_is_stored_but_keeps_what_the_study_mentions(tmp_path):
    names = ["id", "age", "sex", "skip", "s1", "s2", "jan", "feb", "mar", "w_a", "w_b", "work", "x y"]
    files = {"p.csv": ",".join(names) + "\n" + ",".join("1" * len(names)) + "\n"}
    covariates = {"fixed": {"old": "AGE > 60 OR \"x y\" = 'work'"}, "varying": {"v": {"from": "jan", "to": "mar"}}}
    result = read(tmp_path, files, {"covariates": covariates}, id="id", where="sex = 1", columns=["W_*"])
    assert list(result.types) == [name for name in names if name not in ("skip", "work")]
    with pytest.raises(StudyError, match=r"columns: no column matches 'wrk'. Did you mean 'work'"):
        read(tmp_path, files, columns=["wrk"])


def test_a_file_too_wide_for_memory_keeps_the_mentioned_columns(tmp_path, monkeypatch):
    con = duckdb.connect(config={"memory_limit": "750MiB"})
    assert table.rows_that_fit(con, 500) is None
    assert table.rows_that_fit(con, 4_942) < 12_000 < table.rows_that_fit(con, 2_200)
    monkeypatch.setattr(table, "rows_that_fit", lambda *_: 1)
    result = read(tmp_path, {"p.csv": "x,s1\n1,2\n3,4\n"})
    assert (result.rows, len(result.report.files)) == ([(2,), (4,)], 1)
    assert "only the 1 that the study mentions" in result.warnings


def test_a_column_named_rowid_does_not_hide_the_order(tmp_path):
    assert read(tmp_path, {"p.csv": "rowid,s1\n9,1\n"}).sql("SELECT rowid, rowid_ FROM raw.source") == [(0, 9)]


def test_a_row_whose_kept_columns_are_empty_is_not_blank(tmp_path):
    assert read(tmp_path, {"p.csv": "x,s1\n1,\n,\n2,1\n"}, columns=[]).rows == [(None,), (1,)]


def test_labels_of_a_very_wide_file_are_all_kept_and_the_used_ones_commented(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue, "COMMENT_BUDGET", 3)
    result = read(tmp_path, {"p.dct": 'dictionary {\na "A"\nb\ns1 "State"\n}\n1 2 3\n'})
    assert result.comments == {"a": None, "b": None, "s1": "State"}
    assert result.sql("SELECT variable, label FROM raw.variables") == [("a", "A"), ("b", None), ("s1", "State")]


def test_the_files_and_the_key_of_a_study(tmp_path):
    write(tmp_path, dict.fromkeys(["a.txt", "a.do", "w.csv"], "x"))
    source = {"path": "a.txt", "dictionary": "a.do", "join": {"path": "w.csv", "on": "id"}}
    study = study_in(tmp_path, source)
    assert [path.name for path in source_files(study)] == ["a.txt", "a.do", "w.csv"]
    assert ingest_key(study) == ingest_key(study_in(tmp_path, source | {"missing": [9]}, models={"m": {}}))
    assert ingest_key(study) != ingest_key(study_in(tmp_path, source | {"decimal": ","}))
    assert ingest_key(study) != ingest_key(study_in(tmp_path, source, links={"rates": {"path": "w.csv", "on": "id"}}))


def test_reading_text_imports_no_more_than_it_needs(tmp_path):
    write(tmp_path, {"p.csv": "s1\n1\n", "s.toml": '[source]\npath = "p.csv"\n[panel]\nstate = "s{wave}"'})
    script = """
import sys
from sojourn.warehouse.readers.ingest import Path, Study, ingest, ingest_key, source_files
study = Study.load("s.toml")
source_files(study), ingest_key(study)
print({"duckdb", "polars"} & set(sys.modules))
import duckdb
ingest(duckdb.connect(), study, Path())
print("pandas" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True) == "set()\nFalse\n"
