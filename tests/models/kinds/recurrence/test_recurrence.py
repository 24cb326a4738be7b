"""Recurrence models on paper, on Allison's Table 1, against independent likelihoods, and on hard data."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats

from sojourn.models import fit, fit_models
from sojourn.models.kinds.recurrence.weibull import WeibullRecurrence
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from support import rossi

SURVEY = Outline(layout="cross_section")


def table(lower, upper, **covariates):
    """A recurrence table. NaN for `upper` is censoring."""
    frame = pl.DataFrame({"lower": np.asarray(lower, float), "upper": np.asarray(upper, float), **covariates})
    frame = frame.with_columns(pl.col("upper").fill_nan(None), wave=covariates.get("wave", 1))
    return frame.with_columns(time=pl.mean_horizontal("lower", "upper"), event=pl.col("upper").is_not_null())


def recurrence(rows, outline=SURVEY, **keys):
    return fit(rows, kind="recurrence", outline=outline, **keys)


def renewal(people, shape, grouped, seed=0):
    """Recurrence times with lambda = exp(-1.5 + 0.5 x), censored at 8."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=people).round(1)
    time = rng.gamma(1 / shape, size=people) ** (1 / shape) / np.exp(-1.5 + 0.5 * x)
    lower, upper = (np.floor(time), np.floor(time) + 1) if grouped else (time, time)
    return table(np.minimum(lower, 8), np.where(upper > 8, np.nan, upper), x=x, age=rng.integers(30, 50, people))


def test_constant_hazard_on_paper():
    # Exact: 3 events in 0 + 1 + 2 + 5 years. Grouped: 2 events in 5 one-year trials, so 1 - exp(-rate) = 2 / 5.
    exact = recurrence(table([2, 0, 5, 1, 0], [2, 0, np.nan, 1, np.nan]))
    assert exact.estimates == pytest.approx({"Intercept": np.log(3 / 8)})
    assert exact.std_errors == pytest.approx({"Intercept": 3**-0.5})
    assert exact.statistics["n_zero_length"] == 1
    grouped = table([1, 0, 2], [2, 1, np.nan])
    assert recurrence(grouped).estimates == pytest.approx({"Intercept": np.log(-np.log(3 / 5))})
    assert recurrence(grouped, time="exact").estimates == pytest.approx({"Intercept": np.log(2 / 4)})


@pytest.mark.parametrize(
    ("hazard", "estimates", "errors"),
    [
        ("constant", [-3.353191982, -0.3227413767, -0.06975671841], [0.4854377995, 0.1898429926, 0.02076360973]),
        ("time", [-0.3271232219, -0.07134094272], [0.189860163, 0.02085525384]),
    ],
)
def test_against_r(hazard, estimates, errors):
    """survreg on the brackets, and coxph on their middles: see reference.R."""
    spells = rossi.spells()
    rows = table(spells["lower"], spells["upper"], fin=spells["fin"], age=spells["age"])
    fitted = recurrence(rows, direction="forward", hazard=hazard, formula="fin + age", variance="model")
    assert list(fitted.estimates.values()) == pytest.approx(estimates)
    assert list(fitted.std_errors.values()) == pytest.approx(errors)


def test_allisons_table_1():
    # R: optim() on the grouped likelihood with pgamma(); 818 / 2297 of 1968 had passed at the interview.
    edges, counts = np.append(0, 818 / 2297 + np.arange(5)), [103, 229, 216, 200, 178, 1371]
    rows = table(np.repeat(edges, counts), np.repeat(np.append(edges[1:], np.nan), counts))
    assert recurrence(rows).estimates == pytest.approx({"Intercept": -2.135695}, abs=1e-4)
    fitted = recurrence(rows, hazard="duration")
    assert fitted.estimates == pytest.approx({"Intercept": -2.1859, "log_shape": 0.0593}, abs=1e-3)
    assert fitted.std_errors == pytest.approx({"Intercept": 0.1375, "log_shape": 0.1678}, abs=1e-3)
    assert fitted.comparisons.select("against", "test", "df").rows() == [("constant", "likelihood_ratio", 1)]
    assert fitted.comparisons["chi2"][0] == pytest.approx(0.13, abs=5e-3)


