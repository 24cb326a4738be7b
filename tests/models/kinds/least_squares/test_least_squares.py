import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from pytest import approx

from sojourn.models import fit, fit_models
from sojourn.models.core.survey import Clusters
from sojourn.models.kinds.least_squares.bootstrap import Bootstrap
from sojourn.models.kinds.least_squares.miller import miller
from sojourn.schemas.errors import FitError, StudyError
from support.durations import survey_spells, under, within_monte_carlo_error


def least_squares(spells, **keys):
    return fit(spells, **{"kind": "least_squares", "draws": 20} | keys)


def simulated(random, size):
    """log T = 1 + x / 2 + e, censored along the same line."""
    x = random.normal(size=size)
    error, limit = random.normal(0, 0.5, size), random.normal(0.8, 0.8, size)
    return x, 1 + x / 2 + np.minimum(error, limit), error <= limit


def test_on_paper():
    """Logs 1, 2 (censored), 3 and 4: the censored spell passes its quarter on, so the masses are 1/4, 3/8, 3/8."""
    model = least_squares(pl.DataFrame({"duration": np.exp([3, 1, 4, 2]), "event": [1, 1, 1, 0]}))
    assert model.estimates["Intercept"] == approx(1 / 4 + 3 * 3 / 8 + 4 * 3 / 8)
    assert model.summary["variance"] == "bootstrap"


def test_a_censored_tail_is_reported():
    model = least_squares(pl.DataFrame({"duration": np.exp([1, 2, 3, 4]), "event": [1, 1, 0, 0]}))
    assert model.estimates["Intercept"] == approx(1.5) and "50% of the residuals" in model.summary["message"]


@pytest.mark.parametrize(
    ("variance", "expected"),
    [
        ("model", [1.117808364, 0.06151681433, -0.1996062466, -0.1091415858]),
        ("replicate", [1.094713723, 0.02182694185, -0.1088962624, -0.1125244668]),
    ],
)
def test_against_r(variance, expected):
    """Sixty rounds of survfit(Surv(residual, event) ~ 1) and lm.wfit, and the mean of the two lines they end in."""
    model = least_squares(survey_spells(whole=False, late=False), formula="x + group", **under(variance))
    assert list(model.estimates.values()) == approx(expected)
    assert model.statistics["cycle_length"] == 2 and all(error > 0 for error in model.std_errors.values())


def test_without_censoring_it_is_least_squares_with_cluster_errors():
    spells = survey_spells(whole=False, late=False).with_columns(event=1)
    model = least_squares(spells, formula="x", draws=400)
    plain = sm.OLS(np.log(spells["duration"].to_numpy()), sm.add_constant(spells["x"].to_numpy()))
    plain = plain.fit(cov_type="cluster", cov_kwds={"groups": spells["person_id"].to_numpy()})
    assert list(model.estimates.values()) == approx(plain.params)
    # Three times the error of a standard deviation from 400 draws.
    assert list(model.std_errors.values()) == approx(plain.bse, rel=0.11)


@pytest.mark.parametrize("variance", ["cluster", "design", "strata"])
def test_row_order_numbering_and_the_scale_of_weights_change_nothing(variance):
    spells = survey_spells(whole=False, late=False)
    other = spells.reverse().with_columns(person_id=1000 - pl.col("person_id"), w=pl.col("w") * 1000)
    one = least_squares(spells, formula="x", **under(variance))
    two = least_squares(other, formula="x", batch_rows=200, **under(variance))
    assert one.estimates == approx(two.estimates) and one.std_errors == approx(two.std_errors)


