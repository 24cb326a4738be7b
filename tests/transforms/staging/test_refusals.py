"""Bad input is refused before any table is derived, in words that name the cause, the place and the mend."""

from pathlib import Path

import polars as pl
import pytest

from sojourn.pipelines.resources import Resources
from sojourn.pipelines.steps.derive import prepare
from sojourn.schemas.errors import RefusalError
from sojourn.schemas.ingested import Ingested, SourceFile
from sojourn.schemas.study import Study
from support.panels import load, study_keys, wide


def refusal(frame, ingested=None, **keys):
    study = Study.parse(study_keys(**keys))
    with load(frame) as con, pytest.raises(RefusalError) as caught:
        prepare(con, study, ingested or Ingested(), Resources(Path()))
    return str(caught.value)


def assert_says(message, words):
    assert [word for word in words.split("|") if word not in message] == [], message


PANEL = wide("ab", "ba", age=[30, -1], job=["x", "7"], w1=[1, 1], w2=[1, None], v7=[1, 1], m1=[1, 2], m2=["x", "1"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"covariates": {"fixed": ["aeg"]}}, "[covariates] fixed.aeg|no column 'aeg'|'age'"),
        ({"covariates": {"fixed": {"old": "agee > 50"}}}, "fixed.old|'agee'|Did you mean 'age'"),
        ({"covariates": {"fixed": {"old": "age >"}}}, "fixed.old|fails as an expression"),
        ({"covariates": {"fixed": {"old": "1); SELECT (1"}}}, "one expression"),
        ({"covariates": {"fixed": {"old": "avg(age)"}}}, "OVER ()"),
        ({"covariates": {"fixed": {"old": "[age]"}}}, "should give one number"),
        ({"covariates": {"fixed": {"old": "w{wave}"}}}, "is a series"),
        ({"covariates": {"fixed": {"n": "CAST(job AS INTEGER)"}}}, "fixed.n|'x'"),
        ({"covariates": {"fixed": {"Event": "age"}}}, "'Event' is taken|my_Event"),
        ({"covariates": {"fixed": {"w": "age"}, "varying": ["w{wave}"]}}, "another covariate"),
        ({"covariates": {"fixed": {"weight": "age"}}, "design": {"weight": "w1"}}, "'weight' is taken"),
        ({"covariates": {"varying": ["v{wave}"]}}, "varying.v|none of the panel's"),
        ({"covariates": {"varying": ["m{wave}"]}}, "column m2 holds 'x'|[source] missing"),
        ({"covariates": {"varying": {"w": {"columns": "w{wave}", "fill": "no"}}}}, "fill = 'no'"),
        ({"source": {"id": "key"}}, "[source] id|no column 'key'"),
        ({"source": {"id": "w1"}}, "repeated for person 1|long"),
        ({"source": {"id": "w2"}}, "w2 is blank in data row 2"),
        ({"source": {"where": "age > 99"}}, "[source] where|none of the 2 rows"),
        ({"source": {"where": "random() < 0.5"}}, "[source] where|hash(id)"),
        ({"source": {"where": "id < 2"}}, "CAST(id AS BIGINT)"),
        ({"source": {"missing": {"aeg": [1]}}}, "[source] missing|'age'"),
        ({"source": {"missing": ["a", "b"]}}, "nobody is observed"),
        ({"panel": {"states": {"work": "a"}}}, "'b' (column s2, person 1)|[panel] states|[source] missing"),
        ({"panel": {"event": ["m1"]}}, "2 (column m1, person 2)|event_codes"),
        ({"spells": {"absorbing": "bb"}}, "[spells] absorbing|Did you mean 'b'"),
        ({"spells": {"elapsed": "age"}}, "[spells] elapsed|person 2 (-1)|[source] missing"),
        ({"spells": {"elapsed": "job"}}, "'x' (person 1) is not a number"),
        ({"spells": {"attrition": "exit"}, "panel": {"states": {"attrition": ["a", "b"]}}}, "Rename the state"),
        ({"recurrence": {"at": 5}}, "no wave 5|nearest is 2"),
        ({"design": {"weight": "age"}}, "[design] weight|person 2 (-1"),
        ({"design": {"weight": "w2"}}, "person 2 (missing)"),
        ({"design": {"weight": "w{wave}"}}, "at an observed wave for person 2"),
        ({"design": {"psu": "w2"}}, "[design] psu|person 2"),
        ({"design": {"weight": "w1", "replicates": "w{n}", "fay": 0.5}}, "[design] replicates|person 2"),
        ({"design": {"weight": "w1", "replicates": "v{n}", "fay": 0.5}}, "two replicates"),
        ({"design": {"weight": "w1", "replicates": {"0": "w1", "1": "m1"}, "fay": 0.5}}, "full-sample"),
    ],
)
def test_a_wide_panel(keys, words):
    assert_says(refusal(PANEL, **keys), words)


def test_states_that_differ_only_in_case():
    assert_says(refusal(wide("aa", "aA")), "'A' (column s2, person 2)|'a' (column s1, person 1)|[panel] states")


def test_too_many_states():
    assert_says(refusal(pl.DataFrame({"id": range(1001), "s1": range(1001)})), "1,001 different values|1,000 states")


