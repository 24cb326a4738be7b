import numpy as np
import polars as pl
import pytest
from pytest import approx
from statsmodels.stats.rates import confint_poisson

from sojourn.models import fit
from sojourn.models.kinds.rates.estimators import ESTIMATORS, Histories, grouped_rate, poisson_interval, ratio_interval
from sojourn.schemas.errors import FitError
from sojourn.schemas.outline import Outline
from support.durations import DESIGNS, survey_spells, under, within_monte_carlo_error

# Three people watched for 10: Y = 3, C = 3, U = 9, V = 21.
HISTORIES = pl.DataFrame(
    {
        "person_id": [1, 1, 1, 2, 3, 3],
        "duration": [2.0, 3, 5, 10, 4, 6],
        "event": [1, 1, 0, 0, 1, 0],
        "next_state": ["a", "b", None, None, "a", None],
        "g": [0, 0, 0, 1, 1, 1],
    }
)
PANEL = Outline(layout="wide")


def notes(model):
    return dict(model.coefficients.select("term", "note").iter_rows())


def on_a_panel(spells):
    done = pl.col("event") == 1
    reason = pl.when(~done).then(pl.lit("panel_end"))
    return spells.with_columns(lower=pl.col("duration") - pl.col("event"), censor_reason=reason)


def test_every_estimator_on_paper():
    model = fit(HISTORIES, kind="rates", variance="model")
    assert model.estimates == approx(
        {
            "all_event": 3 / 30,
            "first_event": 2 / 16,
            "last_spell": 2 / 21,
            "last_spell_far": 3 / 21,
            "drop_censored": 3 / 9,
            "censored_as_event": 6 / 30,
            "doubled": 6 / 51,
        }
    )
    assert [term for term, note in notes(model).items() if not note] == ["all_event", "first_event", "last_spell"]
    assert "3.33 times" in notes(model)["drop_censored"] and "33% were not" in notes(model)["last_spell_far"]
    assert model.std_errors["all_event"] == approx(3**0.5 / 30)
    assert model.coefficients.select("conf_low", "conf_high").row(0) == approx(confint_poisson(3, 30, method="exact-c"))


def test_by_group_and_by_destination_on_paper():
    estimates = fit(HISTORIES, kind="rates", by="g", variance="model").estimates
    assert [estimates[f"all_event{part}"] for part in ("", "[0]", "[1]", "_ratio[1]")] == approx([0.1, 0.2, 0.05, 0.25])
    assert estimates["drop_censored_ratio[1]"] == approx((1 / 4) / (2 / 5))
    model = fit(HISTORIES, kind="rates", to="a")
    assert (model.estimates["all_event"], model.estimates["drop_other_exits"]) == approx((2 / 30, 2 / 27))
    assert model.estimates["last_spell"] is None and "exits apart" in notes(model)["last_spell"]


def test_on_a_panel_the_grouped_rate_comes_first_and_attrition_is_priced():
    reasons = pl.Series([None, None, "panel_end", "panel_end", None, "attrition"])
    spells = on_a_panel(HISTORIES).with_columns(censor_reason=reasons)
    model = fit(spells, kind="rates", outline=PANEL, variance="model")
    assert model.coefficients.select("term", "estimate").row(0) == ("all_event_grouped", approx(-np.log(1 - 0.1)))
    assert model.std_errors["all_event_grouped"] == approx((0.1 / 0.9 / 30) ** 0.5)
    assert "1 - exp(-rate)" in notes(model)["all_event"]
    assert model.statistics["drop_attriters_factor"] == approx(30 / 24)
    # Two of the three exits are to a.
    to_a = fit(spells, kind="rates", outline=Outline(layout="wide", destinations=["a", "b"]), to="a")
    assert to_a.estimates["all_event_grouped"] == approx(-np.log(1 - 0.1) * 2 / 3)


def test_a_last_spell_of_no_length_counts_but_its_person_is_no_cluster():
    extra = pl.DataFrame({"person_id": 4, "duration": 0.0, "event": 0})
    model = fit(pl.concat([HISTORIES, extra], how="diagonal_relaxed"), kind="rates")
    assert model.estimates["censored_as_event"] == approx(7 / 30)
    assert model.std_errors["all_event"] == approx((3 / 2 * (1 + 1 + 0)) ** 0.5 / 30)


def test_single_spells_have_no_backward_estimate():
    model = fit(pl.DataFrame({"duration": [1, 2, 3], "event": [1, 0, 0]}), kind="rates")
    assert model.estimates["last_spell_far"] is None and "repeats" in notes(model)["last_spell"]


@pytest.mark.parametrize("variance", ["model", "cluster"])
def test_no_events_give_a_rate_of_zero_with_an_upper_bound(variance):
    spells = pl.DataFrame({"duration": [4, 6, 5, 5], "event": [0, 0, 1, 0], "g": [0, 0, 1, 1]})
    table = fit(spells, kind="rates", by="g", variance=variance).coefficients
    row = table.filter(term="all_event[0]").row(0, named=True)
    assert (row["estimate"], row["std_error"], row["conf_high"]) == (0, None, approx(-np.log(0.025) / 10))
    for term, cause in (("all_event_ratio[1]", "no rate above 0"), ("drop_censored[0]", "no time at risk")):
        row = table.filter(term=term).row(0, named=True)
        assert row["estimate"] is None and row["conf_low"] is None and cause in row["note"]


