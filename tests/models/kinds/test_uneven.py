"""Steps of unlike width, and competing exits that are known only within a step."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from sojourn.models import fit
from sojourn.models.core import matrix
from support.moves import REPLICATES, STRATIFIED, assert_same, moves, tables
from support.panels import tables_of, wide


def repeated(counts, **keys):
    spells = {"first_spell": "fresh", "absorbing": sorted(set("".join(counts)) - set("a.")), "bridge": 2}
    return tables_of(wide(*(history for history, n in counts.items() for _ in range(n)), **keys), spells=spells)


def test_on_paper():
    """With hazards of 1/2 and 1/4, these are the expected counts, for people seen and not seen at the middle wave."""
    found = repeated({"abb": 4, "aab": 1, "aaa": 3, "a.b": 5, "a.a": 3})
    table = fit(found, kind="life_table", uneven="exact").life_table
    assert table.select("at_risk", "hazard", "survival").to_numpy() == approx(
        np.array([[16, 0.5, 0.5], [8, 0.25, 0.375]])
    )
    assert table["survival_se"][1] == approx(np.sqrt(0.375 * 0.625 / 16))
    odds = fit(found, kind="discrete", formula="0 + C(period)", uneven="exact").estimates
    assert list(odds.values()) == approx([0, np.log(1 / 3)], abs=1e-7)
    for link in ("logit", "cloglog"):
        exact = fit(found, kind="discrete", link=link, formula="0 + C(period)", uneven="exact")
        assert exact.predict(pl.DataFrame({"period": 1, "width": [1, 2]}))["hazard"].to_list() == approx([0.5, 0.5])
    for keys in ({"kind": "life_table"}, {"kind": "discrete", "link": "cloglog", "formula": "C(period)"}):
        assert 'uneven = "exact"' in fit(found, **keys).summary["message"]
    assert fit(found, kind="discrete", link="cloglog").summary["message"] is None


def test_a_unit_that_lies_only_within_wider_steps_has_no_hazard():
    found = repeated({"abb": 4, "aab": 2, "aaa": 2}, waves=[0, 1, 3])
    table = fit(found, kind="life_table", uneven="exact").life_table
    assert table.select("hazard", "survival").rows() == [(approx(0.5),) * 2, (None, None), (None, approx(0.25))]
    odds = fit(found, kind="discrete", formula="0 + C(period)", uneven="exact").estimates
    assert list(odds.values()) == [approx(0, abs=1e-7), None, None]


@pytest.mark.parametrize("design", [{}, STRATIFIED, REPLICATES])
def test_the_life_table_is_the_saturated_model_and_on_even_steps_the_plain_table(design, monkeypatch):
    monkeypatch.setattr(matrix, "_CHUNK", 16)
    rows, keys = moves(300, 5), {} if design else {"variance": "model"}
    found = tables(rows, design, bridge=2)
    table = fit(found, kind="life_table", uneven="exact", batch_rows=300, **keys).life_table
    model = fit(found, kind="discrete", formula="0 + C(period)", uneven="exact", profiles={"all": {}}, **keys)
    hazard = model.curves.filter(quantity="hazard")
    assert hazard["estimate"].to_list() == approx(table["hazard"].to_list())
    assert hazard["std_error"].to_list() == approx(
        table["hazard_se"].to_list(), rel=0.05 if design is REPLICATES else 1e-5
    )
    found, keys = tables(rows, design), keys | {"kind": "life_table", "by": "x", "to": "b"}
    exact, plain = fit(found, uneven="exact", **keys), fit(found, **keys)
    assert_same(exact, plain, "curves")
    assert exact.statistics["restricted_mean_se[1]"] == approx(plain.statistics["restricted_mean_se[1]"])
    if design:
        assert exact.statistics["log_rank_chi2"] == approx(plain.statistics["log_rank_chi2"], rel=0.25)


def test_competing_exits_share_the_hazard_of_their_step():
    """A quarter stay for a step, and a third of the exits are to b: its own survival is the cube root of 1/4."""
    found, hazard = repeated({"abb": 4, "acc": 8, "aab": 1, "aac": 2, "aaa": 1}, waves=[0, 2, 4]), np.log(4) / 3
    curve = fit(found, kind="turnbull", to="b").curves.filter(quantity="survival")
    assert curve["estimate"].to_list() == approx(np.exp([-hazard, -2 * hazard]))
    assert fit(found, kind="rates", to="b").estimates["all_event_grouped"] == approx(hazard / 2)
    assert np.exp(fit(found, kind="parametric", to="b").estimates["Intercept"]) == approx(hazard / 2, rel=0.01)
    # In discrete time half stay for a unit, so the hazard of b is 1/6.
    assert fit(found, kind="discrete", to="b", uneven="exact").estimates["Intercept"] == approx(np.log(1 / 5), abs=0.02)


def test_a_bracket_that_straddles_a_break_is_not_cut_by_a_chunk_of_rows(monkeypatch):
    found, keys = tables(moves(100), bridge=2), {"kind": "parametric", "distribution": "piecewise", "breaks": [0.5, 3]}
    whole = fit(found, **keys)
    monkeypatch.setattr(matrix, "_CHUNK", 7)
    assert_same(fit(found, **keys), whole, "coefficients")


def test_late_entry_with_brackets_recovers_a_known_curve():
    random = np.random.default_rng(3)
    entry, gap = random.choice([0, 0.5, 1], 4000), random.choice([0.5, 1], 4000)
    lower = entry + np.floor(random.exponential(size=4000) / gap) * gap
    spells = pl.DataFrame({"entry": entry, "lower": lower, "upper": lower + gap})
    curve = fit(spells, kind="turnbull").curves.filter(pl.col("time") <= 3, quantity="survival")
    assert ((curve["estimate"] - np.exp(-curve["time"].to_numpy())).abs() < 3 * curve["std_error"]).all()
