import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize

from sojourn.models import fit, fit_models
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from support import rossi

LAWS = [
    {"distribution": name} for name in ("exponential", "gompertz", "polynomial", "weibull", "loglogistic", "exp_power")
]
LAWS += [{"distribution": "weibull", "form": "ph"}, {"distribution": "piecewise", "breaks": [10, 30]}]
each_law = pytest.mark.parametrize("law", LAWS, ids=lambda keys: "-".join(map(str, keys.values())))

# survreg(Surv(duration, event) ~ fin + age, dist), or Surv(lower, upper, type = "interval2"); log_shape is -log(scale).
# Cluster and design errors are svysurvreg's on svydesign(~1, weights = ~w) and svydesign(~psu, strata = ~stratum);
# replicates are withReplicates(svrepdesign(type = "Fay", rho = 0.5, mse = TRUE)). For brackets, survreg's residuals
# give the scale's score the wrong sign, so those two rows are svytotal() of differenced scores times its variance.
WEIGHTED_WEIBULL = [3.7661646, 0.17689172, 0.043125002, 0.25359675]
WEIGHTED_LOGLOGISTIC = [3.6124776, 0.19355371, 0.043289236, 0.2806643]
SURVREG = {
    "weibull exact model": (
        [3.4731018, 0.2387945, 0.051657948, 0.3221756],
        [0.35417193, 0.13900962, 0.015695985, 0.089928039],
    ),
    "weibull grouped model": (
        [3.4499297, 0.25054671, 0.054250133, 0.27252828],
        [0.37211993, 0.14611828, 0.016515149, 0.091899795],
    ),
    "loglogistic exact model": (
        [3.3285659, 0.26343582, 0.050066033, 0.39987056],
        [0.36284387, 0.14823138, 0.015598507, 0.08730285],
    ),
    "loglogistic grouped model": (
        [3.30145, 0.27368147, 0.052393078, 0.35346287],
        [0.37990607, 0.15525396, 0.016352729, 0.089257117],
    ),
    "exponential exact model": ([-3.3616276, -0.32292158, -0.069561507], [0.48524912, 0.18983704, 0.020755034]),
    "exponential grouped model": ([-3.353192, -0.32274138, -0.069756718], [0.4854378, 0.18984299, 0.02076361]),
    "weibull exact cluster": (WEIGHTED_WEIBULL, [0.42326143, 0.16364394, 0.017909323, 0.09989766]),
    "weibull exact design": (WEIGHTED_WEIBULL, [0.43614037, 0.12318142, 0.01956322, 0.088778058]),
    "weibull exact replicate": (WEIGHTED_WEIBULL, [0.37918505, 0.21886476, 0.017147012, 0.13204543]),
    "loglogistic grouped cluster": (WEIGHTED_LOGLOGISTIC, [0.4484432, 0.18226555, 0.018571861, 0.10377411]),
    "loglogistic grouped design": (WEIGHTED_LOGLOGISTIC, [0.45358248, 0.13116099, 0.019871065, 0.096938511]),
    "loglogistic grouped replicate": (WEIGHTED_LOGLOGISTIC, [0.39128879, 0.24379261, 0.017985049, 0.14004062]),
}


def parametric(frame, **keys):
    return fit(frame, kind="parametric", **keys)


def values(model, column="estimate"):
    return model.coefficients[column].to_list()


def curve(model, quantity, profile="all"):
    return model.curves.filter(quantity=quantity, profile=profile)


def spells(duration, event=1, **more):
    return pl.DataFrame({"duration": duration, **more}).with_columns(
        event=pl.Series(np.broadcast_to(event, len(duration)))
    )


