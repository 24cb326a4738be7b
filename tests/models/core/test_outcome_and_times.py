"""The guard against the outcome as an input, and times that differ only by rounding."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from sojourn.models import fit
from sojourn.schemas.errors import StudyError
from sojourn.schemas.sql import conditions
from sojourn.transforms import derive_tables
from support.durations import survey_spells
from support.moves import assert_same

SPELLS = survey_spells(late=False)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kind": "least_squares", "formula": "x + duration"}, "formula: 'duration'"),
        ({"kind": "cox", "strata": "event"}, "strata: 'event'"),
        ({"kind": "cox", "clock": "x + duration"}, "clock: 'duration'"),
        ({"kind": "rates", "by": "upper"}, "by: 'upper'"),
        ({"kind": "discrete", "formula": "duration"}, "formula: 'duration'"),
        ({"kind": "discrete", "where": "event = 0 OR x > 0"}, "where: 'event'"),
        ({"kind": "turnbull", "where": "x > 0 AND next_state = 'job'"}, "where: 'next_state'"),
        ({"kind": "life_table", "where": "duration <= 5"}, "where: 'duration'"),
        ({"kind": "cox", "clock": "psu", "where": "duration > 2"}, "where: 'duration'"),
        ({"kind": "parametric", "where": "duration > 2"}, "where: 'duration'"),
    ],
)
def test_no_key_of_any_kind_takes_the_outcome(keys, words):
    with pytest.raises(StudyError, match=f"{words} is the outcome"):
        fit(SPELLS, **keys)


def test_uses_that_bias_nothing_are_allowed():
    instant = pl.concat([SPELLS, SPELLS.head(2).with_columns(duration=0.0)])
    for where in ("duration > 0", "duration > 0 AND duration < 999 AND lower(\"group\") <> 'event'"):
        assert_same(fit(instant, kind="parametric", where=where), fit(SPELLS, kind="parametric"), "coefficients")
    keys = {"kind": "cox", "formula": "x"}
    landmark = fit(SPELLS, where="duration > 2", **keys)
    assert_same(landmark, fit(SPELLS.filter(pl.col("duration") > 2).with_columns(entry=2), **keys), "coefficients")
    assert "outlast 2" in landmark.summary["message"]
    aged = SPELLS.with_columns(at_end=pl.col("psu") + pl.col("duration"))
    assert_same(fit(aged, clock="at_end - duration", **keys), fit(aged, clock="psu", **keys), "coefficients")


def test_conditions_are_split_at_the_top_only():
    parts = ["a BETWEEN 1 AND 2", "(b AND c)", "d = ' AND '", "CASE WHEN e OR f THEN 1 END = 1"]
    assert conditions(" and ".join(parts)) == parts
    assert conditions("a AND b OR c") == ["a AND b OR c"]


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "life_table", "horizon": 0.6},
        {"kind": "turnbull"},
        {"kind": "cox", "formula": "x"},
        {"kind": "parametric", "distribution": "piecewise", "breaks": [0.3, 0.6]},
    ],
)
def test_differences_of_decimal_years_tie(keys):
    exact = SPELLS.with_columns((pl.col("duration") / 10).round(1))
    began = 700 * pl.col("psu") + pl.col("x")
    rounded = exact.with_columns(duration=(began + pl.col("duration")) - began)
    assert rounded["duration"].n_unique() > exact["duration"].n_unique()
    assert_same(fit(rounded, batch_rows=100, **keys), fit(exact, **keys), "coefficients", "curves", "statistics")


def test_times_that_are_whole_but_for_rounding_have_periods():
    spells = pl.DataFrame({"duration": np.array([32.7, 33.3]) - [28.7, 31.3], "event": [1, 0]})
    assert (spells["duration"] % 1 > 0).any()
    found = derive_tables(spells, source={"layout": "durations"}, durations={"duration": "duration", "event": "event"})
    for data in (spells, found):
        assert fit(data, kind="discrete").estimates["Intercept"] == approx(np.log(1 / 5))


def test_coarse_whole_times_warn_and_grouping_them_finds_a_flat_hazard():
    time = np.random.default_rng(1).exponential(size=1000)
    years, days = (pl.DataFrame({"duration": np.ceil(time * unit), "event": 1}) for unit in (3, 900))
    keys = {"kind": "parametric", "distribution": "weibull"}
    assert 'time = "grouped"' in fit(years, **keys).summary["message"]
    assert 'time = "grouped"' in fit(years, kind="rates").summary["message"]
    assert fit(years, kind="rates", time="grouped").estimates["all_event_grouped"] == approx(1 / 3, rel=0.06)
    assert fit(days, **keys).summary["message"] is None
    assert fit(years, time="grouped", **keys).estimates["log_shape"] == approx(0, abs=0.06)


def test_the_median_of_exact_times_is_a_time_at_which_survival_falls():
    spells = pl.DataFrame({"duration": [0.5, 11.5, 11.5, 12.25], "event": [0, 1, 1, 1]})
    assert fit(spells, kind="life_table").statistics["median"] == 11.5
    assert fit(spells.with_columns(event=1, duration=np.arange(4) + 0.5), kind="life_table").statistics["median"] == 2