def test_no_time_at_risk_fails_and_no_time_survived_has_no_grouped_rate():
    with pytest.raises(FitError, match=r"[Nn]o spell has any time"):
        fit(pl.DataFrame({"duration": [0, 0], "event": [1, 0]}), kind="rates")
    model = fit(on_a_panel(pl.DataFrame({"duration": [1, 1], "event": 1})), kind="rates", outline=PANEL)
    assert model.estimates["all_event_grouped"] is None and notes(model)["all_event_grouped"]


# R's survey: svycontrast of svytotal(~events + time + ...) for Y / T, the same in group b, its ratio to group a, and
# log(1 + Y / (T - Y)). The designs are those of test_life_table.py.
R_ERRORS = {
    "cluster": [0.008338553921, 0.01646480112, 0.2066487456, 0.009478810781],
    "design": [0.00860888423, 0.01841461323, 0.2111284405, 0.00978610745],
    "strata": [0.008326334028, 0.0164173391, 0.206471663, 0.009464919876],
    "replicate": [0.00442921723, 0.01557748374, 0.2486328604, 0.005030436683],
}


@pytest.mark.parametrize("variance", R_ERRORS)
def test_against_r(variance):
    model = fit(on_a_panel(survey_spells()), kind="rates", by="group", outline=PANEL, batch_rows=250, **under(variance))
    terms = ["all_event", "all_event[b]", "all_event_ratio[b]", "all_event_grouped"]
    assert [model.estimates[t] for t in terms] == approx([0.1202953499, 0.1434945844, 1.262989122, 0.1281690527])
    assert [model.std_errors[t] for t in terms] == approx(R_ERRORS[variance], rel=1e-7)
    stored = model.tables["covariance"].filter(term=terms[2], other_term=terms[2])["value"].item()
    assert stored == approx(R_ERRORS[variance][2] ** 2)


def test_uneven_brackets_and_exact_ratios_against_r():
    """survreg(Surv(lower, upper, type = "interval2") ~ 1, dist = "exp"), and poisson.test of group b against a."""
    width = pl.min_horizontal(pl.col("duration") - pl.col("entry"), 1 + pl.col("person_id") % 3)
    spells = survey_spells().with_columns(lower=pl.col("duration") - pl.col("event") * width)
    model = fit(spells, kind="rates", by="group", outline=Outline(bracketed=True), variance="model")
    assert model.coefficients.select("estimate", "std_error").row(0) == approx((0.1336721773, 0.007341846909))
    ratio = model.coefficients.filter(term="all_event_ratio[b]")
    assert ratio.select("conf_low", "conf_high").row(0) == approx((0.896132642, 1.516616043))


def poisson_histories(random, window, samples=1000, people=100):
    ends = random.exponential(size=(samples, people, 8 + 3 * window)).cumsum(axis=2)
    starts = np.concatenate([np.zeros((samples, people, 1)), ends[..., :-1]], axis=2)
    parts = (np.minimum(ends, window) - starts, ends <= window, starts == 0, ends > window, starts > 0, starts < window)
    *columns, seen = (part.reshape(samples, -1) for part in parts)
    return Histories(*columns), seen


@pytest.mark.parametrize(
    ("window", "names"), [(1, ["all_event", "first_event", "last_spell"]), (6, ["last_spell_far"])]
)
def test_the_right_estimators_cover_the_truth(window, names):
    spells, seen = poisson_histories(np.random.default_rng(5), window, samples=600)
    for name in names:
        low, high = poisson_interval(*ESTIMATORS[name].totals(spells, seen))
        assert within_monte_carlo_error((low < 1) & (high > 1)), name


def test_the_biased_estimators_miss_it_as_in_the_papers_table_2():
    spells, seen = poisson_histories(np.random.default_rng(6), 1, samples=200)
    means = {name: np.divide(*ESTIMATORS[name].totals(spells, seen)).mean() for name in ESTIMATORS}
    assert means["doubled"] == approx(1.229, abs=0.02)
    assert (means["censored_as_event"], means["drop_censored"]) == approx((2, np.e), abs=0.05)


def test_grouped_rates_and_ratios_cover_the_truth():
    random = np.random.default_rng(8)
    widths = np.array([1.0, 3.0])
    events = random.binomial(150, 1 - np.exp(-0.5 * widths), size=(1000, 2))
    rates, information = grouped_rate(events, widths, (150 - events) @ widths)
    assert within_monte_carlo_error(np.abs(np.log(rates / 0.5)) * rates * np.sqrt(information) < 1.96)
    low, high = ratio_interval(random.poisson(300, 1000), np.array(100.0), random.poisson(200, 1000), np.array(100.0))
    assert within_monte_carlo_error((low < 1.5) & (high > 1.5))


@pytest.mark.parametrize("variance", DESIGNS)
def test_many_strata_have_the_same_errors_without_their_covariances(variance, monkeypatch):
    keys = {"kind": "rates", "by": "group", "batch_rows": 250, **under(variance)}
    joint = fit(survey_spells(), **keys)
    monkeypatch.setattr("sojourn.models.kinds.rates.fitting._MOST_JOINT", 2)
    alone = fit(survey_spells(), **keys)
    assert alone.std_errors == approx(joint.std_errors)
    assert alone.tables["covariance"].height < joint.tables["covariance"].height