def test_exponential_worked_on_paper():
    # Two events in 2 + 3 + 5 = 10 at risk. One row lacks x, and one is censored as it enters.
    frame = spells([7, 2, 4, 5, 3], [1, 1, 1, 0, 0], entry=[4, 0, 0, 0, 3], x=[0, 0, None, 0, 0])
    model = parametric(frame, formula="x", profiles={"p": {"x": 0}})
    assert values(model) == [pytest.approx(np.log(0.2)), None]
    assert model.std_errors["Intercept"] == pytest.approx(0.5**0.5)
    assert model.summary["log_likelihood"] == pytest.approx(2 * np.log(0.2) - 2)
    assert (model.summary["n_dropped"], model.statistics["n_zero_length"]) == (1, 1)
    found = [model.statistics[f"{name}[p]"] for name in ("mean", "mean_se", "median")]
    assert found == pytest.approx([5, 5 * 0.5**0.5, 5 * np.log(2)])
    assert curve(model, "survival", "p")["estimate"].to_list() == pytest.approx(np.exp(-0.2 * np.arange(1, 8)))


def test_an_event_at_a_break_belongs_to_the_earlier_interval():
    model = parametric(spells([2, 2, 3, 6], [1, 1, 1, 0]), distribution="piecewise", breaks=2, formula="0 + interval")
    assert model.estimates == pytest.approx({"C(interval)[1]": np.log(2 / 8), "C(interval)[2]": np.log(1 / 5)})
    assert model.statistics["mean"] == pytest.approx(4 * (1 - np.exp(-0.5)) + 5 * np.exp(-0.5))
    assert model.statistics["median"] == pytest.approx(2 + 5 * (np.log(2) - 0.5))


@pytest.mark.parametrize("case", SURVREG)
def test_matches_survreg_and_survey(case):
    distribution, time, variance = case.split()
    model = parametric(
        rossi.spells(), formula="fin + age", distribution=distribution, time=time, design=rossi.DESIGNS[variance]
    )
    assert model.summary["variance"] == variance
    # The figures have 8 digits, and the information is differenced.
    assert values(model) == pytest.approx(SURVREG[case][0], rel=1e-6)
    assert values(model, "std_error") == pytest.approx(SURVREG[case][1], rel=1e-6)


@pytest.mark.parametrize("form", ["aft", "ph"])
def test_weibull_median_matches_survreg_in_both_forms(form):
    # predict(survreg(...), data.frame(fin = 1, age = 20), type = "quantile", p = 0.5, se.fit = TRUE)
    profiles = {"p": {"fin": 1, "age": 20}}
    model = parametric(rossi.spells(), formula="fin + age", distribution="weibull", form=form, profiles=profiles)
    assert model.summary["log_likelihood"] == pytest.approx(-687.488155)
    assert [model.statistics[name] for name in ("median[p]", "median_se[p]")] == pytest.approx([88.1897384, 11.0871243])
    assert "past the longest time observed" in model.summary["message"]


def test_a_rare_other_exit_censors_near_the_middle_of_its_bracket():
    # survreg(Surv(ifelse(next_state == "b", (lower + upper) / 2, lower), upper if "a", type = "interval2") ~ fin + age)
    model = parametric(rossi.spells(), formula="fin + age", distribution="weibull", time="grouped", to="a")
    assert values(model) == pytest.approx([4.3105939, 0.068861494, 0.04512402, 0.29101141], rel=2e-3)


def test_effects_by_interval_match_a_poisson_glm():
    # glm(event ~ factor(interval) * fin + offset(log(duration - tstart)), poisson, survSplit(..., cut = c(10, 30)))
    model = parametric(rossi.spells(), formula="interval * fin", distribution="piecewise", breaks=[10, 30])
    assert values(model) == pytest.approx([-5.4605307, 0.52400337, 0.62069736, -0.42046773, -0.10434112, 0.19164847])
    assert values(model, "std_error")[:4] == pytest.approx([0.33333333, 0.38317802, 0.38156765, 0.52704628])


def test_a_varying_covariate_matches_a_cloglog_glm():
    # glm(event ~ fin + working, binomial("cloglog"))
    profiles = {"hired": {"fin": 0, "working": [0, 0, 1, 1]}}
    model = parametric(rossi.periods(), formula="fin + working", rows="periods", time="grouped", profiles=profiles)
    assert values(model) == pytest.approx([-4.5522139, -0.35057325, -1.42029])
    assert model.summary["log_likelihood"] == pytest.approx(-678.18606)
    rates = np.exp(-4.5522139 - 1.42029 * np.array([0, 0, 1, 1]))
    assert curve(model, "survival", "hired")["estimate"].to_list() == pytest.approx(np.exp(-rates.cumsum()))
    assert [model.statistics[name] for name in ("median[hired]", "mean[hired]")] == [None, None]