@pytest.mark.parametrize("shape", [0.05, 0.4, 1, 3, 40])
def test_the_law_is_the_generalised_gamma(shape):
    share = np.array([1 - 1e-9, 0.99, 0.7, 0.3, 0.02, 1e-4, 1e-12, 1e-200])
    time = special.gammainccinv(1 / shape, share) ** (1 / shape) / np.exp(0.3)
    time, share = time[time > 0], share[time > 0]
    law, eta, extra = WeibullRecurrence(), np.full(len(time), 0.3), np.log([shape])
    assert law.log_survival(time, eta, extra).value == pytest.approx(np.log(share), rel=1e-6, abs=0)
    density = stats.gengamma.logpdf(time, 1 / shape, shape, scale=np.exp(-0.3))
    assert law.log_density(time, eta, extra).value == pytest.approx(density)
    for method in (law.log_survival, law.log_density):
        by_eta = (method(time, eta + 1e-6, extra).value - method(time, eta - 1e-6, extra).value) / 2e-6
        by_shape = (method(time, eta, extra + 1e-6).value - method(time, eta, extra - 1e-6).value) / 2e-6
        assert method(time, eta, extra).slopes == pytest.approx(np.stack([by_eta, by_shape]), rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("grouped", [True, False])
def test_weibull_renewal_against_a_plain_maximisation(grouped):
    rows = renewal(400, 2.0, grouped)
    x, lower, upper = (rows[name].to_numpy() for name in ("x", "lower", "upper"))

    def deviance(theta):
        shape, scale = np.exp(theta[2]), np.exp(-theta[0] - theta[1] * x)
        survival = [special.gammaincc(1 / shape, (time / scale) ** shape) for time in (lower, upper)]
        density = np.exp(-((lower / scale) ** shape)) / scale / special.gamma(1 + 1 / shape)
        return -2 * np.log(np.where(lower == upper, density, survival[0] - np.nan_to_num(survival[1]))).sum()

    best = optimize.minimize(deviance, [-1.5, 0.5, 0.5])
    fitted = recurrence(rows, hazard="duration", formula="x")
    assert list(fitted.estimates.values()) == pytest.approx(best.x, abs=1e-4)
    assert fitted.summary["deviance"] == pytest.approx(best.fun)


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_the_age_hazard_is_cox_with_transient_risk_sets(direction):
    rows, sign = renewal(300, 1.0, grouped=True), -1 if direction == "backward" else 1
    entry = 100 + sign * pl.col("age")
    spells = rows.select("x", "event", entry=entry, duration=entry + pl.col("time"))
    fitted = recurrence(rows, direction=direction, hazard="age", age="age", formula="x")
    assert fitted.estimates == pytest.approx(fit(spells, kind="cox", formula="x").estimates)


@pytest.mark.parametrize("keys", [{"hazard": "duration"}, {"hazard": "time"}])
def test_residuals_follow_the_diagonal_under_the_true_model(keys):
    fitted = recurrence(renewal(5000, 2.5 if keys["hazard"] == "duration" else 1, True), formula="x", **keys)
    assert fitted.curves.filter(quantity="cox_snell").height > 100
    assert fitted.statistics["cox_snell_distance"] < 0.02


def test_residuals_and_the_test_expose_a_wrong_constant_hazard():
    rows = renewal(5000, 2.5, grouped=True)
    base = {"kind": "recurrence", "formula": "x"}
    models = {"constant": base, "weibull": base | {"hazard": "duration", "compare": "constant"}}
    fitted = fit_models(rows, models, outline=SURVEY)
    assert fitted["constant"].statistics["cox_snell_distance"] > 0.04
    own, asked = fitted["weibull"].comparisons.iter_rows(named=True)
    assert (own["against"], asked["against"]) == ("constant hazard", "constant")
    assert own["chi2"] == pytest.approx(asked["chi2"])
    assert own["p_value"] < 1e-10


def test_profiles_and_predictions_are_of_whole_intervals():
    fitted = recurrence(renewal(500, 2.0, True), hazard="duration", formula="x", profiles={"p": {"x": 1}})
    level, effect, log_shape = fitted.estimates.values()
    rate, shape = np.exp(level + effect), np.exp(log_shape)
    curves = {name: part["estimate"].to_numpy() for (name,), part in fitted.curves.group_by("quantity")}
    time = fitted.curves.filter(quantity="survival")["time"].to_numpy()
    assert curves["survival"] == pytest.approx(np.exp(-((rate * time) ** shape)))
    assert curves["recurrence_survival"] == pytest.approx(special.gammaincc(1 / shape, (rate * time) ** shape))
    assert fitted.statistics["mean[p]"] == pytest.approx(special.gamma(1 + 1 / shape) / rate)
    predicted = fitted.predict(pl.DataFrame({"x": [1, None], "time": time[9]}))
    assert predicted["rate"].to_list() == pytest.approx([rate, None])
    assert predicted["median"].to_list() == pytest.approx([np.log(2) ** (1 / shape) / rate, None])
    assert predicted["recurrence_survival"].to_list() == pytest.approx([curves["recurrence_survival"][9], None])


def test_weights_give_a_wald_test_and_act_as_frequencies():
    rows = renewal(300, 2.0, True).with_columns(w=1 + pl.col("age") % 2)
    fitted = recurrence(rows, hazard="duration", formula="x", design={"weight": "w"})
    repeated = recurrence(pl.concat([rows, rows.filter(w=2)]), hazard="duration", formula="x")
    assert fitted.estimates == pytest.approx(repeated.estimates, rel=1e-5)
    assert fitted.comparisons["test"].to_list() == ["wald"]
    assert fitted.comparisons["chi2"][0] == pytest.approx(fitted.coefficients["statistic"][2] ** 2)


def test_the_artefact_of_prior_events_that_the_refusal_prevents():
    # A Poisson process over 10 years, in which earlier events change nothing (section 5).
    rng = np.random.default_rng(4)
    times = np.cumsum(rng.exponential(2, size=(3000, 30)), axis=1)
    times = times[times[:, 0] < 10]
    count, person = (times < 10).sum(axis=1), np.arange(len(times))
    since, until = 10 - times[person, count - 1], times[person, count] - 10
    disguised = recurrence(table(since, since, count=count), formula="count")
    assert disguised.coefficients["statistic"][1] > 10
    forward = recurrence(table(until, until, prior_events=count), direction="forward", formula="prior_events")
    assert abs(forward.coefficients["statistic"][1]) < 2.5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "x + np.log1p(prior_events)"}, "section 5"),
        ({"where": "prior_events > 1"}, "section 5"),
        ({"hazard": "time", "strata": "prior_events"}, "section 5"),
        ({"hazard": "age", "age": "age + prior_events"}, "section 5"),
        ({"formula": "time"}, "is the outcome"),
        ({"hazard": "age"}, "needs `age`"),
        ({"ties": "breslow"}, "applies only"),
        ({"hazard": "time", "time": "exact"}, "applies only"),
        ({"formula": "x", "profiles": {"p": {"x": [1, 2]}}}, "not a path"),
        ({"formula": "x", "predetermined": "xx"}, "Did you mean 'x'"),
        ({"outline": Outline()}, "reported"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        recurrence(renewal(20, 1, True).with_columns(prior_events=1), **keys)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({}, "x may postdate"),
        ({"predetermined": "x"}, None),
        ({"direction": "forward"}, None),
        ({"outline": Outline(layout="wide", varying={"x": 0})}, "unknown for everyone with no event"),
        ({"hazard": "time", "predetermined": True}, "different reference waves"),
        ({"hazard": "duration", "time": "exact", "outline": Outline(layout="wide")}, "bias the shape"),
    ],
)
def test_warnings(keys, warning):
    rows = renewal(200, 1, True).with_columns(wave=pl.col("age") % 2)
    message = recurrence(rows, formula="x", **keys).summary["message"]
    assert warning in message if warning else message is None


def test_a_shape_that_the_data_cannot_give_is_no_number():
    one_bracket = table([0] * 30 + [1] * 50, [1] * 30 + [np.nan] * 50)
    with pytest.raises(FitError, match="do not determine the shape"):
        recurrence(one_bracket, hazard="duration")
    evenly = np.linspace(0.01, 1, 50)
    with pytest.raises(FitError, match="shape"):
        recurrence(table(evenly, evenly), hazard="duration")
    with pytest.raises(FitError, match="has an event"):
        recurrence(table([1, 2], [np.nan] * 2))
    with pytest.raises(FitError, match="time at risk"):
        recurrence(table([0, 0], [0, 0]))
