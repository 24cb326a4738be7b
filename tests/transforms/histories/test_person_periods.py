"""The periods layout."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from sojourn.pipelines.steps.derive import diagnose, validate
from sojourn.schemas.errors import RefusalError
from support.panels import build, counted, rows, tables_of

START_STOP = {"start": "a", "stop": "b", "event": "e"}


def frame(*lines, names="id a b e"):
    return pl.DataFrame(lines, schema=names.split(), orient="row", strict=False)


def derived(data, periods=START_STOP, **keys):
    built = build(data, source={"layout": "periods"}, periods=periods, **keys)
    validate(built.con, built.study, built.derived)
    assert diagnose(built.con, built.study, built.derived).warnings == []
    return built.con.table("spells").pl(), built.con.table("person_spell_period").pl(), built.derived


def test_start_stop_rows_on_paper():
    lines = [(1, 6, 9, 0, 30), (2, 2.5, 3, 1, 50), (1, 0, 2, 0, 10), (1, 9.5, 12, 0, 40), (1, 2, 6, 1, 20)]
    keys = {"covariates": {"varying": ["x"]}, "design": {"weight": "x"}}
    spells, periods, accounts = derived(frame(*lines, names="id a b e x"), **keys)
    assert rows(spells, "person_id spell entry duration lower upper event left_censored prev_duration x") == [
        ("1", 1, 0, 6, 6, 6, 1, 0, None, 10),
        ("1", 2, 6, 12, 12, None, 0, 0, 6, 30),
        ("2", 1, 2.5, 3, 3, 3, 1, 0, None, 50),
    ]
    assert rows(periods, "spell period t_start t_stop width event x weight") == [
        (1, 1, 0, 2, 2, 0, 10, 10),
        (1, 3, 2, 6, 4, 1, 20, 20),
        (2, 7, 6, 9, 3, 0, 30, 30),
        (2, 10.5, 9.5, 12, 2.5, 0, 40, 40),
        (1, 3.5, 2.5, 3, 0.5, 1, 50, 50),
    ]
    assert (accounts.outline.holes, accounts.outline.weights_by_wave) == (True, True)
    assert counted(accounts, "time not at risk") == {"between two rows of a spell": 1}


def test_periods_of_durations_give_the_tables_of_the_durations():
    columns = {"id": [1, 1, 2, 3], "t": [3, 2, 5, 1], "u": [0, 0, 2, 0], "e": [1, 0, 1, 1], "s": list("abba")}
    given = pl.DataFrame(columns | {"to": ["b", None, "a", "c"], "z": [7, 7, 8, 9]})
    keys = {"duration": "t", "entry": "u", "event": "e", "state": "s", "next_state": "to"}
    want = tables_of(given, source={"layout": "durations"}, durations=keys, covariates={"fixed": ["z"]})
    got = tables_of(
        want["person_spell_period"].sample(fraction=1, shuffle=True, seed=1),
        batch_rows=3,
        source={"layout": "periods", "id": "person_id"},
        periods={key: key for key in ("period", "event", "state", "next_state", "spell")},
        covariates={"fixed": ["z"]},
    )
    for name in want:
        assert_frame_equal(got[name], want[name])
    assert not got.derived.outline.holes


def test_times_that_differ_by_rounding_neither_overlap_nor_leave_a_hole():
    _, periods, accounts = derived(frame((1, 0.0, 0.1 + 0.2, 0), (1, 0.3, 0.7 - 0.1, 0), (1, 0.6 + 1e-12, 1.0, 1)))
    assert (periods.height, accounts.outline.holes) == (3, False)


def test_a_row_that_lacks_its_event_is_counted_and_leaves_a_hole():
    spells, _, accounts = derived(frame((1, 0, 1, 0), (1, 1, 2, None), (1, 2, 3, 1), (2, None, 1, 1)))
    assert rows(spells, "entry duration event") == [(0, 3, 1)]
    assert counted(accounts, "person_spell_period")["left out: missing event"] == 1
    assert counted(accounts, "persons")["with no usable spell"] == 1
    assert accounts.outline.holes
    assert len(accounts.warnings) == 2


def test_another_state_after_a_hole_is_another_spell():
    spells, _, _ = derived(frame((1, 0, 1, 0, "a"), (1, 2, 3, 1, "b"), names="id a b e s"), START_STOP | {"state": "s"})
    assert rows(spells, "spell state entry event") == [(1, "a", 0, 0), (2, "b", 2, 1)]


@pytest.mark.parametrize(
    ("lines", "keys", "words"),
    [
        ([(7, 0, 5, 0), (7, 4, 9, 1)], {}, r"overlap for person 7 \(4 to 9\)"),
        ([(7, 0, 5, 1), (7, 0, 3, 1)], {}, r"\[periods\] spell"),
        ([(7, 0, 5, 1), (7, 5, 6, 0)], {"spell": "(1)"}, "goes on after its event"),
        ([(7, 0, 5, 0), (7, 5, 6, 0)], {"state": "a"}, "state changes within a spell"),
        ([(7, 5, 5, 1)], {}, "not after its `start`"),
        ([(7, -1, 5, 1)], {}, "negative"),
        ([(7, 0, 5, 2)], {}, "neither yes nor no"),
        ([(7, 0, 5, 1)], {"start": None, "stop": None, "period": "a"}, "whole number from 1"),
        ([(7, 0, 5, 1)], {"period": "b"}, "`period`, or `start` and `stop`"),
    ],
)
def test_refusals(lines, keys, words):
    with pytest.raises(RefusalError, match=words):
        derived(frame(*lines), START_STOP | keys)
