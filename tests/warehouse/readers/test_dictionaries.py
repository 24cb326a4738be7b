from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn.schemas.errors import DataError
from sojourn.warehouse.readers import text
from sojourn.warehouse.readers.dictionaries import PARSERS
from sojourn.warehouse.readers.dictionaries.layout import Layout
from support.sources import read

DATA = "007 1147559 Lyon \n  8-2   -50      \n  9       . Metz \n"
ROWS = [("007", 1, 1475.59, "Lyon"), ("8", -2, -0.5, None), ("9", None, None, "Metz")]

SET_UPS = {
    "a.do": """#delimit ;
*  The file's heading
   MAX_REC_LENGTH : 17 ;
quietly infix str V3968_A 1 - 3  ER28043A 4 - 5 /* not; here */
   double wgt 6-11 str6 town 12-17
using [path]\\J1.txt, clear ;
#delimit cr
* a comment ///
  infix that goes on
replace wgt = wgt / 100 // implied
label variable ER28043A ///
   `"Head's work; "now""'
label define work 01 "Works" -2 `"Don't know"', add
forvalues n = 3/9 {
   label define work `n' "Other", modify
}
label values ER28043A work
""",
    "a.dct": """dictionary using /data/J1.dat {
* Don't "mind" this }
_column(1  ) str3 V3968_A %3s
_column(4  ) byte ER28043A :work %2f "Head's work; "now""
*#_column(5) byte hidden %1f
  double wgt %6.2f
_skip(1) str5 town %5s "Town }"
}
/* A licence */
""",
    "a.sps": """******
  The file's heading
******.
FILE HANDLE PSID / NAME = '[PATH]\\J1.TXT' LRECL = 17 .
DATA LIST FILE = PSID FIXED /
  V3968_A 1 - 3 (A) ER28043A 4 - 5
  wgt 6-11 (2) /* implied */ town 12-17 (a)
  .
VARIABLE LABELS ER28043A 'Head''s work; ' + '"now"'.
VALUE LABELS /ER28043A 01 "Works" -2 "Don't know".
""",
    "a.sas": """/* The file's heading */
* don't INPUT x 1-2;
proc format; value work_f 01 = "Works" -2 = 'Don''t know' 3 - 9 = "Other";
DATA J1; ATTRIB ER28043A LABEL="Head's work; ""now""\" FORMAT=F2. wgt FORMAT=F6.2;
INFILE myfile LRECL = 17;
INPUT V3968_A $ 1 - 3 @4 ER28043A 2. wgt 6-11 .2 +1 town $CHAR5. ;
format ER28043A work_f.;
run;
""",
    "a.xml": """<?xml version="1.0" encoding="UTF-8"?>
<codeBook xmlns="ddi:codebook:2_5"><dataDscr>
<var name="V3968_A"><location StartPos="1" EndPos="3"/><varFormat type="character"/></var>
<var name="ER28043A" dcml="0"><location StartPos="4" width="2"/><labl>Head's work; "now"</labl>
<catgry><catValu>01</catValu><labl>Works</labl></catgry>
<catgry><catValu>-2</catValu><labl>Don't know</labl></catgry></var>
<var name="wgt" dcml="2"><location StartPos="6" EndPos="11"/></var>
<var name="town"><location StartPos="12" EndPos="17"/><varFormat type="character"/></var>
</dataDscr></codeBook>
""",
}


def described(folder, data, name, set_up=None, tables=None, **source):
    return read(folder, {"d.txt": data, name: set_up or SET_UPS[name]}, tables, dictionary=name, **source)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("name", SET_UPS)