@pytest.mark.parametrize(("remedy", "expected"), [("certainty", 7), ("adjust", 7 + 16), ("average", 14)])
def test_the_design_bootstrap_gives_a_total_its_linearised_variance(remedy, expected):
    """One stratum has PSU totals 1, 3 and, outside the domain, 0: a variance of 7. The other has one PSU, with 4."""
    persons = pl.DataFrame({"person_no": [0, 1, 2, 3], "design_stratum": [1, 1, 1, 2], "design_psu": [1, 2, 3, 1]})
    bootstrap = Bootstrap(np.array([0, 1, 3]), np.arange(3), Clusters.of(persons, remedy))
    totals = np.array(list(bootstrap.multipliers(4000, seed=1))) @ [1, 3, 4]
    assert totals.var() * bootstrap.scale == approx(expected, rel=0.07)


def test_a_covariate_in_the_millions_and_terms_with_no_estimate():
    spells = survey_spells(whole=False, late=False).with_columns(big=pl.col("x") + 5e6, twice=2 * pl.col("x"), one=7)
    plain = least_squares(spells, formula="x")
    model = least_squares(spells, formula="big + twice + one")
    assert (model.estimates["big"], model.std_errors["big"]) == approx(
        (plain.estimates["x"], plain.std_errors["x"]), rel=1e-4
    )
    assert model.estimates["twice"] is None and model.estimates["one"] is None and model.estimates["Intercept"]
    unseen = spells.with_columns(event=pl.col("event") * (pl.col("group") != "a"))
    model, rest = (
        least_squares(unseen, formula="x + group"),
        least_squares(unseen.filter(pl.col("group") != "a"), formula="x + group"),
    )
    assert [term for term, value in model.estimates.items() if value is not None] == ["x"]
    assert model.estimates["x"] == approx(rest.estimates["x"])


def test_profiles_predictions_and_comparisons():
    x, y, event = simulated(np.random.default_rng(4), 1000)
    keys = {"kind": "least_squares", "draws": 20}
    models = {"flat": keys, "sloped": keys | {"formula": "x", "compare": "flat", "profiles": {"high": {"x": 1}}}}
    model = fit_models(pl.DataFrame({"x": x, "duration": np.exp(y), "event": event}), models)["sloped"]
    assert list(model.estimates.values()) == approx([1, 0.5], abs=0.05)
    assert model.comparisons["chi2"].item() == approx(model.coefficients["statistic"][1] ** 2)
    assert np.interp(np.exp(1.5), model.curves["time"], model.curves["estimate"]) == approx(0.5, abs=0.06)
    assert model.predict(pl.DataFrame({"x": [1, None]}))["log_duration"].to_list() == [
        approx(sum(model.estimates.values())),
        None,
    ]


def test_what_it_cannot_fit_is_named():
    with pytest.raises(FitError, match="delayed entry"):
        least_squares(survey_spells())
    with pytest.raises(FitError, match="time 0"):
        least_squares(pl.DataFrame({"duration": [0, 1], "event": 1}))
    with pytest.raises(StudyError, match="intercept"):
        least_squares(survey_spells(late=False), formula="0 + x")


def test_censoring_at_one_time_flattens_the_slope_and_is_warned_of():
    random = np.random.default_rng(1)
    x = random.normal(size=3000)
    y = 1 + x / 2 + random.normal(0, 0.5, 3000)
    end = np.quantile(y, 0.75)
    model = least_squares(pl.DataFrame({"x": x, "duration": np.exp(y.clip(max=end)), "event": y <= end}), formula="x")
    assert model.estimates["x"] == approx(0.2, abs=0.05) and "towards 0" in model.summary["message"]


def test_intervals_cover_the_slope():
    """One draw for each sample measures the bootstrap's variance at a fraction of its cost (Giacomini et al. 2013)."""
    random, slopes, moves = np.random.default_rng(9), [], []
    for seed in range(250):
        x, y, event = simulated(random, 200)
        matrix, rows = np.column_stack([np.ones(200), x]), np.arange(200)
        slopes.append(miller(matrix, y, event, np.ones(200)).beta[1])
        moves.append(
            miller(matrix, y, event, next(Bootstrap(rows, rows, None).multipliers(1, seed))).beta[1] - slopes[-1]
        )
    assert within_monte_carlo_error(np.abs(np.array(slopes) - 0.5) < 1.96 * np.std(moves))
