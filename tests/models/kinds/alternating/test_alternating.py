"""The alternating process on paper, and its variances against simulation and against R."""

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit
from sojourn.schemas.errors import FitError, StudyError
from support.cox import infections

# T1 = 16 in a, T2 = 4 in b.
TINY = pl.DataFrame({"state": list("abaab"), "time": [3, 1, 6, 7, 3], "event": 1, "wave": 1})


def alternating(rows, **keys):
    return fit(rows, kind="alternating", **keys)


def test_on_paper():
    fitted = alternating(TINY, running_for=2)
    assert fitted.estimates == pytest.approx({"a": 3 / 16, "b": 2 / 4, "a:joint": 5 / (16 + 8), "b:joint": 5 / (4 + 8)})
    assert fitted.std_errors["a"] == pytest.approx(3**0.5 / 16)
    assert fitted.statistics["equilibrium_check"] == pytest.approx(np.exp(-2 * 11 / 16))
    assert "may not have forgotten" in fitted.summary["message"]
    assert alternating(TINY).summary["message"] is None


def test_censoring_leaves_the_conditional_rates():
    fitted = alternating(TINY.with_columns(event=pl.Series([1, 0, 0, 1, 0])))
    assert [fitted.estimates[state] for state in "ab"] == pytest.approx([2 / 16, 0])
    assert fitted.std_errors["b"] is None
    assert "no event" in fitted.coefficients["note"][1]


def test_model_and_cluster_covariances_agree_under_the_model():
    rng = np.random.default_rng(0)
    first = rng.random(40_000) < 0.5 / 0.7
    time = rng.exponential(1 / np.where(first, 0.2, 0.5))
    rows = pl.DataFrame({"state": np.where(first, "a", "b"), "time": time, "event": 1, "wave": 1})
    model, cluster = alternating(rows), alternating(rows, variance="cluster")
    assert list(model.estimates.values()) == pytest.approx([0.2, 0.5, 0.2, 0.5], rel=0.03)
    assert model.std_errors["b:joint"] < model.std_errors["b"]
    one, other = (fitted.tables["covariance"]["value"].to_numpy() for fitted in (model, cluster))
    assert one == pytest.approx(other, rel=0.1, abs=1e-9)


@pytest.mark.parametrize(
    ("design", "errors"),
    [
        # R: svyby(~event, ~sex, design, svyratio, denominator = ~time), with time = duration - entry.
        ({"strata": "stratum", "psu": "psu"}, [0.00670299336, 0.00588694267]),
        ({"replicates": "fay{n}", "fay": 0.5}, [0.00813102676, 0.00580474545]),
    ],
)
def test_survey_errors(design, errors):
    rows = infections().with_columns(state="sex", time=pl.col("duration") - pl.col("entry"), wave="entry")
    fitted = alternating(rows, design={"weight": "w", **design})
    assert list(fitted.estimates.values())[:2] == pytest.approx([0.02571295, 0.0256550218])
    assert list(fitted.std_errors.values())[:2] == pytest.approx(errors)


def test_it_needs_two_states():
    with pytest.raises(StudyError, match="two states, not 3"):
        alternating(TINY.with_columns(state=pl.Series(list("abcab"))))
    with pytest.raises(FitError, match="two states, not 1"):
        alternating(TINY, where="state = 'a'")
    with pytest.raises(StudyError, match="section 5"):
        alternating(TINY.with_columns(prior_events=pl.int_range(5)), where="prior_events = 1")


def since_the_origin(people, length):
    """Everyone began in a, up to `length` ago. a is left at the rate 0.2 exp(0.5 x), and b at 0.4."""
    rng = np.random.default_rng(1)
    x, age = rng.integers(2, size=people), rng.uniform(length / 2, length, people)
    changes = np.cumsum(rng.exponential(size=(60, people)) / np.tile([0.2 * np.exp(0.5 * x), 0.4 + 0 * x], (30, 1)), 0)
    count = (changes < age).sum(axis=0)
    time = age - np.where(count, changes[count - 1, np.arange(people)], 0)
    return pl.DataFrame(
        {"state": np.where(count % 2, "b", "a"), "time": time, "event": count > 0, "x": x, "age": age, "wave": 1}
    )


def assert_joint_recovers(fitted):
    for term, truth in {"a:joint": 0.2, "a:joint:x": 0.5, "b:joint": 0.4, "b:joint:x": 0}.items():
        assert abs(fitted.estimates[term] - truth) < 3 * fitted.std_errors[term]


def test_a_formula_under_censoring():
    rows = since_the_origin(6000, 60).with_columns(time=pl.col("time").clip(0, 3), event=pl.col("time") < 3)
    fitted = alternating(rows, formula="x", running_for=30)
    assert_joint_recovers(fitted)
    assert fitted.std_errors["b:joint"] < fitted.std_errors["b"]
    cell = rows.filter(state="a", x=1)
    assert fitted.predict(pl.DataFrame({"x": [1]}))["rate[a]"][0] == pytest.approx(
        cell["event"].sum() / cell["time"].sum()
    )


def test_a_known_origin_needs_no_equilibrium():
    fitted = alternating(since_the_origin(6000, 3), formula="x", origin={"state": "'a'", "time": "age"})
    assert_joint_recovers(fitted)
    assert fitted.estimates["a"] < 0.1
    assert "Read the joint ones" in fitted.summary["message"]
    with pytest.raises(FitError, match="past `origin`"):
        alternating(TINY, origin={"state": "'a'", "time": "4"})


@pytest.mark.parametrize("batch_rows", [None, 2])
def test_the_time_since_the_origin_is_a_weighted_mean(batch_rows):
    rows = TINY.with_columns(age=pl.Series([10, 20, 30, 40, 50]), w=pl.Series([6, 1, 1, 1, 1]))
    fitted = alternating(rows, origin={"state": "'a'", "time": "age"}, weight="w", batch_rows=batch_rows)
    assert fitted.statistics["equilibrium_check_time"] == pytest.approx(20)
