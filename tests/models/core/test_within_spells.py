"""Weights, selections and strata that change within a spell, and the period that ends in attrition."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from sojourn.models import fit
from sojourn.schemas.errors import StudyError
from sojourn.transforms import derive_tables
from support.moves import REPLICATES, STRATIFIED, assert_same, moves, tables
from support.panels import tables_of, wide

FRESH = {"first_spell": "fresh", "absorbing": ["b"]}
MOVES = moves(150)


def by_wave(name, *people):
    return {f"{name}{wave}": values for wave, values in enumerate(zip(*people, strict=True), 1)}


def test_each_period_has_its_own_weight_on_paper():
    frame = wide("aab", "aaa", "abb", **by_wave("w", (1, 3, 9), (1, 1, 1), (2, 4, 4)))
    for at, hazards, rate in (("start", [2 / 4, 3 / 4], 5 / 8), ("end", [4 / 8, 9 / 10], 13 / 18)):
        found = tables_of(frame, spells=FRESH, design={"weight": "w{wave}", "weight_at": at})
        assert fit(found, kind="life_table").life_table["hazard"].to_list() == approx(hazards)
        assert fit(found, kind="rates").estimates["all_event"] == approx(rate)
        assert fit(found, kind="parametric").estimates["Intercept"] == approx(np.log(-np.log(1 - rate)))
        assert fit(found, kind="markov", transitions="a->b").estimates["a->b"] == approx(-np.log(1 - rate))
        assert fit(found, kind="turnbull").curves.filter(quantity="survival", time=1)["estimate"].item() == approx(0.5)
    assert "weight of its first period" in fit(found, kind="least_squares", draws=20).summary["message"]


@pytest.mark.parametrize("design", [STRATIFIED, REPLICATES | {"weight_at": "end"}])
def test_cutting_spells_into_periods_changes_no_estimate_or_error(design):
    """Weights that change by a hair send each model to the periods, and replicates to a row for each wave."""
    nudged = MOVES.with_columns(pl.col(r"^(w|r\d)$") * (1 + 1e-10 * pl.col("t")))
    whole, cut = (tables(rows, design, bridge=1, attrition="exit") for rows in (MOVES, nudged))
    for keys in (
        {"kind": "life_table", "by": "x", "to": "b"},
        {"kind": "turnbull", "to": "b"},
        {"kind": "cox", "formula": "x", "to": "b", "clock": "start_wave + 20", "where": "prev_state = 'a'"},
        {"kind": "parametric", "formula": "x", "distribution": "weibull"},
    ):
        one, other = fit(whole, **keys), fit(cut, batch_rows=300, **keys)
        assert other.summary["n_rows"] > one.summary["n_rows"]
        assert_same(one, other, "coefficients", "life_table", "curves")
    with pytest.raises(StudyError, match="one weight for each person"):
        fit(cut, kind="discrete", frailty="normal")


def test_a_replicate_is_that_of_the_wave_of_the_weight():
    found = tables(MOVES.with_columns(pl.col(r"^r\d$") * (1 + pl.col("t") * pl.col("x"))), REPLICATES)
    rows = found["person_spell_period"].join(found["replicate_weights"], ["person_no", "wave"])
    names = ["weight", *(f"replicate_{number}" for number in range(1, 5))]
    rates = np.array([(rows["event"] * rows[name]).sum() / rows[name].sum() for name in names])
    error = fit(found, kind="rates").std_errors["all_event"]
    assert error == approx(np.sqrt(((rates[1:] - rates[0]) ** 2).sum()))


def test_a_varying_covariate_selects_periods_on_paper():
    frame = wide("aaab", "aabb", "aaaa", **by_wave("town", (0, 1, 1, 0), (1, 0, 0, 0), (1, 1, None, 1)))
    found = tables_of(frame, spells=FRESH, covariates={"varying": {"town": "town{wave}"}})
    for keys, stratum in (({"where": "town = 1"}, "all"), ({"by": "town"}, "1")):
        table = fit(found, kind="life_table", **keys).life_table.filter(stratum=stratum)
        assert table.select("at_risk", "events", "censored").rows() == [(2, 0, 1), (2, 0, 1), (1, 1, 0)]
    model = fit(found, kind="rates", where="town = 1")
    assert (model.estimates["all_event"], model.statistics["n_where_unknown"]) == (approx(1 / 5), 1)
    # The step out of town counts, though the wave that closes it is not selected.
    assert fit(found, kind="markov", where="town = 1").estimates["a->b"] == approx(-np.log(4 / 5))
    for kind in ("least_squares", "left_truncated"):
        with pytest.raises(StudyError, match="town changes within a spell"):
            fit(found, kind=kind, where="town = 1")
    assert fit(found, kind="least_squares", where="coalesce(town, 0) < 2", draws=20).summary["n_rows"] == 3


def test_the_period_that_ends_in_attrition_is_left_out_unless_it_is_the_event():
    frame = wide("aab.", "aa..", "a...", "aaaa", "abbb")
    censored, exits = (tables_of(frame, spells=FRESH | keys) for keys in ({}, {"attrition": "exit"}))
    for kind in ("discrete", "life_table", "cox", "parametric", "turnbull"):
        model = fit(exits, kind=kind, to="b")
        assert_same(model, fit(censored, kind=kind, to="b"), "coefficients", "life_table", "curves")
        assert model.statistics["n_attrition"] == 2
    assert fit(exits, kind="discrete", to="attrition").summary["n_rows"] == 9


def test_a_life_table_and_rates_on_an_age_clock_on_paper():
    frame = wide("aab", "aaa", "abb", **by_wave("age", (20, 21, 22), (21, 22, 23), (21, 22, 23)))
    found = tables_of(frame, spells={"absorbing": ["b"]}, covariates={"varying": {"age": "age{wave}"}})
    model = fit(found, kind="life_table", clock="age")
    assert model.life_table[:, 2:6].rows() == [(21, 1, 0, 0), (22, 3, 2, 0), (23, 1, 0, 1)]
    assert model.summary["message"] is None
    months = {name: rows.with_columns(pl.col("^age$") * 12) for name, rows in found.items()}
    slow = fit(months, kind="life_table", clock="age", outline=found.derived.outline)
    assert "moves by 12" in slow.summary["message"]
    assert fit(found, kind="rates", by=["age", "wave"]).estimates["all_event[21, 1]"] == approx(1 / 2)


def test_a_hole_is_no_time_at_risk():
    rows = {"id": [1, 1, 2, 3], "a": [0, 2.5, 0, 0], "b": [1, 4, 2, 5.0], "e": [0, 1, 1, 0]}
    source, periods = {"id": "id", "layout": "periods"}, {"start": "a", "stop": "b", "event": "e"}
    found = derive_tables(pl.DataFrame(rows, strict=False), source=source, periods=periods)
    assert fit(found, kind="life_table").life_table["at_risk"].to_list() == [3, 2, 2, 1]
    assert fit(found, kind="rates").estimates["all_event"] == approx(2 / 9.5)
    assert fit(found, kind="parametric").estimates["Intercept"] == approx(np.log(2 / 9.5))
    with pytest.raises(StudyError, match="not at risk"):
        fit(found, kind="least_squares")