@pytest.mark.parametrize("polynomial", [None, 1])
def test_brackets_that_straddle_breaks_match_a_direct_likelihood(polynomial):
    frame, breaks = rossi.spells(), [9, 10.5, 30]
    keys = {"distribution": "piecewise", "breaks": breaks, "polynomial": polynomial, "time": "grouped"}
    model = parametric(frame, formula="0 + age + fin:I(interval > 3)", batch_rows=100, **keys)
    lower, upper, age, fin = (frame[name].to_numpy()[:, None] for name in ("lower", "upper", "age", "fin"))
    edges = np.array([0, *breaks, 1e3])

    def log_likelihood(theta):
        slope = theta[6] if polynomial else 1e-12
        rates = np.exp(theta[:4] + theta[4] * age + theta[5] * fin * [0, 0, 0, 1])

        def survival(time):
            ends = np.expm1(slope * np.minimum(edges, time)) / slope
            return np.nan_to_num(np.exp(-(rates * np.diff(ends)).sum(axis=1)))

        return np.log(survival(lower) - survival(upper)).sum()

    theta, errors = np.array(values(model)), np.array(values(model, "std_error"))
    steps = 1e-4 * np.diag(errors)
    assert model.summary["log_likelihood"] == pytest.approx(log_likelihood(theta))
    assert max(abs(log_likelihood(theta + s) - log_likelihood(theta - s)) for s in steps) < 1e-8
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(i * j * log_likelihood(theta + i * a + j * b) for i, j in corners) for a in steps] for b in steps]
    assert np.diag(np.linalg.inv(-np.array(hessian) / 4e-8)) == pytest.approx(1, rel=2e-3)


@each_law
def test_periods_batches_units_and_huge_covariates_change_nothing(law):
    frame = rossi.spells().with_columns(
        lower=pl.col("duration") - pl.col("event"), upper=pl.when(event=1).then("duration")
    )
    whole = parametric(frame, formula="fin", time="grouped", **law)
    cut = parametric(rossi.periods().reverse(), formula="fin", time="grouped", rows="periods", batch_rows=8000, **law)
    assert values(cut) + values(cut, "std_error") == pytest.approx(values(whole) + values(whole, "std_error"), rel=1e-5)
    seconds = frame.with_columns(pl.col("duration", "lower", "upper") * 604_800, fin=3e9 + 1e6 * pl.col("fin"))
    scaled = law | ({"breaks": [604_800 * time for time in law["breaks"]]} if "breaks" in law else {})
    huge = parametric(seconds, formula="fin", time="grouped", **scaled)
    assert huge.summary["log_likelihood"] == pytest.approx(whole.summary["log_likelihood"])
    assert huge.estimates["fin"] * 1e6 == pytest.approx(whole.estimates["fin"])
    assert huge.std_errors["fin"] * 1e6 == pytest.approx(whole.std_errors["fin"], rel=1e-5)


@each_law
def test_medians_and_means_follow_from_the_predicted_survival(law):
    random = np.random.default_rng(3)
    frame = spells(25 * random.gamma(1.2, size=200) ** 0.6, x=np.arange(200) % 2)
    law = law | ({"polynomial": 3} if law["distribution"] == "polynomial" else {})
    model = parametric(frame, formula="x", profiles={"p": {"x": 1}}, **law)
    time = np.append(0, np.geomspace(1e-3, 1e5, 4000))
    grid = model.predict(pl.DataFrame({"time": time[1:], "x": 1}))
    survival = np.append(1, grid["survival"])
    assert model.statistics["median[p]"] == pytest.approx(np.interp(-0.5, -survival, time), rel=1e-4)
    assert model.statistics["mean[p]"] == pytest.approx(integrate.trapezoid(survival, time), rel=1e-4)
    assert grid["mean"][0] == pytest.approx(model.statistics["mean[p]"])
    at_median = model.predict(pl.DataFrame({"time": [model.statistics["median[p]"]], "x": 1})).row(0, named=True)
    assert at_median["median_se"] == pytest.approx(at_median["survival_se"] / (0.5 * at_median["hazard"]))


