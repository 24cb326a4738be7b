"""Which rows a model gets, which variance, and what it refuses."""

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit, fit_models
from sojourn.schemas.errors import DataError, FitError, StudyError
from sojourn.schemas.outline import Outline
from sojourn.transforms import derive_tables
from support.periods import rossi_periods


def discrete(formula, **keys):
    return {"kind": "discrete", "formula": formula, **keys}


def test_every_row_is_fitted_or_counted_once():
    person = pl.col("person_id")
    rows = rossi_periods().with_columns(
        left_censored=(pl.col("spell") == 1).cast(pl.Int32),
        state=pl.when(person <= 5).then(pl.lit("dead")).otherwise("state"),
        w=pl.when(person <= 20).then(0).otherwise("w"),
        age=pl.when(person > 40).then("age"),
        noise=pl.when(person > 50).then("noise").otherwise(np.nan),
    )
    fitted = fit(rows, design={"weight": "w"}, outline=Outline(absorbing=["dead"]), **discrete("age + noise"))
    later = rows.filter(pl.col("spell") > 1)
    assert fitted.summary["n_rows"] == later.filter(person > 50).height
    assert fitted.summary["n_dropped"] == later.filter(person.is_between(21, 50)).height
    assert fitted.statistics["n_zero_weight"] == later.filter(person.is_between(6, 20)).height
    assert fitted.summary["n_rows"] + fitted.summary["n_dropped"] + sum(fitted.statistics.values()) == rows.height
    assert fitted.summary["n_persons"] == later.filter(person > 50)["person_id"].n_unique()


def test_a_model_with_no_rows_says_where_they_went():
    with pytest.raises(FitError, match="are in left-censored spells"):
        fit(rossi_periods().with_columns(left_censored=1), kind="discrete")
    kept = fit(rossi_periods().with_columns(left_censored=1), kind="discrete", left_censored="keep")
    assert "only if the hazard does not depend on duration" in kept.summary["message"]


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ({"where": "spell = 1"}, "model"),
        ({}, "cluster"),
        ({"where": "spell = 1", "design": {"weight": "w"}}, "cluster"),
        ({"where": "spell = 1", "design": {"weight": "w"}, "weighted": False}, "model"),
        ({"design": {"psu": "stratum"}}, "design"),
        ({"design": {"weight": "w", "psu": "stratum", "replicates": ["rw1", "rw2"], "fay": 0.5}}, "replicate"),
    ],
)
def test_default_variance(keys, variance):
    assert fit(rossi_periods(), kind="discrete", **keys).summary["variance"] == variance


def test_faults_of_a_design_are_refused():
    rows = rossi_periods()
    with pytest.raises(DataError, match="only one PSU in stratum 9"):
        fit(rows, kind="discrete", design={"strata": "lonely", "psu": "psu"})
    with pytest.raises(DataError, match="person 1, 2, 3"):
        fit(rows.with_columns(w=pl.col("person_id") - 4), kind="discrete", design={"weight": "w"})
    with pytest.raises(StudyError, match="needs `replicates`"):
        fit(rows, kind="discrete", variance="replicate")
    paired = rows.with_columns(rw1=pl.col("w") * pl.when(stratum=0).then("psu").otherwise(1))
    with pytest.raises(StudyError, match="stratified jackknife"):
        fit(paired, kind="discrete", design={"weight": "w", "replicates": "rw{n}", "method": "jackknife"})


@pytest.mark.parametrize(
    ("formula", "lost"),
    [("0 + C(educ)", ["C(educ)[2]"]), ("C(educ) + age", ["Intercept", *(f"C(educ)[T.{k}]" for k in range(3, 7))])],
)
def test_a_term_that_a_replicate_cannot_estimate_has_no_error(formula, lost):
    rows = rossi_periods().with_columns(rw1=pl.col("rw1") * (pl.col("educ") != 2))
    design = {"weight": "w", "replicates": ["rw1", "rw2", "rw3"], "method": "brr"}
    table = fit(rows, design=design, **discrete(formula)).coefficients
    assert table.filter(pl.col("std_error").is_null())["term"].to_list() == lost
    assert table["estimate"].null_count() == 0


