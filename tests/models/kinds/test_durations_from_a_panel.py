"""Life tables, rates, Turnbull's estimate and least squares, from a simulated wide panel to the warehouse."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from sojourn.pipelines import run
from sojourn.warehouse import Warehouse

STUDY = """
name = "moves"
[source]
path = "panel.csv"
id = "id"
[panel]
event = "moved{wave}"
[covariates]
fixed = ["young"]
[spells]
first_spell = "fresh"
[models.life]
kind = "life_table"
by = ["young"]
[models.rates]
kind = "rates"
by = ["young"]
[models.npmle]
kind = "turnbull"
by = ["young"]
[models.line]
kind = "least_squares"
formula = "young"
draws = 20
"""


@pytest.fixture(scope="module")
def warehouse(tmp_path_factory):
    """Waves two years apart; people move at a yearly rate of 0.2, or 0.4 if young, and some leave the panel."""
    folder, random = tmp_path_factory.mktemp("moves"), np.random.default_rng(11)
    young, leaves = np.arange(1500) % 2, random.integers(2, 20, 1500)
    moved = {
        f"moved{2000 + 2 * k}": np.where(
            k < leaves, (random.random(1500) > np.exp(-0.4 * (1 + young))) * (k > 0), np.nan
        )
        for k in range(8)
    }
    pl.DataFrame({"id": range(1500), "young": young, **moved}).fill_nan(None).write_csv(folder / "panel.csv")
    (folder / "study.toml").write_text(STUDY)
    assert not run(folder / "study.toml", direct=True).failed
    with Warehouse(folder / "moves.duckdb") as opened:
        yield opened


def test_the_life_table_agrees_with_the_periods(warehouse):
    table = warehouse.rows("SELECT stratum, period, at_risk, events FROM results.life_table ORDER BY ALL")
    periods = "SELECT young::INT::TEXT, t_stop, count(*), sum(event) FROM person_spell_period GROUP BY ALL ORDER BY ALL"
    assert table == warehouse.rows(periods)


def test_the_grouped_rate_is_the_true_one(warehouse):
    rates = dict(warehouse.rows("SELECT term, estimate FROM results.coefficients WHERE model = 'rates'"))
    assert (rates["all_event_grouped[0]"], rates["all_event_grouped_ratio[1]"]) == approx((0.2, 2), rel=0.07)
    assert rates["all_event[1]"] == approx((1 - np.exp(-0.8)) / 2, rel=0.05)
    assert rates["last_spell[1]"] == approx((np.exp(0.8) - 1) / 2, rel=0.12)
    assert rates["drop_attriters"] > rates["all_event"]


def test_turnbull_on_even_waves_is_the_life_table(warehouse):
    query = """SELECT estimate, std_error FROM results.curves
        WHERE quantity = 'survival' AND time <= 8 AND model = ? ORDER BY profile, time"""
    assert np.array(warehouse.rows(query, ["npmle"])) == approx(np.array(warehouse.rows(query, ["life"])), abs=1e-6)


def test_least_squares_finds_that_the_young_stay_less_long(warehouse):
    assert warehouse.rows("SELECT conf_high < 0 FROM results.coefficients WHERE model = 'line' AND term = 'young'") == [
        (True,)
    ]
