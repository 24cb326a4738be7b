"""How the source's values become ids, states, covariates and weights."""

import polars as pl
import pytest

from support.panels import counted, rows, tables_of, wide


def test_persons_are_numbered_by_the_length_of_their_id_and_then_its_text():
    frame = wide("a", "a", "a", "a").with_columns(id=pl.Series(["10", "007", "9", "7"]))
    assert rows(tables_of(frame)["persons"], "person_no person_id") == [(1, "7"), (2, "9"), (3, "10"), (4, "007")]


def test_an_id_of_several_columns_and_of_none():
    frame = wide("a", "a", family=[4.0, 4.0], rowid=[7, 7])
    assert tables_of(frame, source={"id": ["FAMILY", "id"]})["persons"]["person_id"].to_list() == ["4-1", "4-2"]
    kept = tables_of(frame, source={"id": [], "where": "id = '2' AND rowid = 7"})
    assert kept["persons"]["person_id"].to_list() == ["2"]


def test_missing_codes_match_numbers_and_text_but_never_the_id():
    frame = pl.DataFrame(
        {"id": ["9", "1"], "s1": [1.0, 9.0], "s2": ["1.0", "9"], "s3": ["2", "Refused"], "income": ["refused", "12.5"]}
    )
    tables = tables_of(frame, source={"missing": [9, "refused"]}, covariates={"fixed": {"twice": "2 * income"}})
    assert rows(tables["persons"], "person_id n_waves twice") == [("1", 0, 25.0), ("9", 3, None)]
    assert tables["person_wave"]["state"].to_list() == ["1", "1", "2"]
    assert counted(tables.derived, "persons") == {"with a spell": 1, "never observed": 1}


def test_missing_codes_by_column_and_by_series():
    frame = pl.DataFrame({"id": ["1"], "s1": [8], "s2": [8], "s3": [9], "age": [9], "kids": [9]})
    missing = {"s{wave}": [9], "S2": [8], "age": 9}
    tables = tables_of(frame, source={"missing": missing}, covariates={"fixed": ["age", "kids"]})
    assert rows(tables["person_wave"], "wave state age kids") == [(1, "8", None, 9)]


@pytest.mark.parametrize(
    ("codes", "states"),
    [
        ([10, 2], ["10", "2"]),
        ([-1, 0], ["-1", "0"]),
        ([0.5, 1e6], ["0.5", "1000000"]),
        ([True, False], ["1", "0"]),
        (["it's", " b "], ["it's", "b"]),
    ],
)
def test_states_are_the_text_of_their_codes(codes, states):
    tables = tables_of(pl.DataFrame({"id": ["1"], "s1": codes[:1], "s2": codes[1:]}))
    assert tables["person_wave"]["state"].to_list() == states


def test_a_recode_can_join_states_that_differ_in_case():
    tables = tables_of(wide("aAb"), panel={"states": {"work": ["a", "A"], "out": "b", "dead": "d"}})
    assert rows(tables["spells"], "state duration") == [("work", 2), ("out", 0)]
    assert tables.derived.outline.states == ["work", "out"]


def test_where_sees_missing_codes_and_its_nulls_are_counted():
    frame = wide("a", "a", "a", age=[30, 70, 999])
    tables = tables_of(frame, source={"where": "age < 65 -- of working age", "missing": [999]})
    assert counted(tables.derived, "source") == {
        "kept": 1,
        "left out: [source] where is false": 1,
        "left out: [source] where is NULL": 1,
    }
    assert counted(tables.derived, "persons")["left out: [source] where"] == 2


def test_covariates_take_any_name_and_type():
    frame = wide("a", "a", **{"Jul.93": [1, 0], 'say "x"': ["u", "v"], "weight": [70.5, float("nan")]})
    fixed = {"a b": "jul.93", "said": 'say "x"', "weight": "weight", "one": '"Jul.93" = 1', "ratio": '1 / "Jul.93"'}
    spells = tables_of(frame, covariates={"fixed": fixed})["spells"]
    assert spells.select(list(fixed)).rows() == [(1, "u", 70.5, 1, 1.0), (0, "v", None, 0, None)]
    assert spells.schema["one"] == pl.Int32


def test_a_series_that_lacks_a_wave_and_text_among_numbers_are_warned_of():
    frame = wide(*["aa"] * 5, x1=range(5), income=["1", "2", "3", "4", "n/a"])
    warnings = tables_of(frame, covariates={"fixed": ["income"], "varying": ["x{wave}"]}).derived.warnings
    assert len(warnings) == 2
    assert "no column for the waves 2" in warnings[0] and "'n/a'" in warnings[1]


def test_waves_that_spell_a_year_and_a_month_are_warned_of():
    (warning,) = tables_of(wide("aaa", waves=[201911, 201912, 202001])).derived.warnings
    assert "step of 89" in warning


def test_a_weight_by_wave_is_that_of_each_rows_wave():
    frame = wide(".aab", "....", w1=[None, None], w2=[2, None], w3=[0, None], w4=[4, None])
    tables = tables_of(frame, design={"weight": "w{wave}"})
    assert {name: table["weight"].to_list() for name, table in tables.items()} == {
        "persons": [2, None],
        "person_wave": [2, 0, 4],
        "spells": [2, 4],
        "person_spell_period": [2, 0],
        "backward_recurrence": [4],
        "forward_recurrence": [2],
    }


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_design_columns_and_replicates(layout):
    frame = wide("ab", "bb", w=[1, 2], h=[1.0, 2.5], c=["x", "y"], rw1=[0, 4], rw2=[2, 0], t=[1, 1])
    design = {"weight": "w", "strata": "h", "psu": "c", "replicates": "rw{n}", "method": "brr"}
    panel = {}
    if layout == "long":
        frame, panel = pl.concat([frame, frame.with_columns(t=pl.col("t") + 1)]), {"state": "s1", "wave": "t"}
    tables = tables_of(frame, design=design, panel=panel, source={"where": "w > 0", "layout": layout})
    assert tables.pop("replicate_weights").rows() == [("1", 1, 0, 2), ("2", 2, 4, 0)]
    for table in tables.values():
        assert set(rows(table, "weight design_stratum design_psu")) == {(1, "1", "x"), (2, "2.5", "y")}
    assert tables.derived.outline.n_replicates == 2
    assert "a model's `where`" in tables.derived.warnings[0]
