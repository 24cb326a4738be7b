"""`smooth`, `new_spell` and `weight_at`."""

from itertools import groupby, product

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from sojourn.schemas.errors import StudyError
from support.panels import counted, rows, tables_of, wide


def smooth(history, rules):
    for state, most in rules.items():
        runs = ["".join(run) for _, run in groupby(f".{history}.")]
        history = "".join(
            runs[at - 1][0] * len(run)
            if run[0] == state and len(run) <= most and runs[at - 1][0] == runs[at + 1][0] != "."
            else run
            for at, run in enumerate(runs)
        )[1:-1]
    return history


@pytest.mark.parametrize("rules", [{"b": 1}, {"b": 1, "a": 2}, {"a": 2, "b": 1}])
def test_smoothing_gives_the_tables_of_the_smoothed_histories(rules):
    histories = ["".join(history) for history in product("abc.", repeat=6)]
    mended = [smooth(history, rules) for history in histories]
    got = tables_of(wide(*histories), spells={"smooth": rules, "bridge": 1})
    for name, table in tables_of(wide(*mended), spells={"bridge": 1}).items():
        assert_frame_equal(got[name].drop("reported_state", strict=False), table)
    assert "".join(got["person_wave"]["reported_state"]) == "".join(histories).replace(".", "")
    changed = sum(a != b for a, b in zip("".join(histories), "".join(mended), strict=True))
    assert sum(n for outcome, n in counted(got.derived, "smooth").items() if outcome != "as reported") == changed


def test_all_runs_of_a_state_are_judged_at_once():
    table = tables_of(wide("ababa"), spells={"smooth": {"a": 1}})["person_wave"]
    assert "".join(table["state"]) == "abbba"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"spells": {"smooth": {"bb": 1}}}, "no state 'bb'. Did you mean 'b'"),
        ({"spells": {"smooth": {"b": 0}}}, "greater than or equal to 1"),
        (
            {"spells": {"smooth": {"b": 1}}, "panel": {"event": "s{wave}", "event_codes": {"yes": "a", "no": "b"}}},
            "smooth needs",
        ),
        ({"design": {"weight_at": "end"}}, "needs `weight`"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(StudyError, match=words):
        tables_of(wide("aba"), **keys)


def test_a_new_employer_opens_a_spell_in_wide_and_long_files():
    jobs = {f"job{wave}": [job, wave] for wave, job in enumerate([1, 1, 2, None, 3, 4], 1)}
    frame = wide("aaaaab", "aa.add", **jobs)
    spells = {"new_spell": "job <> lag(job) OVER person", "absorbing": ["d"]}
    got = tables_of(frame, series={"job": "job{wave}"}, spells=spells)
    assert rows(got["spells"], "person_no state start_wave end_wave event next_state episode") == [
        (1, "a", 1, 2, 1, "a", 1),
        (1, "a", 3, 5, 1, "b", 2),
        (1, "b", 6, 6, 0, None, 1),
        (2, "a", 1, 1, 1, "a", 1),
        (2, "a", 2, 2, 0, None, 2),
        (2, "a", 4, 4, 1, "d", 3),
        (2, "d", 5, 6, 0, None, 1),
    ]
    assert counted(got.derived, "new_spell") == {"opened in the same state": 2}
    long = pl.concat(frame.select("id", wave=wave, s=f"s{wave}", job=f"job{wave}") for wave in range(1, 7))
    again = tables_of(long, source={"layout": "long"}, panel={"state": "s", "wave": "wave"}, spells=spells)
    for name in got:
        assert_frame_equal(again[name], got[name])


def test_a_period_takes_the_weight_of_the_wave_that_closes_it():
    frame = wide("aa.bb.", **{f"w{wave}": [10 * wave] for wave in range(1, 7)})
    keys = {"design": {"weight": "w{wave}", "weight_at": "end"}, "spells": {"bridge": 1, "attrition": "exit"}}
    tables = tables_of(frame, **keys)
    # The last period ends in attrition, so it has no closing wave.
    assert rows(tables["person_spell_period"], "wave weight") == [(1, 20), (2, 40), (4, 50), (5, 50)]
    assert tables["spells"]["weight"].to_list() == [20, 50]
    assert tables["person_wave"]["weight"].to_list() == [10, 20, 40, 50]
    assert tables["persons"]["weight"].to_list() == [10]
