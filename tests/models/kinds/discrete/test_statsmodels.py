import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from sojourn.models import fit, fit_models
from sojourn.schemas.errors import StudyError
from support.periods import rossi_periods, simulated_periods

DESIGNS = {
    "model": None,
    "design": {"weight": "w", "strata": "stratum", "psu": "psu"},
    "replicate": {"weight": "w", "replicates": ["rw1", "rw2", "rw3"], "fay": 0.5},
}


def periods():
    return rossi_periods().filter(pl.col("person_id") < 90).with_columns(width="span")


def numbers(model, table):
    return model.tables[table].select(pl.col(pl.Float64)).to_numpy()


@pytest.mark.parametrize(("link", "variance"), [("logit", "model"), ("cloglog", "design"), ("probit", "replicate")])
def test_the_engines_agree(link, variance):
    # Late periods have no events, and the last term is collinear.
    keys = {"formula": "0 + C(period // 6) + fin + prio + I(2 * prio)", "profiles": {"p": {"fin": "no", "prio": 2}}}
    ours, theirs = (
        fit(periods(), kind="discrete", link=link, engine=engine, variance=variance, design=DESIGNS[variance], **keys)
        for engine in ("sojourn", "statsmodels")
    )
    assert sum(value is None for value in ours.estimates.values()) > 1
    for table in ("models", "coefficients", "curves"):
        np.testing.assert_allclose(numbers(theirs, table), numbers(ours, table), rtol=1e-5, atol=1e-9)


def test_a_probit_is_that_of_the_single_rows():
    rows = periods()
    x = sm.add_constant(rows.select("age", "prio").to_numpy().astype(float))
    expected = sm.GLM(rows["event"].to_numpy(), x, sm.families.Binomial(sm.families.links.Probit())).fit(tol=1e-12)
    model = fit(rows, kind="discrete", link="probit", formula="age + prio", variance="model")
    np.testing.assert_allclose(numbers(model, "coefficients")[:, :2].T, [expected.params, expected.bse], rtol=1e-5)
    assert model.predict(rows[:3])["hazard"].to_list() == pytest.approx(expected.fittedvalues[:3], rel=1e-5)


def test_gee_has_statsmodels_errors_with_the_small_sample_factor():
    rows = simulated_periods(80, 6, lambda period, x, u: 1 / (1 + np.exp(1 - 0.5 * x - u)), seed=1)
    rows = rows.with_columns(z=(pl.int_range(pl.len()) % 7) / 7).sort("person_id", "spell", "period")
    x, keys = sm.add_constant(rows.select("x", "z").to_numpy()), {"kind": "discrete", "correlation": "exchangeable"}
    gee = sm.GEE(
        rows["event"].to_numpy() * 1, x, rows["person_id"], None, sm.families.Binomial(), sm.cov_struct.Exchangeable()
    )
    expected = gee.fit()
    models = {"small": {**keys, "formula": "x"}, "large": {**keys, "formula": "x + z", "compare": "small"}}
    model = fit_models(rows, models, batch_rows=200)["large"]
    found = numbers(model, "coefficients")[:, :2].T
    np.testing.assert_allclose(found, [expected.params, expected.bse * np.sqrt(80 / 79)], rtol=1e-5)
    assert model.statistics["working_correlation"] == pytest.approx(gee.cov_struct.dep_params, rel=1e-5)
    assert (model.summary["message"], model.comparisons["test"].to_list()) == (None, ["wald"])
    assert "biases" in fit(rows, **keys, formula="period").summary["message"]


@pytest.mark.parametrize("variance", ["model", "design"])
def test_the_results_object_agrees_with_the_tables(variance):
    keys = {"kind": "discrete", "variance": variance, "link": "cloglog"}
    models = {"small": {**keys, "formula": "fin"}, "large": {**keys, "formula": "fin + age + prio", "compare": "small"}}
    model = fit_models(periods(), models, design=DESIGNS["design"])["large"]
    results = model.to_statsmodels()
    own = model.coefficients.select("estimate", "std_error", "p_value", "conf_low", "conf_high").to_numpy()
    np.testing.assert_allclose(np.column_stack([results.params, results.bse, results.pvalues, results.conf_int()]), own)
    assert results.t_test("age = 0").pvalue == pytest.approx(own[2, 2])
    assert results.wald_test("age = 0, prio = 0", scalar=True).pvalue == pytest.approx(model.comparisons["p_value"][0])
    assert "fin[T.yes]" in str(results.summary())


def test_estimators_that_no_model_joins_give_no_joint_test():
    spells = pl.DataFrame({"duration": [3.0, 5, 5, 8, 2, 9], "event": [1, 1, 0, 1, 1, 0]})
    model = fit(spells, kind="rates")
    results = model.to_statsmodels()
    assert results.t_test("all_event = 0").sd == pytest.approx(model.std_errors["all_event"])
    assert np.isnan(results.t_test("all_event = doubled").sd)
    with pytest.raises(StudyError, match="no terms"):
        fit(spells, kind="life_table").to_statsmodels()
