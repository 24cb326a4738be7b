"""semi_markov as a user meets it."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.special import gamma

from sojourn.models import fit, fit_models
from sojourn.models.simulation import imperfect
from sojourn.schemas.errors import StudyError
from support.panels import tables_of, wide

HERE = Path(__file__).parent
EXPONENTIAL = {"kind": "semi_markov", "distribution": "exponential"}


@cache
def three_states():
    """Simulated histories with wrong reports, a missed wave and deaths."""
    lines = [line.split() for line in (HERE / "panel.txt").read_text().splitlines()]
    people = [(int(x), history) for x, history, count in lines for _ in range(int(count))]
    rng, size = np.random.default_rng(0), len(people)
    weights = {name: rng.uniform(0.5, 2, size) for name in ("w", "r1", "r2", "r3")}
    design = {"stratum": rng.integers(4, size=size), "psu": rng.integers(3, size=size)}
    return wide(*(history for _, history in people), x=[x for x, _ in people], **weights, **design)


def careers(draw, people=1200, waves=10, **keys):
    frame = draw(people, np.random.default_rng(4), waves).with_row_index("id")
    panel = {"state": "work{wave}", "states": {"out": 0, "work": 1}}
    return tables_of(frame, panel=panel | keys.pop("panel", {}), covariates={"fixed": ["college"]}, **keys)


def test_a_misclassified_chain_equals_msm():
    expected = json.loads((HERE / "reference.json").read_text())
    tables = tables_of(three_states(), covariates={"fixed": ["x"]})
    found = fit(tables, **EXPONENTIAL, formula="x", absorbing="d", misclassification=True, variance="model")
    assert found.summary["deviance"] == pytest.approx(expected["deviance"], abs=1e-4)
    # msm differences both its gradient and its Hessian.
    for term, (estimate, error) in expected["terms"].items():
        assert found.estimates[term] == pytest.approx(estimate, abs=1e-3 * error)
        assert found.std_errors[term] == pytest.approx(error, rel=2e-3)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"weight": "w"},
        {"weight": "w", "strata": "stratum", "psu": "psu"},
        {"weight": "w", "replicates": "r{n}", "fay": 0.5, "multipliers": True},
    ],
)
def test_constant_rates_equal_markov_under_each_variance_and_in_batches(design):
    tables = tables_of(three_states(), covariates={"fixed": ["x"]}, spells={"absorbing": "d"}, design=design)
    chain = fit(tables, kind="markov", formula="x")
    found = fit(tables, **EXPONENTIAL, formula="x", batch_rows=2000)
    assert found.summary["variance"] == chain.summary["variance"]
    for term, estimate in chain.estimates.items():
        assert found.estimates[term] == pytest.approx(estimate, rel=1e-6)
        assert found.std_errors[term] == pytest.approx(chain.std_errors[term], rel=1e-3)
    assert found.summary["message"] is None


def test_a_finer_grid_changes_nothing_that_matters():
    tables = careers(imperfect.short_spells, 600, 8)
    usual, fine = (fit(tables, kind="semi_markov", cells=cells) for cells in (4, 16))
    for term, error in fine.std_errors.items():
        assert abs(usual.estimates[term] - fine.estimates[term]) <= (usual.statistics["grid_error"] + 0.01) * error
        assert usual.std_errors[term] == pytest.approx(error, rel=0.02)
    assert usual.statistics["grid_error"] < 0.1


def test_curves_durations_and_predictions_follow_from_the_terms():
    tables = careers(imperfect.misreports)
    models = {
        "flat": EXPONENTIAL | {"formula": "college"},
        "own": {"kind": "semi_markov", "formula": "college", "profiles": {"p": {"college": 1}}, "compare": "flat"},
        "naive": {"kind": "parametric", "distribution": "weibull", "form": "ph", "formula": "college"}
        | {"where": "state = 'work'"},
    }
    _, own, naive = fit_models(tables, models).values()
    rate, effect, log_shape = (own.estimates[f"work->out{term}"] for term in ("", ":college", ":log_shape"))
    shape = np.exp(log_shape)
    scale = np.exp(-effect / shape) / rate
    assert own.statistics["mean_sojourn[p, work]"] == pytest.approx(scale * gamma(1 + 1 / shape))
    assert own.statistics["median[p, work]"] == pytest.approx(scale * np.log(2) ** (1 / shape))
    survival = own.curves.filter(profile="p, work", quantity="survival")
    assert survival["estimate"].to_numpy() == pytest.approx(np.exp(-((survival["time"].to_numpy() / scale) ** shape)))
    predicted = own.predict(pl.DataFrame({"college": [1, None], "time": [3, 3]}))
    assert predicted["survival[work]"].to_list() == [pytest.approx(survival["estimate"][2]), None]
    assert own.statistics["naive[work->out:log_shape]"] == pytest.approx(naive.estimates["log_shape"], abs=1e-6)
    assert own.comparisons["df"].to_list() == [2, 2]


def test_a_known_elapsed_time_is_a_late_entry():
    rng = np.random.default_rng(5)
    length, tenure = 6 * rng.weibull(2, 900), rng.uniform(0, 5, 900).round(2)
    histories = ["".join("ab"[int(t + w > end)] for w in range(7)) for end, t in zip(length, tenure, strict=True)]
    frame = wide(*histories, tenure=tenure).filter(s1="a")
    tables = tables_of(frame, spells={"elapsed": "tenure", "absorbing": "b"})
    found, direct = fit(tables, kind="semi_markov"), fit(tables, kind="parametric", distribution="weibull")
    assert found.estimates["a->b"] == pytest.approx(np.exp(-direct.estimates["Intercept"]), rel=1e-5)
    assert found.summary["deviance"] == pytest.approx(direct.summary["deviance"])


def test_two_waves_cannot_tell_wrong_reports_from_moves():
    found = fit(careers(imperfect.misreports, waves=2), **EXPONENTIAL, misclassification=True)
    assert "cannot tell misclassification from short spells" in found.summary["message"]
    assert set(found.estimates.values()) == {None}
    assert found.statistics["mean_sojourn[work]"] is None


def test_what_never_happens_is_put_at_zero():
    histories = ["aaaaaa", "aaabbb", "aabbcc", "bbbbcc", "abbbbb", "aaaaab", "bbbbbb", "bbcccc"] * 20
    found = fit(tables_of(wide(*histories)), **EXPONENTIAL, absorbing="c", misclassification=True)
    for term in ("a->c", "b->a", "reported[a as b]"):
        assert (found.estimates[term], found.std_errors[term]) == (0, None)
    assert found.std_errors["a->b"] > 0
    assert found.statistics["mean_sojourn[a]"] == pytest.approx(1 / found.estimates["a->b"], rel=1e-4)
    assert found.statistics["n_absorbing"] == 20 * 5


def test_a_death_counts_though_the_dead_have_no_covariates():
    frame = three_states()
    frame = frame.with_columns(pl.when(pl.col(f"s{w}") != "d").then("x").alias(f"v{w}") for w in range(1, 7))
    tables = tables_of(frame, covariates={"fixed": ["x"], "varying": {"v": "v{wave}"}}, spells={"absorbing": "d"})
    fixed, varying = (fit(tables, **EXPONENTIAL, formula=name) for name in "xv")
    assert varying.summary["deviance"] == pytest.approx(fixed.summary["deviance"])
    assert varying.summary["message"] is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"seams": True}, "seam_every"),
        ({"where": "state = 'a'"}, "changes within a history"),
        ({"distribution": "piecewise"}, "go together"),
        ({"transitions": ["a->b"]}, "no path allows"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        fit(tables_of(wide("aab", "bba")), kind="semi_markov", **keys)


def test_a_chance_of_zero_still_widens_the_other_errors():
    tables = careers(lambda *size: imperfect.wide(*imperfect.careers(*size, imperfect.RATES)))
    known, free = (fit(tables, kind="semi_markov", misclassification=flag) for flag in (False, True))
    assert 0 in free.estimates.values()
    assert free.std_errors["work->out:log_shape"] > 1.2 * known.std_errors["work->out:log_shape"]


def test_a_shape_that_runs_off_spares_the_other_moves():
    frame = imperfect.short_spells(300, np.random.default_rng(0), 6).select(pl.col("^work.*$").cast(pl.String))
    # Every spell in a third state lasts exactly two waves.
    histories = ["".join(row) for row in frame.rows()] + ["122111", "112211", "111221"] * 10
    found = fit(tables_of(wide(*histories)), kind="semi_markov", transitions=["0->1", "1->0", "1->2", "2->1"], cells=4)
    assert found.estimates["2->1:log_shape"] is None
    assert found.std_errors["0->1"] > 0
