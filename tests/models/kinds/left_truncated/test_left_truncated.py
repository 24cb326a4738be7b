from functools import cache

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from sojourn import models, pipelines
from sojourn.models.simulation.montecarlo.renewal import renewal_spells
from sojourn.schemas.errors import FitError, StudyError
from sojourn.warehouse import Warehouse

LEFT = pl.col("left_censored") == 1


@cache
def simulated(people=200, shape=1.5, law="stationary", distribution="weibull", sd=0.0, tilt=0.0, window=18):
    rng = np.random.default_rng(people)
    x = rng.integers(0, 2, people).astype(float)
    eta = 2.5 + 0.5 * x + sd * rng.normal(tilt, 1, people)
    return renewal_spells(rng, x, eta, shape, law, window, distribution)


def fit(frame=None, **keys):
    return models.fit(simulated() if frame is None else frame, **{"kind": "left_truncated", "formula": "x"} | keys)


def assert_recovers(fitted, **truth):
    for term, value in truth.items():
        assert abs(fitted.estimates[term] - value) < 3 * fitted.std_errors[term], term


@pytest.mark.parametrize(
    ("distribution", "law", "shape"),
    [
        ("weibull", "stationary", 0.3),
        ("weibull", "same", 5),
        ("loglogistic", "stationary", 2.5),
        ("loglogistic", "same", 0.7),
        ("exp_power", "stationary", 0.6),
        ("exp_power", "same", 2),
    ],
)
def test_recovers_known_parameters(distribution, law, shape):
    fitted = fit(simulated(3000, shape, law, distribution), distribution=distribution, elapsed=law)
    assert_recovers(fitted, Intercept=2.5, x=0.5, log_shape=np.log(shape))
    assert fitted.statistics["em_distance"] < 1e-3
    assert fitted.statistics["law_p_value"] > 0.001


def test_expected_elapsed_times_are_calibrated():
    spells = simulated(3000)
    stored = fit(spells).tables["elapsed"]
    true = spells.filter(LEFT)
    assert stored["person_id"].cast(pl.Int64).to_list() == true["person_no"].to_list()
    slope, level = np.polyfit(stored["expected_elapsed"], true["elapsed"], 1)
    assert slope == pytest.approx(1, abs=0.15)
    assert level + slope * 10 == pytest.approx(10, abs=0.6)


def test_the_wrong_law_is_biased_and_the_test_says_so():
    fitted = fit(simulated(3000, 0.5), elapsed="same")
    assert fitted.estimates["Intercept"] - 2.5 > 3 * fitted.std_errors["Intercept"]
    assert fitted.statistics["law_p_value"] < 0.01
    assert "law of elapsed time" in fitted.summary["message"]


def test_the_shortcuts_beside_it_are_the_plain_fits():
    statistics = fit().statistics
    for name, treatment in (("dropped", "drop"), ("new", "keep")):
        plain = fit(kind="parametric", distribution="weibull", left_censored=treatment)
        assert {term: statistics[f"if_{name}[{term}]"] for term in plain.estimates} == pytest.approx(plain.estimates)


def test_with_every_elapsed_time_known_it_is_the_plain_fit_with_delayed_entry():
    known = simulated().with_columns(entry="elapsed", duration=pl.col("duration") + pl.col("elapsed"), left_censored=0)
    fitted, plain = fit(known), fit(known, kind="parametric", distribution="weibull")
    assert fitted.estimates == pytest.approx(plain.estimates)
    assert fitted.std_errors == pytest.approx(plain.std_errors, rel=1e-5)
    assert "No fitted spell is left-censored" in fitted.summary["message"]
    assert fitted.tables["elapsed"].is_empty()


def test_left_censored_spells_alone_are_enough():
    fitted = fit(simulated(3000).filter(LEFT))
    assert_recovers(fitted, Intercept=2.5, x=0.5, log_shape=np.log(1.5))
    assert fitted.statistics["if_dropped[x]"] is None
    assert fitted.statistics["em_distance"] < 1e-3