def test_the_error_of_a_gompertz_mean_is_the_delta_method():
    model = parametric(rossi.spells(), distribution="gompertz")

    def mean(theta):
        return integrate.quad(lambda t: np.exp(-np.exp(theta[0]) * np.expm1(theta[1] * t) / theta[1]), 0, 2000)[0]

    gradient = optimize.approx_fprime(values(model), mean, 1e-8)
    covariance = model.tables["covariance"]["value"].to_numpy().reshape(2, 2)
    assert model.statistics["mean_se"] == pytest.approx((gradient @ covariance @ gradient) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("distribution", ["gompertz", "loglogistic"])
def test_an_infinite_mean_is_said_to_be(distribution):
    time = np.exp(2 * np.random.default_rng(1).logistic(size=300))
    model = parametric(spells(np.minimum(time, 20), time < 20), distribution=distribution)
    assert (model.statistics["mean"], model.statistics["mean_infinite"]) == (None, 1)
    assert model.statistics["median"] > 0
    assert "mean duration is infinite" in model.summary["message"]


def test_nested_laws_are_compared():
    laws = {"exponential": LAWS[0]} | {f"m{j}": LAWS[j] | {"compare": "exponential"} for j in (1, 2, 3, 6, 7)}
    keys = {"kind": "parametric", "formula": "fin + age", "variance": "cluster"}
    models = fit_models(rossi.spells(), {name: keys | law for name, law in laws.items()})
    assert [model.comparisons["df"].to_list() for model in models.values()] == [
        [],
        *([df] * 2 for df in (1, 2, 1, 1, 2)),
    ]
    for name, term in (("m1", "slope"), ("m3", "log_shape"), ("m6", "log_shape")):
        z = models[name].estimates[term] / models[name].std_errors[term]
        assert models[name].comparisons["chi2"][0] == pytest.approx(z**2)
    assert models["m3"].comparisons["chi2"][1] == pytest.approx(2 * (693.237889 - 687.488155))


@pytest.mark.parametrize(
    "larger", [{"distribution": "loglogistic"}, {"distribution": "weibull", "time": "grouped"}, {"breaks": [10, 30]}]
)
def test_laws_that_do_not_nest_are_refused(larger):
    smaller = {"distribution": "piecewise", "breaks": [20]} if "breaks" in larger else {}
    models = {"a": {"kind": "parametric", **smaller}, "b": {"kind": "parametric", "compare": "a", **smaller, **larger}}
    with pytest.raises(StudyError, match="not nested"):
        fit_models(rossi.spells(), models)


@each_law
def test_a_group_with_no_events_has_no_estimate_and_leaves_the_rest(law):
    frame = rossi.spells().with_columns(safe=(pl.col("event") == 0) & (pl.col("person_id") < 60))
    model = parametric(frame, formula="safe + fin", profiles={"safe": {"safe": 1, "fin": 0}}, **law)
    rest = parametric(frame.filter(~pl.col("safe")), formula="fin", **law)
    assert model.estimates == pytest.approx(rest.estimates | {"safe": None})
    assert model.statistics["median[safe]"] is None


def test_intervals_with_no_events_or_no_one_at_risk():
    model = parametric(spells([1.0, 1.5, 5, 6]), distribution="piecewise", breaks=[2, 4, 50])
    assert values(model) == [pytest.approx(np.log(2 / 6.5)), None, pytest.approx(np.log(6.5 / 3))]
    assert "No one is at risk in interval 4" in model.summary["message"]
    assert model.statistics["median"] == pytest.approx(4 + 1.5 * (np.log(2) - 4 / 6.5))
    assert model.statistics["mean"] is None


def test_events_with_no_time_at_risk():
    frame = spells([0, 1, 3, 4, 2], entry=[0, 0, 0, 0, 2])
    model = parametric(frame)
    assert values(model) == pytest.approx([np.log(5 / 8)])
    assert "2 events are at the time of entry" in model.summary["message"]
    with pytest.raises(FitError, match="1 events are at time 0"):
        parametric(frame, distribution="weibull")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (spells([1, 2], 0), "of the 2 rows has an event"),
        (spells([1, 2], entry=[1, 2]), "time at risk"),
        (spells([3, 3, 3]), "shape"),
        # Exits fall off faster than 1 / t, so the best Weibull has a shape of 0.
        (spells([1.1, 1.2, 1.3, 2, 90, 90, 90], [1, 1, 1, 1, 0, 0, 0], entry=[1] * 7), "shape"),
    ],
)
@pytest.mark.parametrize("form", ["aft", "ph"])
def test_data_with_no_estimate_fails_by_name(frame, message, form):
    with pytest.raises(FitError, match=message):
        parametric(frame, distribution="weibull", form=form)