def test_every_kind_of_set_up_file_gives_the_same_table(tmp_path, monkeypatch, name, line_end):
    if line_end == "\r\n":
        monkeypatch.setattr(text, "FIRST_CHUNK_BYTES", 19)
        monkeypatch.setattr(text, "CHUNK_BYTES", 19)
    set_up = SET_UPS[name].replace("\n", line_end)
    result = described(tmp_path, DATA.replace("\n", line_end), name, set_up, id="v3968_a")
    assert result.rows == ROWS
    assert result.comments["ER28043A"] == 'Head\'s work; "now"'
    labels = [("ER28043A", "1", "Works"), ("ER28043A", "-2", "Don't know")]
    assert result.sql("FROM raw.labels") == ([] if name == "a.dct" else labels)
    assert not result.warnings


def test_a_second_file_adds_labels(tmp_path):
    files = {"d.txt": DATA, "a.dct": SET_UPS["a.dct"], "b.do": 'infile using a\nla de work 1 "Works"\ndrop if wgt < 0'}
    result = read(tmp_path, files, dictionary=["a.dct", "b.do"], labels=True)
    assert result.column("ER28043A") == ["Works", "-2", None]
    assert "not applied (the first: b.do, line 3)" in result.warnings


def test_a_written_point_overrides_implied_decimals(tmp_path):
    assert described(tmp_path, "  1 1  12.5 Lyon \n", "a.sps").column("wgt") == [12.5]


def test_spss_runs_of_names_and_missing_values(tmp_path):
    set_up = "/* A\n heading */\ndata list / s1 to s3 1-6 t 7 (a).\nmissing values s1 to s2 (9, lo thru -1) / t ('X')."
    assert described(tmp_path, " 1 9 9X\n-3 2-1y\n", "a.sps", set_up).rows == [(1, None, 9, None), (None, 2, -1, "y")]


@pytest.mark.parametrize(
    ("name", "set_up"),
    [
        ("a.sas", "data x; infile 'd' lrecl=9 missover DSD DLM=' '; input R1 R2; run;"),
        ("a.sps", "data list file pcdat free / R1 (F5) R2 (F2).\n"),
        ("a.dct", 'infile dictionary using d.txt {\n R1 "ID"\n R2 "X"\n}\n'),
    ],
)
def test_values_separated_by_blanks(tmp_path, name, set_up):
    assert described(tmp_path, "1 -5\n 2   10 \n", name, set_up).rows == [(1, -5), (2, 10)]


def test_a_dictionary_may_hold_its_data(tmp_path):
    content = 'infile dictionary {\n  R0000100 "ID# (1-12686) 79"\n  R0214800 "SEX"\n}\n1 2\n2 -5\n'
    assert read(tmp_path, {"x.dct": content}).rows == [(1, 2), (2, -5)]
    with pytest.raises(DataError, match=r"x\.dct, line 7: 1 values where the dictionary has 2"):
        read(tmp_path, {"x.dct": content + "3\n"})


def test_an_infix_dictionary(tmp_path):
    set_up = "infix dictionary using d.txt {\n2 firstlineoffile\n str a 1-2\n b 3\n}\n"
    assert described(tmp_path, "title\nab1\n", "a.dct", set_up).rows == [("ab", 1)]


def test_a_csv_extract_takes_only_labels_from_its_codebook(tmp_path):
    files = {"d.csv": "V3968_A,ER28043A,wgt,town\n1,1,15,Lyon\n", "a.xml": SET_UPS["a.xml"]}
    assert read(tmp_path, files, dictionary="a.xml", labels=True).rows == [(1, "Works", 15, "Lyon")]


@pytest.mark.parametrize("data", ["Zoë1\nAnn2\n".encode("cp1252"), "Zoë1\nAnn2\n"])
def test_columns_line_up_in_either_encoding(tmp_path, data):
    assert described(tmp_path, data, "a.do", "infix str a 1-3 b 4 using d").rows == [("Zoë", 1), ("Ann", 2)]