@pytest.mark.parametrize(
    "term",
    [
        "np.nan_to_num(hours)",
        "hours.fillna(0)",
        "np.where(state == 'yes', hours, 0)",
        "np.where(np.isnan(hours), 0, hours)",
    ],
)
def test_a_predictor_may_be_defined_in_some_spells_only(term):
    rows = rossi_periods().with_columns(hours=pl.when(state="yes").then("prio"))
    filled = fit(rows.with_columns(pl.col("hours").fill_null(0)), **discrete("state + hours"))
    fitted = fit(rows, batch_rows=4000, **discrete(f"state + {term}"))
    assert list(fitted.estimates.values()) == pytest.approx(list(filled.estimates.values()))
    assert fitted.summary["n_dropped"] == 0


def test_a_value_missing_where_it_is_used_is_still_dropped():
    rows = rossi_periods().with_columns(hours=pl.when(pl.col("person_id") > 30, state="yes").then("prio"))
    fitted = fit(rows, **discrete("np.where(state == 'yes', hours, 0)"))
    assert fitted.summary["n_dropped"] == rows.filter(pl.col("person_id") <= 30, state="yes").height


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("agee", "no column 'agee'. Did you mean 'age'"),
        ("np.log(perid)", "Did you mean 'period'"),
        ("event ~ age", "right-hand side alone"),
        ("age + event", "is the outcome"),
        ("age +", "cannot read"),
        ("age + I(age^2)", "is not a power"),
        ("np.log(1 + age ^ 2)", "is not a power"),
        ("age + age^2", r"write I\(age\*\*2\)"),
        ("(age)**3", r"write I\(age\*\*3\)"),
        ("np.log(age)^2", "with itself"),
        ("age*age", "with itself"),
        ("period + age:age", "with itself"),
        ("factor(period)", r"Write C\(x\)"),
        ("zzz", r"listed under \[covariates\]"),
        ("sqrt(age)", "Did you mean 'np.sqrt'"),
        ("I(age - age.mean())", "row by row"),
        ("I(age - np.median(age))", "row by row"),
        ("lag(age)", "row by row"),
    ],
)
def test_a_faulty_formula_is_refused(formula, words):
    with pytest.raises(StudyError, match=words):
        fit(rossi_periods(), **discrete(formula))


def test_a_term_that_is_not_finite_fails_by_name():
    with pytest.raises(FitError, match=r"np.log\(prio\): not a finite number"):
        fit(rossi_periods(), **discrete("np.log(prio)"))


def test_columns_may_have_awkward_names():
    rows = rossi_periods().with_columns(pl.col("age").alias("age at 'release'"), exp="prio", scale="educ")
    odd = fit(rows, **discrete("np.log(`age at 'release'`) + exp + C(scale)"))
    plain = fit(rows, **discrete("np.log(age) + prio + C(educ)"))
    assert list(odd.estimates.values()) == pytest.approx(list(plain.estimates.values()))


def test_nesting_is_found_from_the_data_not_from_the_names_of_terms():
    models = {"line": discrete("educ + age"), "steps": discrete("C(educ) + age", compare="line")}
    fitted = fit_models(rossi_periods(), models)
    wald, ratio = fitted["steps"].comparisons.to_dicts()
    assert ratio["chi2"] == pytest.approx(fitted["line"].summary["deviance"] - fitted["steps"].summary["deviance"])
    # The same test, with the departures from the line as terms of their own.
    models["steps"]["formula"] = "educ + age + I(educ == 4) + I(educ == 5) + I(educ == 6)"
    model = fit_models(rossi_periods(), models)["steps"]
    beta = model.coefficients["estimate"].to_numpy()[3:]
    covariance = model.tables["covariance"]["value"].to_numpy().reshape(6, 6)[3:, 3:]
    assert (wald["chi2"], wald["df"]) == (pytest.approx(beta @ np.linalg.solve(covariance, beta)), 3)


