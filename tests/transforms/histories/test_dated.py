"""Rosters, lists of events, `from` and `between`, and episodes too short for the unit."""

import random
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from sojourn.pipelines.steps.derive import validate
from sojourn.schemas.errors import RefusalError
from sojourn.schemas.study import Study
from sojourn.warehouse.readers.mentions import Mentions
from support.panels import build, counted, rows, tables_of, wide

ROSTER = {"start": "m{n}", "end": "d{n}", "state": "'m'", "from": "born + 2", "until": "seen", "between": "s"}
ROWS = {"start": "a", "end": "b", "state": "s"}
EVENTS = {"start": "a", "state": "s", "until": "seen"}


def frame(names, *lines):
    return pl.DataFrame(lines, schema=names.split(), orient="row", strict=False)


def derived(data, episodes, **keys):
    return tables_of(data, source={"layout": "episodes"}, episodes=episodes, **keys)


def test_a_roster_on_paper():
    data = frame(
        "id born seen m1 d1 m2 d2 x1 x2",
        (1, 0, 9, None, None, None, None, None, None),
        (2, 2, 9, 1, 5, 8, None, 10, 20),
        (3, 0, 7, 2, 12, None, None, 30, None),
        (4, 0, 9, None, 3, 6, 7, None, 40),
        (5, 9, 9, 0, 1, 12, None, None, None),
    )
    built = build(data, source={"layout": "episodes"}, episodes=ROSTER, covariates={"varying": {"x": "x{n} + 1"}})
    validate(built.con, built.study, built.derived)
    assert rows(built.con.table("spells").pl(), "person_no state start_wave end_wave entry left_censored x") == [
        (1, "s", 2, 9, 0, 1, None),
        (2, "m", 4, 5, 3, 0, 11),
        (2, "s", 6, 7, 0, 0, None),
        (2, "m", 8, 9, 0, 0, 21),
        (3, "m", 2, 7, 0, 0, 31),
        (4, "s", 2, 5, 0, 1, None),
        (4, "m", 6, 7, 0, 0, 41),
        (4, "s", 8, 9, 0, 0, None),
    ]
    lost = {"left out: no start": 1, "left out: outside from and until": 2}
    assert counted(built.derived, "episodes") == {"used": 4, **lost}
    assert counted(built.derived, "persons")["never observed"] == 1


def test_a_roster_its_rows_and_its_events_give_the_tables_of_the_panel():
    rng, people, episodes, events, histories = random.Random(1), [], [], [], []
    for person in range(1, 61):
        times = sorted(rng.sample(range(2, 14, 2), rng.choice([0, 1, 2, 3, 4])))
        stays = list(zip(times[::2], [*times[1::2], None], strict=False))
        people.append((person, -1, 14, *[*times, *[None] * 4][:4]))
        episodes += [(person, -1, 14, *stay) for stay in stays or [(None, None)]]
        events += [(person, 14, 1, "s"), *((person, 14, t + at % 2, "ms"[at % 2]) for at, t in enumerate(times))]
        histories.append("".join("sm"[any(a <= w <= (b or 14) for a, b in stays)] for w in range(1, 15)))
    rng.shuffle(events)
    want = tables_of(wide(*histories))
    for got in (
        derived(frame("id born seen m1 d1 m2 d2", *people), ROSTER, batch_rows=200),
        derived(frame("id born seen m d", *episodes), ROSTER | {"start": "m", "end": "d"}),
        derived(frame("id seen a s", *events), EVENTS, batch_rows=300),
    ):
        for name in want:
            assert_frame_equal(got[name], want[name])


def test_a_roster_of_dates_in_parts_with_states_of_its_own():
    data = frame("id y1 m1 k1 y2 m2 k2 y3 m3 k3", (1, 2020, 1, 1, 2020, 4, 2, None, None, 0))
    keys = {"start": "make_date(y{n}::INT, m{n}::INT, 1)", "state": "k{n}", "until": "2020-05"}
    spells = derived(data, keys, panel={"states": {"work": [1], "out": [2]}})["spells"]
    assert rows(spells, "state duration event") == [("work", 3, 1), ("out", 1, 0)]


def test_only_the_columns_of_a_roster_need_be_read():
    episodes = ROSTER | {"start": '12 * y{n} + "m {n}" - shift', "state": "'k{n}'"}
    study = Study.parse({"source": {"layout": "episodes", "id": "id"}, "episodes": episodes})
    used = {"id", "born", "seen", "shift", "y1", "y2", "m 1", "m 2", "d1", "d2"}
    assert Mentions.of(study).among([*used, "k1", "s", "other"]) == used


