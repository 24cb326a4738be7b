"""Whatever a parser of ours is given, it reads it or refuses in plain words, in bounded time and memory.

Each input is a sound sample with a few edits. SOJOURN_FUZZ sets how many are tried; `make torture` tries many.
"""

import os
import re
import time
import tracemalloc
from contextlib import contextmanager

import duckdb
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sojourn.schemas.errors import RefusalError
from sojourn.schemas.study import Study
from sojourn.schemas.study.source import Files
from sojourn.transforms.expressions.dates import date_sql
from sojourn.warehouse.readers.base import Request
from sojourn.warehouse.readers.ingest import source_files
from sojourn.warehouse.readers.stack import Stack

LONG = int(os.environ.get("SOJOURN_FUZZ", 0))
SEARCH = settings(max_examples=LONG or 10, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
MOST_SECONDS, MOST_BYTES = 20, 300 * 2**20

SET_UPS = {
    "do": '#delimit ;\n* note ;\ninfix long id 1 - 2 str s1 3 x 4-6 using p.dat, clear ;\nlabel variable x "Pay" ;\n'
    'label define k -1 `"No"\' 2 "Yes", add ;\nlabel values s1 k ;\nreplace x = x / 100 ;\n',
    "dct": 'dictionary using p.dat {\n_lrecl(6)\n_column(1) int id %2f "Id"\n_skip(0) str1 s1 :k %1s\nx %3.1f\n}\n',
    "sps": "FILE HANDLE f /LRECL=6.\nDATA LIST FILE=f RECORDS=1 / id 1-2 s1 3 (A) x1 TO x3 4-6 (1).\n"
    "VARIABLE LABELS id 'Id' + 'x'.\nVALUE LABELS s1 TO x2 1 'a' -2 'b' /.\nMISSING VALUES ALL (LO THRU -1, 9, 'x').\n",
    "sas": "PROC FORMAT; VALUE k 1, 2 = 'a' low - 0 = 'b';\nDATA d; INFILE 'p' LRECL=6 FIRSTOBS=1;\n"
    "INPUT id 1-2 @3 s1 $1. +0 x 4-6 .1;\nLABEL id = 'Id'; ATTRIB x LABEL='Pay' FORMAT=k.; x = x / 10;\n",
    "xml": '<?xml version="1.0"?><codeBook><dataDscr><var name="id" dcml="1"><location StartPos="1" EndPos="2"/></var>'
    '<var name="s1"><location StartPos="3" width="4"/><labl>S</labl><catgry missing="Y"><catValu>9</catValu>'
    "<labl>NIU</labl></catgry></var></dataDscr></codeBook>",
    "sdf": "Number Year Description Name\nR00001.00  1979  IDENTIFICATION CODE  CASEID\nR02164.00 XRND REGION R\n",
}
STUDY = """name = "s"
[source]
path = ["p.csv"]
id = "id"
encoding = "utf-8"
missing = { "s{wave}" = [-1, "x"] }
join = [{ path = "p.csv", on = { id = "id" }, keep = "all" }]
[panel]
state = { 1979 = "s1", 1980 = "s2" }
states = { a = [1, { min = 100, max = 2e3 }], b = "x" }
[covariates]
fixed = ["id"]
varying = { v = { columns = "s{wave}", lag = 1 } }
[models.m]
kind = "cox"
"""
ODD = [*"\"'`;.,/\\*(){}[]<>=-+#@$%&:\n\r\t\0 é²٣\ufeff\u201c", "/*", "///", '"""', "0", "-1", "999999999", "9" * 30]
ODD += ["1e999", "nan", "inf", "true", "{}", "[]", "2020-01-01", "x1 TO x39999", "**", "~/", "<!ENTITY a 'b'>"]


@st.composite
def edited(draw, sample):
    """Tokens dropped, replaced, inserted and repeated. Long repeats show what is quadratic."""
    tokens = re.findall(r"\w+|\W", sample)
    pieces = st.sampled_from([*ODD, *sorted(set(tokens))]) | st.text(max_size=3)
    for _ in range(draw(st.integers(1, 4))):
        at, span = draw(st.integers(0, len(tokens))), draw(st.integers(0, 6))
        repeats = draw(st.sampled_from([1, 1, 1, 2, 20_000 if LONG else 50]))
        new = draw(st.sampled_from(["", "".join(tokens[at : at + span])[:40]]) | pieces)
        tokens[at : at + span] = [new * repeats]
    return "".join(tokens).encode(errors="replace")


@contextmanager
def read_or_refused():
    """Time and memory are measured in the long search alone."""
    started = time.process_time()
    if LONG:
        tracemalloc.start()
    try:
        yield
    except RefusalError as error:
        assert len(str(error).split()) > 3
        assert not re.search(r"Traceback|\w+Error\b|object at 0x", str(error))
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert not LONG or (time.process_time() - started < MOST_SECONDS and peak < MOST_BYTES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "p.dat").write_text("011123\n029456\n")
    (folder / "p.csv").write_text("R0000100,id,s1,s2\n1,1,1,2\n")
    return folder


def read_described(folder, suffix, content):
    (folder / f"p.{suffix}").write_bytes(content)
    files = Files(path=["p.csv" if suffix == "sdf" else "p.dat"], dictionary=[f"p.{suffix}"])
    [reader] = Stack(Request(files, folder, folder)).readers
    return sum(batch.height for batch in reader.batches(reader.names, {}))


@pytest.mark.parametrize("suffix", SET_UPS)
def test_the_samples_are_sound(folder, suffix):
    assert read_described(folder, suffix, SET_UPS[suffix].encode()) == (1 if suffix == "sdf" else 2)


@pytest.mark.parametrize("suffix", SET_UPS)
@SEARCH
@given(data=st.data())
def test_a_set_up_file(folder, suffix, data):
    content = data.draw(edited(SET_UPS[suffix]))
    with read_or_refused():
        read_described(folder, suffix, content)


@SEARCH
@given(edited(STUDY))
def test_a_study_file(folder, content):
    (folder / "s.toml").write_bytes(content)
    with read_or_refused():
        source_files(Study.load(folder / "s.toml"))


CON = duckdb.connect(config={"threads": 1})
DATES = st.sampled_from(["2020-01-31 10:00", "31/01/20", "31 Jan 2020", "43861", "20200131"]).flatmap(edited)
FORMATS = st.sampled_from([None, "excel", "%Y%m%d", "%d/%m/%y"]) | edited("%d/%m/%Y %H:%M").map(bytes.decode)


@settings(SEARCH, max_examples=SEARCH.max_examples // 2)
@given(DATES.map(bytes.decode) | st.floats() | st.integers(-(2**62), 2**62), FORMATS)
def test_dates(value, date_format):
    CON.execute("CREATE OR REPLACE TABLE t AS SELECT ? AS a", [value])
    with read_or_refused():
        [sql] = date_sql(CON, "t", ["a"], date_format, "[episodes]")
        CON.execute(f"SELECT CAST({sql} AS VARCHAR) FROM t").fetchall()