@pytest.mark.parametrize(
    ("small", "words"),
    [
        (discrete("prio"), "not nested in this model, which lacks its prio"),
        (discrete("1", link="cloglog"), "not nested"),
        (discrete("1", where="period > 1"), "different rows"),
        (discrete("1", to="yes"), "different rows"),
        (discrete("1", compare="large"), "cannot each be nested"),
    ],
)
def test_a_comparison_that_means_nothing_is_refused(small, words):
    with pytest.raises(StudyError, match=words):
        fit_models(rossi_periods(), {"large": discrete("age", compare="small"), "small": small})


def test_samples_of_one_size_with_different_rows_are_told_apart():
    rows = pl.DataFrame({"period": 1, "x": [0, 1] * 20, "half": [0] * 20 + [1] * 20, "event": [0, 0, 1, 1, 0] * 8})
    with pytest.raises(StudyError, match="different rows"):
        fit_models(rows, {"a": discrete("1", where="half = 0"), "b": discrete("x", where="half = 1", compare="a")})


def test_an_unknown_kind_key_or_model_gets_the_nearest():
    for keys, words in (
        ({"kind": "discrte"}, "Did you mean 'discrete'"),
        (discrete("1", lnik="logit"), "Did you mean 'link'"),
        (discrete("1", compare="bse"), "Did you mean 'base'"),
    ):
        with pytest.raises(StudyError, match=words):
            fit_models(rossi_periods(), {"base": discrete("1"), "m": keys})


@pytest.mark.parametrize("kind", ["cox", "parametric"])
def test_a_varying_covariate_is_tested_against_a_model_fitted_to_whole_spells(kind):
    periods = rossi_periods().select("person_id", "spell", "period", "event", "age", "noise")
    spells = periods.group_by("person_id", "spell").agg(
        pl.col("age", "noise").first(), pl.col("event").max(), duration=pl.len(), lower=pl.len() - pl.col("event").max()
    )
    models = {"a": {"kind": kind, "formula": "age"}, "b": {"kind": kind, "formula": "age + noise", "compare": "a"}}
    fitted = fit_models({"spells": spells, "person_spell_period": periods}, models)
    assert (fitted["a"].summary["n_rows"], fitted["b"].summary["n_rows"]) == (spells.height, periods.height)
    wald, ratio = fitted["b"].comparisons["chi2"]
    assert ratio == pytest.approx(wald, rel=0.2)


def test_a_frame_of_brackets_needs_no_other_column():
    # Two of four end in (0, 1] and two outlast 1, so exp(-rate) is one half.
    brackets = pl.DataFrame({"lower": [0, None, 1, 1], "upper": [1, 1, None, np.inf]}, strict=False)
    assert np.exp(fit(brackets, kind="parametric").estimates["Intercept"]) == pytest.approx(np.log(2))


def test_derived_tables_bring_their_design_and_absorbing_states():
    wide = pl.DataFrame(
        {"s1": [1] * 4, "s2": [2, 1, 1, 1], "s3": [2, 1, 2, 1], "w": [3, 1, 1, 1], "r1": 1, "r2": [3, 1, 1, 1]}
    )
    design = {"weight": "w", "replicates": "r{n}", "method": "brr"}
    tables = derive_tables(
        wide, panel={"state": "s{wave}"}, spells={"first_spell": "fresh", "absorbing": [2]}, design=design
    )
    fitted = fit(tables, kind="discrete")
    # Weighted, 4 of 9 periods end in the event; under the first replicate, 2 of 7.
    assert fitted.estimates["Intercept"] == pytest.approx(np.log(4 / 5))
    assert fitted.std_errors["Intercept"] == pytest.approx(np.log(2) / np.sqrt(2))