def test_entry_goes_back_over_events_that_repeat_the_state():
    data = frame("id seen a s", (1, 9, 1, "a"), (1, 9, 3, "a"), (1, 9, 7, "b"), (1, 9, 11, "a"))
    tables = derived(data, EVENTS | {"from": "(5)"})
    assert rows(tables["spells"], "state entry duration event") == [("a", 4, 6, 1), ("b", 0, 2, 0)]


def test_priority_settles_events_of_one_date():
    data = frame("id seen a s", (1, 5, 1, "a"), (1, 5, 3, "b"), (1, 5, 3, "c"))
    for priority in (["b", "c", "a"], ["c", "a", "b"]):
        assert derived(data, EVENTS | {"priority": priority})["spells"]["state"].to_list() == ["a", priority[0]]


def test_between_takes_the_weight_before_and_does_not_fill_an_unknown_state():
    data = frame("id a b s w", (1, 2, 2, "a", 10), (1, 4, 4, None, 20), (1, 6, 6, "a", 30))
    tables = derived(data, ROWS | {"from": "(1)", "until": "(7)", "between": "z"}, design={"weight": "w"})
    want = [(1, "z", 10), (2, "a", 10), (3, "z", 10), (5, "z", 10), (6, "a", 30), (7, "z", 30)]
    assert rows(tables["person_wave"], "wave state weight") == want


def test_new_spell_is_read_at_each_episode():
    data = frame("id a b s job", (1, 5, 6, "w", 2), (1, 1, 2, "w", 1), (1, 3, 4, "w", 1))
    spells = derived(data, ROWS, spells={"new_spell": "job <> lag(job) OVER person"})["spells"]
    assert rows(spells, "start_wave end_wave next_state") == [(1, 4, "w"), (5, 6, None)]


def test_short_episodes_are_counted_and_name_the_unit():
    days = [date(2020, *day) for day in ((1, 1), (2, 3), (2, 9), (5, 1))]
    data = frame("id a b s", *((1, a, b, s) for a, b, s in zip(days, days[1:], "wow", strict=False)))
    (warning,) = derived(data, ROWS).derived.warnings
    assert warning.startswith("33% of the stays")
    assert 'unit = "day"' in warning
    assert derived(data, ROWS | {"unit": "day"}).derived.warnings == []
    no_until, lost = derived(data.filter(s="w"), ROWS | {"between": "o"}).derived.warnings
    assert lost == warning
    assert "between has no `until`" in no_until


def test_a_roster_in_which_nobody_has_an_episode():
    spells = derived(frame("id born seen m1 d1", (1, 0, 9, None, None)), ROSTER)["spells"]
    assert rows(spells, "state duration") == [("s", 7)]


def test_fractional_times_are_not_rounded_in_silence():
    (warning,) = derived(frame("id a b s", (1, 2015.0, 2016.5, "a")), ROWS).derived.warnings
    assert "2016.5 (person 1) are rounded down" in warning


@pytest.mark.parametrize(
    ("data", "keys", "words"),
    [
        (frame("id a s", (1, 1, "a")), {"start": "a", "state": "s"}, "give `end`"),
        (frame("id seen a s", (7, 5, 3, "b"), (7, 5, 3, "c")), EVENTS, r"same date for person 7 \(3\)"),
        (frame("id seen a s", (7, None, 3, "b"), (8, 4, 3, "b")), EVENTS, "until: the time is missing for person 7"),
        (frame("id born seen m1 d1", *[(7, 0, 9, 3, 4)] * 2), ROSTER, "id is repeated for person 7"),
        (frame("id born seen m1 d1 m2", (7, 0, 9, 3, 4, 5)), ROSTER, "no column for the entries 2"),
        (frame("id born seen m1 d1 m2 d2", (7, 0, 9, 3, 6, 5, 8)), ROSTER, "overlaps an earlier one for person 7"),
        (frame("id born seen m1 d1", (7, 9, 5, 3, 4)), ROSTER, "nobody is observed"),
        (frame("id born seen m d1", (7, 0, 9, 3, 4)), ROSTER | {"start": "m"}, "start must have it too"),
    ],
)
def test_refusals(data, keys, words):
    with pytest.raises(RefusalError, match=words):
        derived(data, keys)
