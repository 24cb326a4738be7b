"""The durations layout and reported questions, worked on paper."""

from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from sojourn.pipelines.steps.derive import diagnose, validate
from support.panels import build, counted, rows, tables_of, wide


def derived(columns, durations, **keys):
    """The stored tables, once they have passed validation."""
    source = {"layout": "durations", "id": "id" if "id" in columns else []}
    built = build(pl.DataFrame(columns), source=source, durations=durations, **keys)
    validate(built.con, built.study, built.derived)
    diagnose(built.con, built.study, built.derived)
    return built.con.table("spells").pl(), built.con.table("person_spell_period").pl(), built.derived


def test_whole_durations_have_the_periods_from_entry_on_censored_or_not():
    columns = {"t": [3, 2, 0, None], "e": ["yes", "no", "YES", "no"], "u": [1, 0, 0, 0]}
    spells, periods, accounts = derived(columns, {"duration": "t", "event": "e", "entry": "u"})
    assert rows(spells, "entry duration lower upper") == [(1, 3, 2, 3), (0, 2, 2, None), (0, 0, 0, 0)]
    assert rows(periods, "person_id period event") == [("1", 2, 0), ("1", 3, 1), ("2", 1, 0), ("2", 2, 0)]
    assert counted(accounts, "spells") == {"left out: missing duration": 1, "completed": 2, "censored": 1}
    assert counted(accounts, "persons") == {"with a spell": 3, "with no usable spell": 1}
    assert "no time at risk, for person 3" in accounts.warnings[0]


def test_fractional_durations_are_exact_and_have_no_periods():
    spells, periods, accounts = derived({"t": [1.5, 2.0], "e": [1, 0]}, {"duration": "t", "event": "e"})
    assert rows(spells, "duration lower upper") == [(1.5, 1.5, 1.5), (2.0, 2.0, None)]
    assert periods.is_empty() and not accounts.outline.has_periods


def test_brackets():
    columns = {"lo": [1, 4, None, 2, 5, None], "hi": [3, None, 2, 2, float("inf"), None]}
    spells, periods, accounts = derived(pl.DataFrame(columns, strict=False), {"lower": "lo", "upper": "hi"})
    assert rows(spells, "lower upper duration event") == [
        (1, 3, 3, 1),
        (4, None, 4, 0),
        (0, 2, 2, 1),
        (2, 2, 2, 1),
        (5, None, 5, 0),
    ]
    assert spells.schema["lower"] == pl.Int32
    assert periods.is_empty() and accounts.outline.bracketed


def test_a_repeated_id_is_numbered_in_file_order_before_any_spell_is_left_out():
    columns = {
        "id": ["b", "a", "b", "b", "b"],
        "t": [2, 1, 3, None, 1],
        "s": ["in", "in", "out", "in", "in"],
        "to": ["out", "dead", "in", "out", "ignored"],
        "age": [20, 30, 22, 25, 27],
    }
    keys = {"duration": "t", "event": "age < 27 OR id = 'a'", "state": "s", "next_state": '"to"'}
    spells, periods, accounts = derived(columns, keys, covariates={"fixed": ["age"]})
    assert rows(spells, "person_id spell episode next_state prev_state prev_duration age") == [
        ("a", 1, 1, "dead", None, None, 30),
        ("b", 1, 1, "out", None, None, 20),
        ("b", 2, 1, "in", "in", 2, 22),
        ("b", 4, 3, None, None, None, 27),
    ]
    assert periods["next_state"].to_list() == ["dead", None, "out", None, None, "in", None]
    assert (accounts.outline.states, accounts.outline.destinations) == (["in", "out"], ["dead", "in", "out"])


@pytest.mark.parametrize(("given", "numbers"), [([5, 2], [2, 5]), ([1, 0], [1, 2]), (["2001-05", "1999-01"], [1, 2])])
def test_a_given_spell_is_kept_if_it_counts_from_one_and_else_gives_the_order(given, numbers):
    spells, _, _ = derived({"id": "a", "n": given, "t": [7, 8]}, {"duration": "t", "event": "1", "spell": "n"})
    assert rows(spells, "spell duration") == list(zip(numbers, [8, 7], strict=True))


def test_period_k_takes_the_value_of_wave_k_less_the_lag():
    columns = {"t": [4, 2], "u": [0, 1], "x1": [11, 21], "x2": [12, 22]}
    varying = {"x": {"columns": "x{wave}", "lag": 1}}
    spells, periods, _ = derived(
        columns, {"duration": "t", "event": "1", "entry": "u"}, covariates={"varying": varying}
    )
    assert periods["x"].to_list() == [None, 11, 12, None, 21]
    assert spells["x"].to_list() == [None, 21]


def test_periods_can_be_left_out():
    spells, periods, _ = derived({"t": [86_400], "0": [-1]}, {"duration": "t", "event": "1", "periods": False})
    assert rows(spells, "lower upper") == [(86_399, 86_400)]
    assert periods.is_empty()


def test_missing_codes_leave_a_timestamp_its_time_of_day():
    came = [datetime(2020, 1, 1, 22), datetime(1900, 1, 1)]
    frame = pl.DataFrame({"id": [1, 2], "came": came, "went": datetime(2020, 1, 2, 3)})
    source = {"layout": "durations", "missing": [-9, "1900-01-01"]}
    tables = tables_of(frame, source=source, durations={"duration": "date_diff('hour', came, went)", "event": "1"})
    assert tables["spells"]["duration"].to_list() == [5]