@pytest.mark.parametrize("shape", [0.02, 40])
@pytest.mark.parametrize("form", ["aft", "ph"])
def test_extreme_shapes_are_recovered(shape, form):
    model = parametric(spells(80 * np.random.default_rng(2).weibull(shape, 500)), distribution="weibull", form=form)
    assert model.estimates["log_shape"] == pytest.approx(np.log(shape), abs=3 * model.std_errors["log_shape"])


def test_predictions_keep_rows_and_missing_values():
    model = parametric(rossi.spells(), formula="fin", distribution="piecewise", breaks=20)
    found = model.predict(pl.DataFrame({"fin": [1, None, 0, 1]}))["median"].to_list()
    assert found[1] is None and found[0] == found[3] > found[2]
    assert model.predict(pl.DataFrame({"fin": [1]}).clear()).height == 0
    with pytest.raises(StudyError, match="no value for 'fin'"):
        model.predict(pl.DataFrame({"age": [1]}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"distribution": "piecewise"}, "needs `breaks`"),
        ({"distribution": "piecewise", "breaks": [3, 2]}, "rise"),
        ({"distribution": "weibull", "breaks": [3]}, "needs distribution"),
        ({"distribution": "weibull", "polynomial": 2}, "log-rate"),
        ({"distribution": "loglogistic", "form": "ph"}, "have both forms"),
        ({"formula": "np.log(duration)"}, "the outcome"),
        ({"formula": "interval"}, "no column 'interval'"),
        ({"formula": "fin", "profiles": {"p": {}}}, "no value for 'fin'"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(StudyError, match=message):
        parametric(rossi.spells(), **keys)


@pytest.mark.parametrize("formula", ["t_start", "t_stop", "period", "C(period)"])
@pytest.mark.parametrize("width", [1, 2, 0.5])
def test_a_curve_reads_the_clock_as_the_periods_do(formula, width):
    # 20 of 100 leave in the first period and 40 of 80 in the second, so each formula is saturated.
    rows = pl.DataFrame(
        {
            "person_id": [*range(100), *range(20, 100)],
            "t_start": [0 * width] * 100 + [width] * 80,
            "event": [1] * 20 + [0] * 80 + [1] * 40 + [0] * 40,
        }
    ).with_columns(t_stop=pl.col("t_start") + width, period=pl.col("t_start") + 1, width=width, spell=1)
    panel = Outline(layout="wide", calendar=[0, 1, 2])
    fitted = parametric(rows.sort("person_id"), formula=formula, profiles={"all": {}}, outline=panel)
    assert curve(fitted, "survival")["estimate"][-1] == pytest.approx(0.4)
    new = pl.DataFrame({"time": [width, 1.5 * width, 2 * width]}, strict=False)
    assert fitted.predict(new)["survival"].to_list() == pytest.approx([0.8, 0.8 * 0.5**0.5, 0.4])


@pytest.mark.parametrize("kind", ["parametric", "cox", "left_truncated"])
def test_a_spells_covariate_named_period_is_no_clock(kind):
    spells = pl.DataFrame({"duration": [1.5, 2.5, 4.5, 3.5, 6.5, 9.5], "event": 1, "x": [1, 1, 1, 2, 2, 2]})
    found = [
        fit(spells.rename({"x": name}), kind=kind, formula=name).predict(pl.DataFrame({name: [1, 2], "time": 4.0}))
        for name in ("x", "period")
    ]
    assert found[1]["survival"].to_list() == pytest.approx(found[0]["survival"].to_list())