def test_coefficients_may_differ_by_spell_and_be_tested():
    keys = {"kind": "left_truncated", "variance": "model"}
    pair = {"same": {"formula": "x", **keys}, "apart": {"formula": "x * I(spell > 1)", "compare": "same", **keys}}
    fitted = models.fit_models(simulated(), pair)
    test = fitted["apart"].comparisons.row(0, named=True)
    assert test["df"] == 2
    assert test["chi2"] == pytest.approx(fitted["same"].summary["deviance"] - fitted["apart"].summary["deviance"])
    # Without the first spells, nothing tells their coefficients from the later ones'.
    assert fitted["apart"].statistics["if_dropped[x]"] is None


def test_a_spell_after_a_gap_is_left_out_and_counted():
    second = pl.col("spell") == 2
    gapped = simulated().with_columns(left_censored=LEFT | second, after_gap=pl.col("spell") >= 2)
    fitted = fit(gapped)
    assert fitted.statistics["n_after_gap"] == simulated().filter(second).height
    assert fitted.estimates == pytest.approx(fit(simulated().filter(~second)).estimates)
    # It is no first spell just because `where` hides the first.
    assert fit(gapped, where="spell > 1").statistics["n_elapsed_unknown"] == 0


def test_frailty_of_a_stock_sample_is_length_biased():
    spells = simulated(300, sd=0.7, tilt=0.7, window=30)
    fitted = fit(spells, frailty="normal", length_biased=True)
    assert_recovers(fitted, Intercept=2.5, x=0.5, log_shape=np.log(1.5), frailty_sd=0.7)
    assert fitted.comparisons.filter(against="no_frailty")["p_value"].max() < 1e-4
    assert fitted.statistics["em_distance"] < 1e-3

    # The expected elapsed time of someone whose one spell outlasts the window, on a grid of frailties.
    intercept, effect, log_shape, sd = fitted.estimates.values()
    person = spells.filter(LEFT, event=0).row(0, named=True)
    v, power = np.linspace(-8, 8, 2001), np.exp(-log_shape)
    scale = np.exp(intercept + effect * person["x"] + sd * v)
    beyond = [special.gamma(n * power) * special.gammaincc(n * power, (30 / scale) ** (1 / power)) for n in (1, 2)]
    posterior = np.exp(-(v**2) / 2) * scale
    expected = posterior @ (scale * beyond[1]) / (posterior @ beyond[0]) - 30
    stored = fitted.tables["elapsed"].filter(person_id=str(person["person_no"]))
    assert stored["expected_elapsed"].item() == pytest.approx(expected, rel=1e-6)


def test_no_frailty_in_the_data_gives_the_edge_of_its_range():
    # Each person has a long spell and a short one, so people are more alike than chance.
    spells = pl.DataFrame({"person_id": np.repeat(np.arange(30), 2), "duration": np.tile([2.0, 9], 30), "event": 1})
    spells = spells.with_columns(pl.col("duration") + pl.col("person_id") / 30, left_censored=pl.col("duration") < 3)
    fitted = fit(spells, formula="1", frailty="normal")
    assert (fitted.estimates["frailty_sd"], fitted.std_errors["frailty_sd"]) == (0, None)
    assert fitted.estimates["Intercept"] == pytest.approx(fit(spells, formula="1").estimates["Intercept"])
    assert "length_biased = true" in fitted.summary["message"]


@pytest.mark.parametrize("keys", [{}, {"frailty": "normal", "em": False}], ids=["independent", "frailty"])
def test_replicate_variance_is_the_spread_of_refits(keys):
    number = pl.col("person_no")
    spells = simulated(60, sd=0.7).with_columns(w=1.0 + number % 3)
    spells = spells.with_columns(rw1=pl.col("w") * (0.5 + number % 2), rw2=pl.col("w") * (1.5 - number % 2))
    fitted = fit(spells, design={"weight": "w", "replicates": "rw{n}", "fay": 0.5}, **keys)
    refits = [fit(spells, design={"weight": name}, **keys).estimates["x"] for name in ("rw1", "rw2")]
    spread = sum((refit - fitted.estimates["x"]) ** 2 for refit in refits) / (2 * 0.5**2)
    assert fitted.std_errors["x"] == pytest.approx(np.sqrt(spread), rel=1e-5)


