import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special

from sojourn.models.simulation.montecarlo import rates, truncation
from sojourn.models.simulation.montecarlo.renewal import renewal_spells


@pytest.fixture(scope="module")
def table():
    return rates.SIMULATION.summary([chunk.run() for chunk in rates.SIMULATION.chunks(1, 500)], 1)


@pytest.mark.parametrize(
    ("design", "estimator", "size", "mean", "variance"),
    [
        # N over a gamma total, and a Poisson count over N.
        ("0% censored", "first_event", 25, 25 / 24, 25**2 / (24**2 * 23)),
        ("year 1", "all_event", 50, 1, 1 / 50),
        ("year 5", "all_event", 50, 1, 1 / 50),
        # Large-sample values.
        ("80% censored", "first_event", 500, 1, 1 / (500 * 0.2)),
        ("year 1", "last_spell", 100, 1.007, 1 / (100 * (1 - np.exp(-1)))),
        ("year 1", "doubled", 100, 2 / (2 - np.exp(-1)), None),
        ("year 5", "last_spell_far", 100, 100 / 99 / (1 - np.exp(-5)), 0.01),
    ],
)
def test_rates_agree_with_theory(table, design, estimator, size, mean, variance):
    row = table.filter(design=design, estimator=estimator, n_persons=size).row(0, named=True)
    assert abs(row["mean"] - mean) < 3.5 * row["mean_mc_error"]
    assert variance is None or abs(row["variance"] - variance) < 3.5 * row["variance_mc_error"]


def test_every_row_of_the_papers_tables_is_there_and_its_fifth_row_stands_out(table):
    assert table["paper_table"].value_counts(sort=True)["count"].to_list() == [25, 15]
    assert table["coverage"].filter(table["estimator"] != "doubled").min() > 0.92
    assert table.filter(estimator="last_spell_far")["variance_z"].max() < -4
    assert table.filter(estimator="doubled")["mean_z"].abs().max() < 3


def test_chunks_are_independent_and_run_anywhere():
    first, second, *_ = chunks = rates.SIMULATION.chunks(7, 2001)
    assert [chunk.draws for chunk in chunks[:4]] == [1000, 1000, 1, 1000]
    assert_frame_equal(pickle.loads(pickle.dumps(first)).run(), first.run())
    assert not first.run().equals(second.run())
    assert not first.run().equals(rates.SIMULATION.chunks(8, 2001)[0].run())


def test_the_truncation_study_shows_the_bias_of_treating_spells_as_new():
    chunk = pickle.loads(pickle.dumps(truncation.SIMULATION.chunks(1, 4)[0]))
    rows = truncation.SIMULATION.summary([chunk.run()], 1).filter(term="Intercept")
    bias = dict(rows.select("estimator", "bias").iter_rows())
    assert rows.select("true_law", "shape", "n_draws", "n_failed").unique().rows() == [("stationary", 0.7, 4, 0)]
    assert bias["new"] > 0.15 > abs(bias["stationary"])


def test_a_summary_worked_on_paper_counts_the_failed_fit():
    draws = pl.DataFrame({"estimate": [1.0, 3.0, None], "law_p_value": [0.01, 0.5, None]}).with_columns(
        **{name: pl.lit(name) for name in ("true_law", "estimator", "term")},
        shape=1.0,
        truth=1.0,
        conf_low=pl.col("estimate") - 1,
        conf_high=pl.col("estimate") + 1,
        std_error=0.5,
    )
    row = truncation.summarise(draws).row(0, named=True)
    expected = {"n_failed": 1, "bias": 1, "bias_mc_error": 1, "rmse": np.sqrt(2), "coverage": 0.5, "law_rejected": 0.5}
    assert {name: row[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        # For Weibull spells of shape 2: E[T], E[T^2] / 2 E[T], and the latter for elapsed times up to 1.
        ("same", np.sqrt(np.pi) / 2),
        ("stationary", 1 / np.sqrt(np.pi)),
        ("recent", (1 - np.exp(-1)) / (np.sqrt(np.pi) * special.erf(1))),
    ],
)
def test_elapsed_times_follow_their_law_and_spells_fill_the_window(law, mean):
    spells = renewal_spells(np.random.default_rng(0), np.zeros(20_000), np.zeros(20_000), 2, law, 3)
    assert spells.filter(left_censored=1)["elapsed"].mean() == pytest.approx(mean, abs=0.01)
    assert np.allclose(spells.group_by("person_no").agg(pl.col("duration").sum())["duration"], 3)