def reported(columns, horizon=None, **keys):
    built = build(
        pl.DataFrame(columns), source={"id": []}, panel=None, recurrence={"reported": keys, "horizon": horizon}
    )
    validate(built.con, built.study, built.derived)
    assert all(table.is_empty() for table in diagnose(built.con, built.study, built.derived).tables.values())
    return built.con.table(f"{keys.get('direction', 'backward')}_recurrence").pl(), built.derived


def test_a_reported_bracket_with_a_horizon():
    columns = {"lo": [0, 4, 6, None], "hi": [1, 6, None, None], "s": ["own", "rent", "own", "own"]}
    table, accounts = reported(columns, horizon=5, lower="lo", upper="hi", state="s")
    assert rows(table, "state lower upper time event") == [
        ("own", 0, 1, 0.5, 1),
        ("rent", 4, None, 4, 0),
        ("own", 4, None, 4, 0),
    ]
    assert counted(accounts, "backward_recurrence")["left out: no answer"] == 1


@pytest.mark.parametrize(
    ("keys", "answers", "limits"),
    [
        # Interviews at 2020.25 and 2020.75: three years reach back past the new years of 2018, and on past 2023's.
        ({"year": "y", "interview": "now"}, {"y": [2017, 2001]}, [2.25, 2.75]),
        ({"year": "y", "interview": "now", "direction": "forward"}, {"y": [2023, 2040]}, [2.75, 2.25]),
        # 2017.25 is in 2 April and 2017.75 in 1 October, so the limits are 1 May and 1 November.
        (
            {"year": "y", "month": "m", "interview": "now"},
            {"y": [2017, 2001], "m": [4, 1]},
            [3.25 - 120 / 365, 3.75 - 304 / 365],
        ),
        (
            {"year": "y", "month": "m", "interview": "now", "direction": "forward"},
            {"y": [2023, 2040], "m": [4, 1]},
            [2.75 + 90 / 365, 2.25 + 273 / 365],
        ),
        ({"time": "t"}, {"t": [3.5, 9.0]}, [3, 3]),
    ],
)
def test_a_horizon_censors_each_at_a_boundary_of_their_own_brackets(keys, answers, limits):
    table, _ = reported({"now": [2020.25, 2020.75], **answers}, horizon=3, **keys)
    assert table["lower"].to_list() == pytest.approx(limits)
    assert table["event"].sum() == 0


def test_brackets_worked_out_from_years_are_censored_as_the_years_are():
    rng = np.random.default_rng(1)
    now = 2020 + rng.uniform(0.02, 0.98, 300).round(3)
    year = np.floor(now - rng.exponential(4, 300))
    columns = {"now": now, "y": year, "lo": np.maximum(now - year - 1, 0), "hi": now - year}
    want, _ = reported(columns, horizon=3, year="y", interview="now")
    got, derived = reported(columns, horizon=3, lower="lo", upper="hi")
    assert_frame_equal(got, want)
    assert want["event"].to_list() == (now - year <= 3).tolist()
    assert not derived.warnings
    _, derived = reported({"lo": [1, 2, 0], "hi": [4, 9, 2]}, horizon=3, lower="lo", upper="hi")
    assert "horizon cuts through brackets" in derived.warnings[0]


def test_a_reported_time_is_exact():
    columns = {"t": [2.5, 3.0], "moved": [True, False], "n": [2, None]}
    table, _ = reported(columns, direction="forward", time="t", event="moved", prior_events="n")
    assert rows(table, "lower upper event prior_events") == [(2.5, 2.5, 1, 2), (3.0, None, 0, None)]


def test_a_reported_year_and_an_interview_date_give_a_bracket():
    # 10 May is day 130 of 365, so the year of the interview is the bracket (0, 0.356] of Allison's Table 1.
    columns = {"y": [1975, 1973, 1975, None], "m": [None, None, 3, 1], "on": date(1975, 5, 10)}
    table, _ = reported(columns, year="y", month="m", interview='"on"')
    assert table["lower"].to_list() == pytest.approx([0, 1 + 130 / 365, 40 / 365])
    assert table["upper"].to_list() == pytest.approx([130 / 365, 2 + 130 / 365, 71 / 365])


def test_a_forward_year_and_an_interview_in_decimal_years():
    table, _ = reported({"y": [1990, 1992]}, direction="forward", year="y", interview="1990.25")
    assert rows(table, "lower upper") == [(0, 0.75), (1.75, 2.75)]


def test_a_reported_question_replaces_its_direction_in_a_panel():
    frame = wide("aab", "aa.", since=[4, 9], x1=[1, 2], x2=[3, 4], x3=[5, 6])
    keys = {"recurrence": {"reported": {"time": "since"}}, "covariates": {"varying": ["x{wave}"]}}
    tables = tables_of(frame, **keys)
    assert rows(tables["backward_recurrence"], "wave lower x") == [(3, 4, None), (3, 9, None)]
    assert rows(tables["forward_recurrence"], "wave lower x") == [(1, 1, 1), (1, 1, 2)]
    assert set(tables["backward_recurrence"]["state"]) == {"at_risk"}
    assert tables.derived.outline.states == ["a", "b"]
