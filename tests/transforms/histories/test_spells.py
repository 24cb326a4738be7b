"""Spells, periods and recurrence times of panels, worked on paper."""

import pickle
from datetime import date
from itertools import takewhile
from pathlib import Path

import polars as pl
import pytest

from sojourn.transforms import derive_tables
from support.panels import counted, rows, tables_of, wide


def test_a_completed_spell_has_a_period_for_each_wave_and_a_censored_one_has_one_fewer():
    tables = tables_of(wide("aabbb", "aaaab"))
    assert rows(tables["spells"], "person_id state duration lower upper event next_state left_censored") == [
        ("1", "a", 2, 1, 2, 1, "b", 1),
        ("1", "b", 2, 2, None, 0, None, 0),
        ("2", "a", 4, 3, 4, 1, "b", 1),
        ("2", "b", 0, 0, None, 0, None, 0),
    ]
    first = tables["person_spell_period"].filter(person_id="1")
    assert rows(first, "spell period wave event") == [(1, 1, 1, 0), (1, 2, 2, 1), (2, 1, 3, 0), (2, 2, 4, 0)]
    assert counted(tables.derived, "spells at risk") == {"with periods": 3, "with no period": 1}


def test_a_gap_censors_and_a_bridge_widens_the_period():
    frame = wide("aa.bb.")
    assert rows(tables_of(frame)["spells"], "duration censor_reason left_censored after_gap prev_state") == [
        (1, "gap", 1, 0, None),
        (1, "attrition", 1, 1, None),
    ]
    bridged = tables_of(frame, spells={"bridge": 1})
    assert rows(bridged["person_spell_period"], "spell t_start t_stop event") == [
        (1, 0, 1, 0),
        (1, 1, 3, 1),
        (2, 0, 1, 0),
    ]


def test_attrition_as_a_destination_ends_the_spell_at_the_first_missed_wave():
    tables = tables_of(wide("aa..", "aaaa", waves=[1, 2, 4, 6]), spells={"attrition": "exit"})
    assert rows(tables["spells"], "duration lower event next_state") == [(3, 1, 1, "attrition"), (5, 5, 0, None)]
    assert tables.derived.outline.destinations == ["attrition"]
    assert tables.derived.outline.states == ["a"]


def test_a_state_after_an_absorbing_one_is_kept_with_a_warning():
    tables = tables_of(wide("add", "ada"), spells={"absorbing": "d"})
    absorbed = rows(tables["spells"].filter(state="d"), "duration lower event censor_reason")
    assert absorbed == [(1, 1, 0, "absorbing"), (0, 0, 0, "absorbing")]
    assert tables["person_spell_period"]["state"].to_list() == ["a", "a"]
    (warning,) = tables.derived.warnings
    assert "absorbing" in warning and "person 2" in warning


def test_recurrence_times_from_a_reference_wave():
    frame = wide("aabbbc", "aaaaaa", "ab..bb", "aaaaab", waves=[1, 2, 4, 6, 8, 10], tenure=[None, None, None, 3])
    tables = tables_of(frame, recurrence={"at": 6}, spells={"elapsed": "tenure"})
    columns = "person_id lower upper time event prior_events"
    assert rows(tables["backward_recurrence"], columns) == [
        ("1", 2, 4, 3.0, 1, 1),
        ("2", 5, None, 5.0, 0, 0),
        ("4", 8, 9, 8.5, 1, 0),
    ]
    assert rows(tables["forward_recurrence"], columns) == [
        ("1", 2, 4, 3.0, 1, 1),
        ("2", 4, None, 4.0, 0, 0),
        ("4", 2, 4, 3.0, 1, 0),
    ]
    assert counted(tables.derived, "forward_recurrence")["left out: not observed at the reference wave"] == 1


def test_an_event_indicator_takes_its_codes_and_counts_events_that_it_cannot_place():
    frame = pl.DataFrame({"id": ["1"], "m1": [1], "m2": [5], "m3": [1], "m4": [9], "m5": [1]})
    panel = {"event": "m{wave}", "event_codes": {"yes": 1, "no": 5}}
    tables = tables_of(frame, panel=panel, source={"missing": [9]})
    assert rows(tables["spells"], "state start_wave event left_censored") == [
        ("at_risk", 1, 1, 1),
        ("at_risk", 3, 0, 0),
        ("at_risk", 5, 0, 1),
    ]
    assert counted(tables.derived, "reported events") == {
        "ends a spell": 1,
        "left out: at a first wave or after a gap": 2,
    }