def test_a_negative_replicate_weight_counts_as_it_does_in_a_parametric_model():
    number = pl.col("person_no")
    spells = simulated().filter(~LEFT).with_columns(w=1.0, rw1=1.25 - 1.5 * (number % 6 == 0), rw2=0.5 + number % 2)
    keys = {"design": {"weight": "w", "replicates": "rw{n}", "method": "sdr"}, "distribution": "weibull"}
    assert fit(spells, **keys).std_errors == pytest.approx(fit(spells, kind="parametric", **keys).std_errors, rel=1e-4)


def test_a_design_of_one_person_to_each_psu_is_the_cluster_variance():
    design = fit(design={"psu": "person_no"})
    assert design.summary["variance"] == "design"
    assert design.std_errors == pytest.approx(fit().std_errors)


@settings(max_examples=2, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(200, 400))
def test_row_order_and_batches_change_nothing(seed, batch_rows):
    whole, mixed = fit(), fit(simulated().sample(fraction=1, shuffle=True, seed=seed), batch_rows=batch_rows)
    assert mixed.estimates == pytest.approx(whole.estimates)
    assert mixed.std_errors == pytest.approx(whole.std_errors)
    found, expected = (fitted.tables["elapsed"]["expected_elapsed"].to_list() for fitted in (mixed, whole))
    assert found == pytest.approx(expected)


def test_the_unit_of_time_and_a_covariate_in_the_millions_only_rescale():
    plain, scaled = fit(), fit(simulated().with_columns(pl.col("duration") * 1e6, pl.col("x") * 1e6 + 3e7))
    assert scaled.estimates["x"] * 1e6 == pytest.approx(plain.estimates["x"])
    assert scaled.statistics["if_new[x]"] * 1e6 == pytest.approx(plain.statistics["if_new[x]"])
    assert scaled.estimates["log_shape"] == pytest.approx(plain.estimates["log_shape"])


@pytest.mark.parametrize("law", ["stationary", "same"])
@pytest.mark.parametrize("distribution", ["weibull", "loglogistic", "exp_power"])
def test_terms_without_an_estimate_are_null_and_the_rest_are_their_limits(distribution, law):
    stuck = pl.col("person_no") <= 20
    spells = simulated().filter(~stuck | LEFT).with_columns(stuck=stuck, twice=2 * pl.col("x"))
    keys = {"distribution": distribution, "elapsed": law}
    fitted = fit(spells.with_columns(event=pl.col("event") * ~stuck), formula="x + twice + stuck", **keys)
    rest = fit(spells.filter(~stuck), **keys)
    assert fitted.estimates == pytest.approx(rest.estimates | {"twice": None, "stuck": None}, abs=1e-5)
    assert fitted.tables["elapsed"]["expected_elapsed"].null_count() >= 20
    assert "EM stopped" not in (fitted.summary["message"] or "")


def test_an_infinite_mean_is_named():
    heavy = simulated(3000, 0.7, "same", "loglogistic")
    fitted = fit(heavy, distribution="loglogistic", elapsed="same")
    assert "mean duration is infinite" in fitted.summary["message"]
    censored = heavy.filter(LEFT, event=0).height
    assert (
        fitted.statistics["n_elapsed_infinite"] == fitted.tables["elapsed"]["expected_elapsed"].null_count() == censored
    )
    assert "an infinite mean" in fit(heavy, distribution="loglogistic").summary["message"]


def test_an_exit_at_first_sight_has_a_density_only_under_a_steady_inflow():
    instant = (pl.col("person_no") < 20) & LEFT & (pl.col("event") == 1)
    at_zero, near = (
        simulated().with_columns(duration=pl.when(instant).then(t).otherwise("duration")) for t in (0, 1e-9)
    )
    assert fit(at_zero).estimates == pytest.approx(fit(near).estimates)
    with pytest.raises(FitError, match="at time 0"):
        fit(at_zero, elapsed="same")