def test_a_blank_id_is_placed_in_its_own_file():
    files = [SourceFile(path=f"data/{name}.csv", format="delimited", n_rows=1) for name in "ab"]
    assert_says(refusal(PANEL, Ingested(files=files), source={"id": "w2"}), "a.csv, b.csv: |data row 1 of b.csv")


LONG = pl.DataFrame({"id": ["a", "a", "a-"], "n": ["-1", "-1", "1"], "t": [1, 2, 1], "s": 1, "x": [1, 2, None]})


@pytest.mark.parametrize(
    ("wave", "keys", "words"),
    [
        ("s", {}, "repeated for person a (wave 1)"),
        ("x", {}, "missing for person a-"),
        ("t / 2", {}, "0.5 (person a) is not a whole number"),
        ("DATE '2020-01-01' + t::INT", {}, "12 * year("),
        ("t", {"covariates": {"fixed": ["x"]}}, "fixed.x|changes|person a (1 and 2)|varying"),
        ("t", {"covariates": {"varying": ["x{wave}"]}}, "not a series"),
        ("t", {"design": {"strata": "t"}}, "[design] strata|changes"),
        ("t", {"design": {"weight": "t", "replicates": ["s", "s"], "fay": 0.5}}, "one set of weights"),
        ("t", {"source": {"layout": "long", "id": ["id", "n"]}}, "read the same|a--1"),
    ],
)
def test_a_long_panel(wave, keys, words):
    keys = {"source": {"layout": "long"}, "panel": {"state": "s", "wave": wave}, **keys}
    assert_says(refusal(LONG, **keys), words)


@pytest.mark.parametrize(
    ("starts", "ends", "keys", "words"),
    [
        ([1, 3], [4, 6], {}, "overlaps|person p (3 to 6)|priority"),
        ([2, 2], [2, 2], {}, "overlaps"),
        ([1, 3], [2, None], {}, "no end|until"),
        ([None, 3], [2, 4], {}, "no start"),
        ([1, 5], [2, 4], {}, "ends before it starts|5 to 4"),
        ([1, 3], [2, 999_999], {}, "limit of 50,000"),
        (["2020-01-01", "2020-03-01"], ["2020-02-01", "9999-12-31"], {}, "9999-12-31|[source] missing"),
        (["2020-01-01", "2020-03-01"], [1, 2], {}, "all dates or all numbers"),
        ([201911, 202002], [202001, 202003], {}, 'date_format = "%Y%m"'),
        ([1, 3], [4, 6], {"priority": ["work"]}, "It lacks out"),
        ([1, 3], [4, 6], {"priority": ["work", "otu"]}, "Did you mean 'out'"),
    ],
)
def test_episodes(starts, ends, keys, words):
    frame = pl.DataFrame({"id": "p", "a": starts, "b": ends, "s": ["work", "out"]})
    episodes = {"start": "a", "end": "b", "state": "s", **keys}
    assert_says(refusal(frame, source={"layout": "episodes"}, episodes=episodes), words)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"duration": "999999999"}, "[durations] duration|person p (999999999)|[source] missing"),
        ({"duration": "t * 50000"}, "limit of 50,000 periods|periods = false"),
        ({"duration": "-t"}, "negative"),
        ({"duration": "NULL"}, "every row lacks"),
        ({"entry": "2"}, "before its `entry`"),
        ({"event": "t"}, "[durations] event|2 (person p) is neither yes nor no"),
        ({"spell": "1"}, "repeated for person p (spell 1)"),
        ({"spell": "nullif(t, 1)"}, "missing"),
        ({"duration": None, "event": None, "lower": "t", "upper": "1"}, "`upper` is below `lower`"),
        ({"state": "'Work'", "next_state": "'work'"}, "only in letter case"),
    ],
)
def test_durations(keys, words):
    frame, durations = pl.DataFrame({"id": "p", "t": [1, 2]}), {"duration": "t", "event": "1", **keys}
    assert_says(refusal(frame, source={"layout": "durations"}, durations=durations), words)


def test_varying_covariates_need_periods():
    keys = {"durations": {"duration": "w1 / 2", "event": "1"}, "covariates": {"varying": ["w{wave}"]}}
    assert_says(refusal(PANEL, source={"layout": "durations"}, **keys), "whole numbers|ceil")


@pytest.mark.parametrize(
    ("reported", "words"),
    [
        ({"time": "age"}, "negative|person 2"),
        ({"time": "NULL"}, "nobody has an answer"),
        ({"lower": "2", "upper": "1"}, "below"),
        ({"lower": "2", "upper": "w2 + 2", "event": "1"}, "no `upper`|person 2"),
        ({"time": "1", "prior_events": "age"}, "not a count"),
        ({"year": "98", "interview": "2000.5"}, "four digits"),
        ({"year": "1998", "month": "13", "interview": "2000.5"}, "1 to 12"),
        ({"year": "2001", "interview": "2000-06-01"}, "after the interview"),
        ({"year": "1998", "interview": "2000"}, "a year alone"),
    ],
)
def test_a_reported_question(reported, words):
    assert_says(refusal(PANEL, panel=None, recurrence={"reported": reported}), words)
