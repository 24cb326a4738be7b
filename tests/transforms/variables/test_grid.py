"""Series, derived variables, groups and links, on panels small enough to work out by eye."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import sojourn as sj
from sojourn.schemas.errors import RefusalError
from sojourn.transforms import derive_tables
from support.panels import counted, rows

# Ann and Bob share a home until Bob leaves; Cy misses wave 2, and has no home at wave 3.
HOMES = pl.DataFrame(
    {
        "id": ["007", "008", "009"],
        "sex": [2, 1, 2],
        "mate": [8, 7, None],
        **{f"emp{wave}": values for wave, values in enumerate([[1, 1, 2], [2, 1, None], [2, 2, 1]], 1)},
        **{f"hh{wave}": values for wave, values in enumerate([[1, 1, 2], [1, 1, None], [1, 3, None]], 1)},
    }
)
SERIES = {"emp": "emp{wave}", "hh": "hh{wave}"}


def tables(frame=HOMES, **keys):
    source = {"id": "id", **keys.pop("source", {})}
    return derive_tables(frame, **{"source": source, "series": SERIES, "panel": {"state": "emp"}, **keys})


def values(expression, **keys):
    return tables(covariates={"varying": {"x": expression}}, **keys)["person_wave"]["x"].to_list()


def test_windows_over_a_persons_waves_and_what_looks_ahead():
    derive = {"next": "lead(emp) OVER person", "works": "emp = 1"}
    varying = {
        "before": "lag(emp) OVER person",
        "so_far": "sum(works) OVER person",
        "recent": "avg(works) OVER (person ROWS 1 PRECEDING)",
        "ratio": "1 / (emp - 1)",
        "soon": "next = 1",
        "backwards": "lag(emp, -1) OVER person",
        "around": "max(emp) OVER (person ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING)",
    }
    found = tables(derive=derive, covariates={"varying": varying, "fixed": {"ever": "sum(works) OVER life"}})
    assert rows(found["person_wave"].filter(person_id="009"), "wave before so_far recent ratio soon ever") == [
        (1, None, 0, 0, 1, None, 1),
        (3, None, 1, 1, None, None, 1),
    ]
    assert found["person_wave"].schema["so_far"] == pl.Int64
    assert found.derived.outline.looking_ahead == ["ever", "soon", "backwards", "around"]


def test_a_group_sees_those_left_out_and_is_null_without_a_key():
    varying = {"size": "coalesce(count(*) OVER home, -1)", "first": "first(sex) OVER home"}
    found = tables(HOMES.reverse(), source={"where": "sex = 2"}, groups={"home": "hh"}, covariates={"varying": varying})
    assert rows(found["person_wave"], "size first") == [(2, 2), (2, 2), (1, 2), (1, 2), (-1, None)]
    assert counted(found.derived, "group home") == {"in a group": 7, "in no group: the key is NULL": 2}
    assert found.derived.outline.looking_ahead == []


def test_a_number_finds_an_id_and_each_outcome_of_a_link_is_counted():
    links = {"partner": {"on": {"id": "mate", "hh": "hh"}}}
    found = tables(source={"where": "sex = 2"}, links=links, covariates={"varying": {"x": "partner.emp"}})
    assert found["person_wave"]["x"].to_list() == [1, 1, None, None, None]
    assert counted(found.derived, "link partner") == {"found": 4, "found nobody": 2, "the key is NULL": 3}


def test_a_link_to_a_frame_or_a_file(tmp_path):
    rates = pl.DataFrame({"year": ["01", "02", "09", "09"], "rate": [0.5, 0.25, 1, 2]})
    keys = {"links": {"economy": {"on": {"year": "wave"}}}, "linked": {"economy": rates}}
    assert values("economy.RATE", **keys)[:3] == [0.5, 0.25, None]
    rates.write_csv(tmp_path / "rates.csv", separator=";", decimal_comma=True)
    links = {"economy": {"on": {"year": "wave"}, "path": str(tmp_path / "rates.csv")}}
    found = sj.derive_tables(
        HOMES, series=SERIES, links=links, panel={"state": "emp"}, design={"weight": "coalesce(economy.rate, 1)"}
    )
    assert found["person_wave"]["weight"].to_list()[:3] == [0.5, 0.25, 1]


def test_a_derived_weight_beside_replicates_is_one_for_each_person():
    design = {"weight": "twice", "replicates": ["sex", "hh1"], "fay": 0.5}
    assert tables(derive={"twice": "2 * sex"}, design=design)["persons"]["weight"].to_list() == [4, 2, 4]


def test_the_calendar_is_that_of_the_states_series_and_elapsed_is_read_at_the_first_observed_wave():
    frame = pl.DataFrame({"id": "1", "a1": [None], "a2": 1, "b4": 2, "t1": 9, "t2": 5, "t7": 0})
    series = {name: name + "{wave}" for name in "abt"}
    found = tables(frame, series=series, panel={"state": "coalesce(a, b)"}, spells={"elapsed": "t"})
    assert found.derived.outline.calendar == [1, 2, 4]
    assert rows(found["spells"], "state entry duration") == [("1", 5, 7), ("2", 0, 0)]


def test_a_state_where_the_file_says_nothing_is_warned_of_until_present_is_given():
    state = "CASE WHEN emp = 1 THEN 'work' ELSE 'out' END"
    (warning,) = tables(panel={"state": state}).derived.warnings
    assert "1 person-wave " in warning and "[panel] present" in warning
    found = tables(panel={"state": state, "present": "emp IS NOT NULL"})
    assert (found["person_wave"].height, found.derived.warnings) == (8, [])


def test_a_long_files_rows_are_chosen_by_where_and_its_own_state_needs_a_row():
    frame = pl.DataFrame({"id": ["a", "a", "a", "b"], "t": [1, 1, 3, 2], "x": [9, 1, 3, 5], "final": [0, 1, 1, 1]})
    found = derive_tables(
        frame,
        source={"id": "id", "layout": "long", "where": "final"},
        panel={"wave": "t", "state": "if(x > 2, 'high', 'low')"},
        derive={"total": "sum(x) OVER person"},
        covariates={"varying": {"before": {"columns": "total", "lag": 1}}},
        design={"strata": "id"},
    )
    assert rows(found["person_wave"], "person_id wave before") == [("a", 1, None), ("a", 3, 1), ("b", 2, None)]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"derive": {"a": "emq + 1"}}, "[derive] a|'emq'|Did you mean 'emp'"),
        ({"derive": {"a": "b", "b": "1"}}, "[derive] a|'b' is not derived yet"),
        ({"derive": {"a": "lagg(emp) OVER person"}}, "no function 'lagg'|'lag'"),
        ({"derive": {"a": "sum(emp) OVER hmoe"}, "groups": {"home": "hh"}}, "no 'hmoe'|'home'"),
        ({"derive": {"a": "sum(emp)"}}, "OVER person"),
        ({"derive": {"a": "CAST(emp || 'x' AS INT)"}}, "[derive] a|'1x'"),
        ({"derive": {"Sex": "1"}}, "[derive] Sex|source has a column"),
        ({"derive": {"EMP": "1"}}, "taken by [series] emp"),
        ({"derive": {"a": "parter.emp"}, "links": {"partner": {"on": "hh"}}}, "no 'parter'|'partner'"),
        ({"derive": {"a": "partner.emp"}, "links": {"partner": {"on": "hh"}}}, "2 persons have hh = 1|007|wave 1"),
        ({"derive": {"a": "p.emp"}, "links": {"p": {"on": {"id": "p.mate"}}}}, "depends on itself"),
        ({"groups": {"home": "hhh"}}, "[groups] home|'hh'"),
        ({"links": {"economy": {"on": "hh", "path": "rates.csv"}}}, "linked="),
        ({"source": {"where": "emp = 1"}}, "[source] where|[panel] present"),
        ({"covariates": {"fixed": {"a": "emp"}}}, "fixed.a|person 007 (1 and 2)"),
        ({"panel": {"state": "sex"}}, "[panel] state|[series]"),
        ({"panel": {"state": "emp + 1", "states": {"a": 2}}}, "3 (at wave 2, person 007)"),
        ({"design": {"weight": "emp", "replicates": ["sex", "hh1"], "fay": 0.5}}, "[design] weight|one weight"),
        ({"panel": {"state": "emp{wave} = 1"}}, "cannot hold {wave}|[series]"),
        ({"series": {}}, '[series] emp = "emp{wave}"'),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(RefusalError) as caught:
        tables(**keys)
    assert [word for word in words.split("|") if word not in str(caught.value)] == [], caught.value


CELL = st.none() | st.tuples(st.sampled_from([1, 2, None]), st.sampled_from([1, 2, 3, None]), st.integers(0, 50))
STUDY = {
    "groups": {"home": "hh"},
    "links": {"next_door": {"on": {"id": "CAST(id AS INTEGER) + 1"}}},
    "derive": {
        "poor": "sum(pay) OVER home < 20 * count(*) OVER home",
        "status": "coalesce(CASE WHEN poor THEN 'poor' WHEN emp = 1 THEN 'work' END, lag(emp) OVER person || 'x')",
        "experience": "sum(emp = 1) OVER person",
    },
    "covariates": {
        "fixed": {"best": "max(pay) OVER life", "woman": "CASE WHEN sex = 2 THEN 1 ELSE 0 END"},
        "varying": {
            "theirs": "next_door.experience",
            "paid": "coalesce(pay, 0)",
            "before": {"columns": "experience", "lag": 1},
        },
    },
    "design": {"weight": "coalesce(pay, 1) + 1"},
}


@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(CELL, min_size=4, max_size=4), min_size=4, max_size=9), st.randoms(use_true_random=False))
def test_a_wide_and_a_long_copy_of_simulated_households_give_the_same_tables(people, random):
    people = [[(1, 1, 30)] * 4, *(cells for cells in people if any(cells))]
    records = [
        (str(at), 2 - at % 3 // 2, wave, *cell)
        for at, cells in enumerate(people)
        for wave, cell in enumerate(cells, 1)
        if cell
    ]
    random.shuffle(records)
    schema = {"id": pl.String} | dict.fromkeys(["sex", "year", "emp", "hh", "pay"], pl.Int64)
    long = pl.DataFrame(records, schema, orient="row")
    source = {"id": "id", "where": "id <> '2'"}
    from_wide = derive_tables(
        long.pivot("year", index=["id", "sex"]),
        source=source,
        series={name: name + "_{wave}" for name in ("emp", "hh", "pay")},
        panel={"state": "status"},
        **STUDY,
    )
    keys = {"source": source | {"layout": "long"}, "panel": {"state": "status", "wave": "year"}}
    from_long = derive_tables(long, batch_rows=12, **keys, **STUDY)
    for name, table in from_wide.items():
        assert_frame_equal(from_long[name], table)
