import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit

from sojourn.models import fit, fit_models
from sojourn.schemas.errors import StudyError
from support.periods import simulated_periods

KEYS = {"kind": "discrete", "frailty": "normal", "variance": "model"}


def pairs(none, one, both):
    """People with two one-period spells, of which none, one or both end."""
    outcomes = [(0, 0)] * none + [(0, 1)] * one + [(1, 1)] * both
    rows = [(person, spell, 1, event) for person, pair in enumerate(outcomes) for spell, event in enumerate(pair, 1)]
    return pl.DataFrame(rows, schema=["person_id", "spell", "period", "event"], orient="row")


def test_two_parameters_fit_three_shares_exactly():
    # By symmetry the intercept is 0, and the sd makes E[h^2] the share of people with two events.
    fitted = fit(pairs(35, 30, 35), **KEYS)
    sd = fitted.estimates["frailty_sd"]
    assert fitted.estimates["Intercept"] == pytest.approx(0, abs=1e-7)
    assert integrate.quad(lambda u: expit(sd * u) ** 2 * stats.norm.pdf(u), -9, 9)[0] == pytest.approx(0.35, abs=1e-6)
    deviance = -2 * (70 * np.log(0.35) + 30 * np.log(0.15))
    (test,) = fitted.comparisons.to_dicts()
    assert (fitted.summary["deviance"], test["chi2"]) == pytest.approx((deviance, 400 * np.log(2) - deviance), abs=1e-3)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["chi2"], 1) / 2)


def test_no_heterogeneity_puts_the_sd_at_its_edge():
    fitted = fit(pairs(30, 60, 10), **KEYS)
    assert (fitted.estimates["frailty_sd"], fitted.std_errors["frailty_sd"]) == (0, None)
    assert fitted.estimates["Intercept"] == pytest.approx(logit(0.4))
    assert fitted.comparisons["p_value"][0] == pytest.approx(1, abs=1e-3)


def test_recovers_the_sd_and_averages_the_curves_over_it():
    rows = simulated_periods(1500, 12, lambda period, x, u: expit(-1.5 + 0.5 * x + u), seed=4)
    fitted = fit(rows, formula="np.log(period) + x", profiles={"p": {"x": 1}}, batch_rows=5000, **KEYS)
    for term, truth in {"Intercept": -1.5, "np.log(period)": 0, "x": 0.5, "frailty_sd": 1}.items():
        assert abs(fitted.estimates[term] - truth) < 3 * fitted.std_errors[term], term
    level, slope, effect, sd = fitted.estimates.values()
    eta = level + effect + slope * np.log([1, 2, 3])
    averaged = integrate.quad(lambda u: expit(-eta - sd * u).prod() * stats.norm.pdf(u), -9, 9)[0]
    third = dict(fitted.curves.filter(time=3).select("quantity", "estimate").iter_rows())
    assert (third["survival"], third["population_survival"]) == pytest.approx((expit(-eta).prod(), averaged))


def test_whole_number_weights_count_as_copies_of_people():
    rows = simulated_periods(200, 8, lambda period, x, u: expit(-1 + u), seed=5).with_columns(
        w=1 + pl.col("person_id") % 2
    )
    copies = pl.concat([rows, rows.filter(w=2).with_columns(pl.col("person_id") + 1000)])
    rows = rows.with_columns(**{f"r{r}": pl.col("w") * (0.5 + pl.col("person_id") // r % 2) for r in (2, 3, 5)})
    keys = KEYS | {"formula": "x", "variance": None}
    weighted = fit(rows, design={"weight": "w", "replicates": "r{n}", "fay": 0.5}, **keys)
    assert weighted.estimates == pytest.approx(fit(copies, **keys).estimates, abs=1e-5)
    again = [fit(rows, design={"weight": f"r{r}"}, **keys).estimates["frailty_sd"] for r in (2, 3, 5)]
    spread = np.sqrt(((np.array(again) - weighted.estimates["frailty_sd"]) ** 2).sum() / (3 * 0.25))
    assert weighted.std_errors["frailty_sd"] == pytest.approx(spread, rel=1e-3)
    assert weighted.comparisons["test"].to_list() == ["wald"]


def test_a_comparison_that_also_adds_frailty_mixes_two_chi_squares():
    rows = simulated_periods(300, 6, lambda period, x, u: expit(-1 + 0.4 * u), seed=6)
    models = {"small": {"kind": "discrete"}, "large": KEYS | {"formula": "x", "compare": "small"}}
    test = fit_models(rows, models)["large"].comparisons.row(1, named=True)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["chi2"], [1, 2]).mean())


def test_a_late_entry_is_conditioned_on():
    rows = simulated_periods(120, 8, lambda period, x, u: expit(-1 + 0.5 * x + 1.2 * u), seed=7)
    entry = pl.col("person_id") % 4
    rows = rows.filter((pl.col("spell") > 1) | (pl.col("period") > entry)).sort("person_id", "spell", "period")
    rows = rows.filter(pl.col("spell").min().over("person_id") == 1)
    fitted = fit(rows, formula="np.log(period) + x", batch_rows=300, **KEYS)
    u, weights = np.polynomial.hermite_e.hermegauss(80)

    def log_likelihood(level, slope, effect, sd):
        total = 0
        for (person,), own in rows.group_by("person_id"):
            eta = level + effect * own["x"][0] + sd * u[:, None]
            unseen = expit(-eta - slope * np.log(np.arange(1, person % 4 + 1))).prod(axis=1) * weights
            seen = expit((2 * own["event"].to_numpy() - 1) * (eta + slope * np.log(own["period"].to_numpy())))
            total += np.log(seen.prod(axis=1) @ unseen / unseen.sum())
        return total

    theta = np.array(list(fitted.estimates.values()))
    assert fitted.summary["log_likelihood"] == pytest.approx(log_likelihood(*theta), abs=1e-5)
    slopes = [log_likelihood(*theta + step) - log_likelihood(*theta - step) for step in 1e-4 * np.eye(4)]
    assert slopes == pytest.approx([0] * 4, abs=1e-6)


def test_entry_with_no_hazard_before_it_and_weights_by_wave_are_refused():
    rows = simulated_periods(100, 6, lambda period, x, u: 0.2, seed=7)
    with pytest.raises(StudyError, match="delayed entry"):
        fit(rows.filter(pl.col("period") > 2), formula="C(period)", **KEYS)
    with pytest.raises(StudyError, match="one weight for each person"):
        fit(rows, design={"weight": "period"}, **KEYS)