def test_lines_of_the_wrong_length_are_refused(tmp_path):
    set_up = "infix s1 1-2 s2 3-4 using d"
    with pytest.raises(DataError, match=r"d.txt, line 3: 2 characters where a record has 4.*short_lines"):
        described(tmp_path, " 1 2\n\n 1\n 2 2\n", "a.do", set_up)
    with pytest.raises(DataError, match="line 2: 5 characters where a record has 4"):
        described(tmp_path, " 1 2\n 11 2\n 2 2\n", "a.do", set_up)
    assert described(tmp_path, " 1 2\n 1\n", "a.do", set_up, short_lines="pad").rows == [(1, 2), (1, None)]
    assert described(tmp_path, " 1 2xx\n 1 1yy\n", "a.do", set_up).rows == [(1, 2), (1, 1)]


def test_a_dictionary_for_another_file_is_noticed(tmp_path):
    with pytest.raises(DataError, match=r"record 2: s1 \(columns 1 to 5\) should be a number, not '1 234'"):
        described(tmp_path, "    1\n1 234\n", "a.do", "infix s1 1-5 using d")


@pytest.mark.parametrize(
    ("name", "set_up", "message"),
    [
        ("a.do", "infix a 1-2 ///\n b 4-3 using d", "a.do, line 2: b cannot lie in columns 4 to 3"),
        ("a.do", "infix a 1-2 A 3 using d", "A is defined twice"),
        ("a.do", "infix a 1-2 b 3", "expected `using`"),
        ("a.do", "infix 2 lines a 1-2 using d", "several lines"),
        ("a.do", "infix a 1-999999999 using d", "cannot lie"),
        ("a.do", "use d.dta", "no statement says where the columns are"),
        ("a.sas", "input a 1-2 b 3-", "does not end with a semicolon"),
        ("a.sas", "input @1 a pd4. ;", "informat pd4."),
        ("a.sas", "input x1-x999999999;", "not a run of numbered names"),
        ("a.sps", "data list records=2 /1 a 1 /2 b 1.", "several lines"),
        ("a.dct", "dictionary {\n_column(1) a %1f\n", "closing brace"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("a.xml", '<a><fileStrc type="hierarchical"/></a>', "rectangular extract"),
        ("a.pdf", "%PDF", "ends in .dct, .do"),
    ],
)
def test_a_faulty_set_up_file_is_refused_with_its_line(tmp_path, name, set_up, message):
    with pytest.raises(DataError, match=message):
        described(tmp_path, DATA, name, set_up)


def test_a_set_up_file_of_real_size():
    names = [f"ER{30000 + n}A" for n in range(5000)]
    places = " ///\n".join(f"long {name} {2 * n + 1} - {2 * n + 2}" for n, name in enumerate(names))
    layout = Layout()
    PARSERS[".do"](f"infix {places} using d\n" + "".join(f'label variable {n} "X"\n' for n in names), layout)
    assert (len(layout.labels), layout.fields["er34999a"].last) == (5000, 10_000)


PIECES = [*"\"'`;./*(){}-$@#%=:\n\0\u00b2\u0663", "/*", "///", " to ", "9" * 5000, "1e999", " using ", "_column("]


@pytest.mark.parametrize("name", SET_UPS)
@settings(derandomize=True, max_examples=120, deadline=None)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(["", *PIECES])), min_size=1, max_size=4))
def test_damaged_text_gives_a_layout_or_a_message(name, damage):
    content = SET_UPS[name]
    for share, length, piece in damage:
        at = int(share * len(content))
        content = content[:at] + piece + content[at + length :]
    layout, message = Layout(name), name
    try:
        PARSERS[name[1:]](content, layout)
    except DataError as error:
        message = str(error)
    assert message.startswith(name)
    assert all(field.first is None or 1 <= field.first <= field.last for field in layout.fields.values())


@pytest.mark.parametrize("piece", ["/*", '"', '`"', "* /", " ", "a.", "9", "("])
def test_a_long_run_of_one_piece_ends(piece):
    for suffix, parse in PARSERS.items():
        layout = Layout()
        with suppress(DataError):
            parse(("dictionary {\n" if suffix == ".dct" else "") + piece * 20_000 + "\n}", layout)
        assert len(layout.fields) <= 1