@pytest.mark.parametrize(
    ("change", "keys", "error", "words"),
    [
        ({"event": 0}, {}, FitError, "has an event"),
        ({"duration": 3.0, "event": 1}, {}, FitError, "converge|determine"),
        ({"event": 1, "lower": 0.0, "upper": 1.0}, {"time": "grouped"}, FitError, "converge|determine"),
        ({"next_state": pl.col("x").cast(pl.Int8).cast(pl.String)}, {"to": "1"}, FitError, "other exits"),
        ({"left_censored": 0}, {"spell_count": "poisson"}, FitError, "no first spell was under way"),
        ({"w": pl.col("spell")}, {"frailty": "normal", "design": {"weight": "w"}}, StudyError, "one weight"),
        ({}, {"length_biased": True}, StudyError, "describes a frailty"),
        ({}, {"formula": "duration"}, StudyError, "the outcome"),
        ({}, {"profiles": {"a": {"x": [0, 1]}}}, StudyError, "no paths"),
    ],
)
def test_what_has_no_answer_gets_a_reason(change, keys, error, words):
    with pytest.raises(error, match=words):
        fit(simulated(60).with_columns(**change), **keys)


def test_profiles_and_predictions_are_of_a_spell_from_its_start():
    fitted = fit(profiles={"exposed": {"x": 1}}, spell_count="poisson")
    terms = fitted.estimates
    median = np.exp(terms["Intercept"] + terms["x"]) * np.log(2) ** np.exp(-terms["log_shape"])
    assert fitted.statistics["median[exposed]"] == pytest.approx(median)
    predicted = fitted.predict(pl.DataFrame({"x": [1.0], "time": [median]}))
    assert (predicted["median"][0], predicted["survival"][0]) == pytest.approx((median, 0.5))
    assert fitted.curves.filter(profile="exposed")["conf_low"].null_count() == 0


def test_from_a_wide_panel(tmp_path):
    spells = simulated(600, window=36).with_columns(end=pl.col("duration").cum_sum().over("person_no"))
    waves = {f"s{wave}": (pl.col("end") < wave - 1e-6).sum() % 2 for wave in range(37)}
    panel = spells.group_by("person_no").agg(pl.col("x").first(), **waves).rename({"person_no": "id"})
    panel.with_columns(s10=pl.when(pl.col("id") > 30).then("s10")).write_csv(tmp_path / "panel.csv")
    (tmp_path / "study.toml").write_text(
        'name = "wide"\n[source]\npath = "panel.csv"\nid = "id"\n[panel]\nstate = "s{wave}"\n'
        '[covariates]\nfixed = ["x"]\n[models.exit]\nkind = "left_truncated"\nformula = "x"\n'
    )
    with Warehouse(pipelines.run(tmp_path / "study.toml", direct=True)) as warehouse:
        found = {
            term: pair for term, *pair in warehouse.rows("SELECT term, estimate, std_error FROM results.coefficients")
        }
        for term, truth in {"Intercept": 2.5, "x": 0.5, "log_shape": np.log(1.5)}.items():
            assert abs(found[term][0] - truth) < 3 * found[term][1]
        assert warehouse.rows("SELECT value FROM results.statistics WHERE name = 'n_after_gap'") == [(30,)]
        joined = "FROM results.elapsed JOIN spells USING (person_id, spell)"
        assert warehouse.rows(f"SELECT count(expected_elapsed), min(left_censored) {joined}") == [(600, 1)]


def test_a_profile_under_frailty_with_a_covariate_far_from_zero():
    rows, keys = simulated(sd=0.5).with_columns(year=pl.col("x") + 1990), {"frailty": "normal", "em": False}
    near = fit(rows, profiles={"a": {"x": 1}}, **keys)
    far = fit(rows, formula="year", profiles={"a": {"year": 1991}}, **keys)
    for name in ("median[a]", "median_se[a]"):
        assert far.statistics[name] == pytest.approx(near.statistics[name], rel=1e-3)