def test_the_seam_follows_its_start():
    periods = tables_of(wide("aaaaaaa"), panel={"seam_every": 3, "seam_start": 3})["person_spell_period"]
    assert periods["seam"].to_list() == [0, 1, 0, 0, 1, 0]


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_an_absent_wave_has_no_state_and_lends_no_lagged_value(layout):
    long = pl.DataFrame({"id": "1", "wave": [1, 2, 3, 4], "s": [1, 0, 1, 2], "seq": [1, 71, 1, 1], "x": [5, 0, 7, 8]})
    if layout == "wide":
        frame = pl.DataFrame(
            {"id": "1", **{f"{c}{w}": [long[c][w - 1]] for c in ("s", "seq", "x") for w in (1, 2, 3, 4)}}
        )
    series = (lambda name: f"{name}{{wave}}") if layout == "wide" else str
    tables = tables_of(
        frame if layout == "wide" else long,
        source={"layout": layout},
        panel={
            "state": series("s"),
            "wave": "wave" if layout == "long" else None,
            "states": {"in": 1, "out": 2},
            "present": {"columns": series("seq"), "min": 1, "max": 20},
        },
        covariates={"varying": {"x": {"columns": series("x"), "lag": 1, "fill": -0.5}}},
    )
    assert rows(tables["person_wave"], "wave state x") == [(1, "in", -0.5), (3, "in", -0.5), (4, "out", 7)]


def test_a_long_file_may_lack_rows_and_fixed_values():
    frame = pl.DataFrame(
        {
            "id": ["b", "b", "a", "a", "a"],
            "t": [3, 1, 1, 2, 3],
            "s": 1,
            "z": [None, 2, None, None, 7],
            "ten": [9, 4, 0, 1, 2],
        }
    )
    tables = tables_of(
        frame,
        source={"layout": "long"},
        panel={"state": "s", "wave": "t"},
        covariates={"fixed": ["z"], "varying": {"before": {"columns": "ten", "lag": 1}}},
        spells={"elapsed": "ten"},
    )
    assert rows(tables["spells"], "person_id entry censor_reason z") == [
        ("a", 0, "panel_end", 7),
        ("b", 4, "gap", 2),
        ("b", 0, "panel_end", 2),
    ]
    assert tables["person_wave"]["before"].to_list() == [None, 0, 1, None, None]


def episodes_of(*listed, **keys):
    frame = pl.DataFrame(listed, schema=["id", "from", "to", "s"], orient="row", strict=False)
    episodes = {"start": '"from"', "end": '"to"', "state": "s", **keys}
    return tables_of(frame, source={"layout": "episodes"}, episodes=episodes)


def test_a_shared_wave_goes_to_the_episode_that_starts_later():
    tables = episodes_of(
        ("1", "2020-03-16", "2020-04-30", "work"),
        ("1", "2020-01-01", "2020-03-10", "out"),
        ("1", "2020-03-10", "2020-03-15", "ill"),
    )
    assert rows(tables["person_wave"], "wave state") == [
        (24240, "out"),
        (24241, "out"),
        (24242, "work"),
        (24243, "work"),
    ]
    assert counted(tables.derived, "episodes") == {"used": 2, "left out: others have its waves": 1}


def test_priority_settles_only_episodes_that_overlap():
    tables = episodes_of(("1", 1, 3, "a"), ("1", 3, 7, "b"), ("1", 5, 6, "a"), ("1", 2, 2, "b"), priority=["a", "b"])
    assert "".join(tables["person_wave"]["state"]) == "aabbaab"


@pytest.mark.parametrize(
    ("unit", "first", "last"),
    [
        ("day", 18259, 18262),
        ("week", 2608, 2609),
        ("month", 24239, 24240),
        ("quarter", 8079, 8080),
        ("year", 2019, 2020),
    ],
)
def test_units_of_episodes_and_an_open_end(unit, first, last):
    # From a Sunday to the Wednesday after it.
    frame = pl.DataFrame({"id": "1", "a": [date(2019, 12, 29)], "b": pl.Series([None], dtype=pl.Date)})
    episodes = {"start": "a", "end": "b", "state": "'work'", "unit": unit, "until": "2020-01-01"}
    spells = tables_of(frame, source={"layout": "episodes"}, episodes=episodes)["spells"]
    assert rows(spells, "start_wave end_wave") == [(first, last)]


def test_the_plain_api_takes_a_study_or_its_keys():
    tables = derive_tables(wide("ab").drop("id"), panel={"state": ["s1", "s2"]})
    assert rows(tables["spells"], "person_id state") == [("1", "a"), ("1", "b")]
    assert tables["spells"].schema["state"] == pl.String
    assert pickle.loads(pickle.dumps(tables.derived)) == tables.derived


def test_the_example_in_the_manual():
    history = wide("wwoo.ow", waves=[1990, 1991, 1992, 1993, 1994, 1996, 1998])
    tables = tables_of(history, panel={"states": {"work": "w", "out": "o"}})
    lines = (Path(__file__).parents[3] / "docs" / "methods/time.md").read_text(encoding="utf-8").splitlines()
    for name, opening in (("spells", "| spell | state |"), ("person_spell_period", "| spell | period |")):
        head = next(at for at, line in enumerate(lines) if line.startswith(opening))
        header, _, *shown = ([cell.strip() for cell in line.split("|")[1:-1]] for line in takewhile(bool, lines[head:]))
        assert shown == [list(row) for row in tables[name].select(header).cast(pl.String).fill_null("").rows()]
