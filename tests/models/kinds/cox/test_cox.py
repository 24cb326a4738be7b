"""The Cox model on paper, on hard data, and under changes that must not matter."""

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from sojourn.models import fit, fit_models
from sojourn.models.partial_likelihood import curves
from sojourn.models.partial_likelihood.ledgers import Running, Tree
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from support.cox import infections, split

# Unsorted, with a tie, a censoring at an event time, and a missing value (after Therneau and Grambsch 2000, E.1).
TINY = pl.DataFrame({"duration": [9, 3, 1, 1, 6, 6, 8], "event": [1, 1, 1, 0, 1, 1, 0], "x": [0, None, 1, 1, 1, 0, 0]})
PROFILES = {"p": {"treat": "placebo", "age": 10, "sex": "male"}}


def cox(rows, formula="x", **keys):
    return fit(rows, kind="cox", formula=formula, **keys)


def assert_same(one, other, rel=1e-7):
    assert one.estimates == pytest.approx(other.estimates, rel=rel)
    assert one.std_errors == pytest.approx(other.std_errors, rel=rel)
    # Weights are scaled to a mean of 1 over the rows, so only the unweighted likelihood is free of their number.
    if one.summary["aic"] is not None:
        assert one.summary["log_likelihood"] == pytest.approx(other.summary["log_likelihood"], rel=rel)
    assert one.statistics == pytest.approx(other.statistics, rel=100 * rel)
    for column in ("time", "estimate", "std_error"):
        assert one.curves[column].to_numpy() == pytest.approx(
            other.curves[column].to_numpy(), rel=10 * rel, nan_ok=True
        )


def test_breslow_on_paper():
    # The likelihood is r / (3r + 3) * r / (r + 3)^2, which peaks where r^2 - 3r - 6 = 0.
    r = (3 + np.sqrt(33)) / 2
    fitted = cox(TINY, ties="breslow")
    assert fitted.estimates["x"] == pytest.approx(np.log(r))
    assert fitted.std_errors["x"] ** -2 == pytest.approx(r / (r + 1) ** 2 + 6 * r / (r + 3) ** 2)
    assert fitted.curves.filter(quantity="hazard")["estimate"].to_list() == pytest.approx(
        [1 / (3 * r + 3), 2 / (r + 3), 1]
    )
    assert (fitted.summary["n_rows"], fitted.summary["n_dropped"]) == (6, 1)


def test_efron_on_paper():
    # The second tied event meets (r + 5) / 2, and the peak is where r^3 - 23r - 30 = 0.
    assert cox(TINY).estimates["x"] == pytest.approx(np.log(np.roots([1, 0, -23, -30]).real.max()))


def test_no_covariates_give_the_nelson_aalen_estimate():
    fitted = cox(TINY, "1", ties="breslow")
    assert fitted.coefficients.is_empty()
    assert fitted.curves.filter(quantity="hazard")["estimate"].to_list() == pytest.approx([1 / 7, 1 / 5, 2 / 4, 1])


def test_recovers_an_effect_under_delayed_entry():
    rng = np.random.default_rng(1)
    x, entry = rng.normal(size=20_000), rng.exponential(0.7, 20_000)
    time = np.sqrt(rng.exponential(size=20_000) / np.exp(0.5 * x))
    rows = pl.DataFrame({"x": x, "entry": entry, "duration": np.minimum(time, 2), "event": time < 2})
    fitted = cox(rows.filter(pl.col("entry") < pl.col("duration")))
    assert abs(fitted.estimates["x"] - 0.5) < 3 * fitted.std_errors["x"]
    assert fitted.statistics["proportionality_p_value"] > 0.01
    baseline = fitted.curves.filter(quantity="cumulative_hazard")
    assert baseline.height == 2000
    assert baseline.filter(pl.col("time") > 1)["estimate"][0] == pytest.approx(1, abs=0.05)


def test_finds_hazards_that_cross():
    rng = np.random.default_rng(2)
    x = rng.integers(2, size=600)
    fitted = cox(pl.DataFrame({"x": x, "duration": rng.weibull(1 + x), "event": 1}))
    assert fitted.statistics["proportionality_p_value[x]"] < 1e-6


@pytest.mark.parametrize("formula", ["treat + age", "treat + sex"])
@pytest.mark.parametrize("keys", [{"variance": "model"}, {"design": {"weight": "w"}, "strata": "region"}])
def test_splitting_rows_changes_nothing(formula, keys):
    whole = cox(infections(), formula, profiles=PROFILES, **keys)
    pieces = cox(split(infections()), formula, profiles=PROFILES, where="period > 0", **keys)
    assert pieces.summary["n_rows"] > 10 * whole.summary["n_rows"]
    assert_same(pieces, whole)


@settings(max_examples=4, derandomize=True, deadline=None, phases=[Phase.generate])
@given(seed=st.integers(0, 100), batch_rows=st.integers(20, 150))
def test_row_order_and_batches_change_nothing(seed, batch_rows):
    keys = {"formula": "treat + age", "strata": "region", "profiles": PROFILES, "design": {"weight": "w"}}
    shuffled = infections().sample(fraction=1, shuffle=True, seed=seed)
    assert_same(cox(shuffled, batch_rows=batch_rows, **keys), cox(infections(), **keys))


def test_linearised_bands_are_the_infinitesimal_jackknife(monkeypatch):
    monkeypatch.setattr(curves, "_CELLS", 1)
    rows = infections().filter(pl.col("person_id") <= 30)
    people, nudge = rows["person_id"].unique().to_list(), 1e-5
    rows = rows.with_columns(
        (pl.col("w") * (1 + nudge * (pl.col("person_id") == person))).alias(f"j{number}")
        for number, person in enumerate(people, 1)
    )
    jackknife = {"weight": "w", "replicates": "j{n}", "scale": len(people) / (len(people) - 1) / nudge**2}
    keys = {"formula": "treat + age", "profiles": {"p": {"treat": "placebo", "age": [10] * 4 + [20] * 30}}}
    linear, nudged = cox(rows, design={"weight": "w"}, **keys), cox(rows, design=jackknife, **keys)
    one, other = (fitted.curves.filter(profile="p")["std_error"].to_list() for fitted in (linear, nudged))
    assert len(one) > 30
    assert one == pytest.approx(other, rel=1e-3)
    assert linear.statistics["proportionality_chi2"] == pytest.approx(
        nudged.statistics["proportionality_chi2"], rel=1e-3
    )


@pytest.mark.parametrize("ledger", [Running, Tree])
@pytest.mark.parametrize("size", [1, 2, 13, 16])
def test_ledgers_sum_over_ranges(ledger, size):
    rng, book = np.random.default_rng(size), ledger(size)
    first, after = np.sort(rng.integers(size + 1, size=(2, 40)), axis=0)
    covers = (first <= np.arange(size)[:, None]) & (np.arange(size)[:, None] < after)
    account, row, sign = book.entries(first, after)
    by_row, by_time = rng.random(40), rng.random(size)
    assert book.spread(np.bincount(account, sign * by_row[row], book.accounts)) == pytest.approx(covers @ by_row)
    assert np.bincount(row, sign * book.gather(by_time)[account], 40) == pytest.approx(by_time @ covers)


def test_a_huge_risk_set_does_not_swamp_an_earlier_one():
    # A later cohort never shares a risk set with the first, so adding 60 to its covariate changes nothing.
    early = TINY.drop_nulls().with_columns(entry=0)
    late = early.with_columns(pl.col("entry", "duration") + 100)
    plain, steep = (cox(pl.concat([early, late.with_columns(pl.col("x") + by)]), variance="cluster") for by in (0, 60))
    assert steep.estimates == pytest.approx(plain.estimates, rel=1e-8)
    assert steep.std_errors == pytest.approx(plain.std_errors, rel=1e-8)


def test_times_that_differ_by_rounding_are_tied():
    rows = infections().with_columns(noise=(pl.col("person_id") % 3 - 1) * 1e-14)
    rough = rows.with_columns(
        entry=pl.col("entry") * (1 - pl.col("noise")), duration=pl.col("duration") * (1 + pl.col("noise"))
    )
    assert_same(cox(rough, "treat + age"), cox(rows, "treat + age"))


def test_a_covariate_in_the_millions():
    plain, far = cox(infections(), "treat + age"), cox(infections(), "treat + I(age * 1000 + 1e9)")
    assert np.multiply(list(far.estimates.values()), [1, 1000]) == pytest.approx(list(plain.estimates.values()))
    assert np.multiply(list(far.std_errors.values()), [1, 1000]) == pytest.approx(list(plain.std_errors.values()))


def test_a_group_with_no_events_has_no_estimate_and_the_rest_are_limits():
    rows = infections().with_columns(spared=(pl.col("event") == 0) & (pl.col("person_id") % 4 == 0))
    profiles = {name: {"spared": value, "age": 10} for name, value in (("spared", 1), ("rest", 0))}
    fitted = cox(rows, "spared + age", variance="model", profiles=profiles)
    limit = cox(rows.filter(~pl.col("spared")), "age", variance="model", profiles=profiles)
    assert fitted.estimates == pytest.approx({"spared": None, **limit.estimates})
    assert fitted.std_errors["age"] == pytest.approx(limit.std_errors["age"])
    assert "monotone" in fitted.coefficients["note"][0]
    assert fitted.curves.filter(profile="spared", quantity="survival")["estimate"].min() == 1
    for column in ("estimate", "std_error"):
        found, wanted = (model.curves.filter(profile="rest")[column].to_list() for model in (fitted, limit))
        assert found == pytest.approx(wanted)


def test_a_covariate_that_orders_the_events_has_no_estimate():
    fitted = cox(pl.DataFrame({"duration": [1, 2, 3, 4, 5], "event": 1, "x": [5, 4, 3, 2, 1]}))
    assert fitted.estimates == {"x": None}


@pytest.mark.parametrize(
    ("formula", "keys", "note"),
    [
        ("age + period", {}, "baseline"),
        ("age + I(age * 0 + 0.1)", {}, "no estimate"),
        ("age + I(region == 'US')", {"strata": "region"}, "baseline"),
        ("age + I(age + period / 26)", {}, "collinear"),
    ],
)
def test_terms_that_the_baseline_absorbs(formula, keys, note):
    fitted = cox(split(infections()), formula, where="period > 0", **keys)
    assert list(fitted.estimates.values()) == pytest.approx([cox(infections(), "age", **keys).estimates["age"], None])
    assert note in fitted.coefficients["note"][1]
    assert fitted.summary["n_parameters"] == 1


def test_a_formula_with_no_intercept_is_the_same_model():
    assert cox(infections(), "0 + treat + age").estimates == cox(infections(), "treat + age").estimates


def test_a_spell_censored_at_time_zero_is_at_risk_only_if_there_are_events_then():
    rows = pl.DataFrame({"duration": [0, 0, 0, 1, 2, 3], "event": [1, 0, 0, 1, 1, 0], "x": [0, 1, 1, 1, 0, 1]})
    assert cox(rows).estimates == pytest.approx(cox(rows.with_columns(pl.col("duration") + 1)).estimates)
    assert cox(rows[1:]).statistics["n_zero_length"] == 2


def test_a_model_with_no_covariates_and_a_stratum_with_no_events_predict():
    rows = pl.DataFrame({"duration": [1, 2, 3, 3], "event": [1, 1, 0, 0], "site": ["a", "a", "a", "b"]})
    predicted = fit(rows, kind="cox", strata="site").predict(pl.DataFrame({"site": ["a", "b"], "time": 2}))
    assert predicted["cumulative_hazard"].to_list() == pytest.approx([1 / 3 + 1 / 2, 0])


def test_an_event_at_time_zero_counts_and_one_at_entry_is_left_out():
    rows = pl.concat(
        [TINY.with_columns(entry=0), pl.DataFrame({"duration": 4, "event": 1, "x": 1, "entry": 4})],
        how="vertical_relaxed",
    )
    fitted = cox(
        rows.with_columns(duration=pl.col("duration").replace(1, 0)).filter(
            (pl.col("duration") > 0) | (pl.col("event") == 1)
        )
    )
    assert fitted.statistics["n_zero_length"] == 1
    assert fitted.estimates == pytest.approx(
        cox(TINY.filter((pl.col("duration") > 1) | (pl.col("event") == 1))).estimates
    )


def test_no_events():
    with pytest.raises(FitError, match="has an event"):
        cox(TINY.with_columns(event=0))


def test_a_stratum_for_each_person():
    rng = np.random.default_rng(3)
    person, x = np.repeat(np.arange(2000), 2), rng.normal(size=4000)
    time = rng.exponential(size=4000) / np.exp(0.7 * x + 2 * rng.normal(size=2000)[person])
    fitted = cox(pl.DataFrame({"person_id": person, "x": x, "duration": time, "event": 1}), strata="person_id")
    assert abs(fitted.estimates["x"] - 0.7) < 3 * fitted.std_errors["x"]
    assert fitted.curves.is_empty()
    assert "no baselines" in fitted.summary["message"]


def test_a_model_on_periods_is_compared_with_one_on_spells():
    spells = infections().with_columns(spell=pl.int_range(pl.len()))
    tables = {"spells": spells, "person_spell_period": split(infections())}
    small = {"kind": "cox", "formula": "age"}
    large = {"kind": "cox", "formula": "age + age:np.log(period)", "compare": "small"}
    fitted = fit_models(tables, {"small": small, "large": large})
    tests = fitted["large"].comparisons
    assert tests["test"].to_list() == ["wald", "likelihood_ratio"]
    assert tests["chi2"][0] == pytest.approx(fitted["large"].coefficients["statistic"][1] ** 2)
    assert tests["chi2"][1] == pytest.approx(fitted["small"].summary["deviance"] - fitted["large"].summary["deviance"])


def test_a_profile_follows_an_effect_that_changes_with_time():
    fitted = cox(split(infections()), "age + age:np.log(period)", variance="model", profiles={"p": {"age": 2}})
    baseline, profile = (fitted.curves.filter(profile=name, quantity="hazard") for name in ("baseline", "p"))
    level, slope = fitted.estimates.values()
    ratio = np.exp(2 * (level + slope * np.log(profile["time"].to_numpy())))
    assert (profile["estimate"] / baseline["estimate"]).to_numpy() == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "duration"}, "known only when the spell ends"),
        ({"clock": "calendar"}, "needs waves"),
        ({"clock": "aeg"}, "aeg"),
        ({"strata": "regoin"}, "region"),
        ({"profiles": {"baseline": {"age": 1}}}, "Choose another"),
        ({"profiles": {"p": {}}}, "no value for 'age'"),
        ({"strata": "region", "profiles": {"p": {"age": 1, "region": "Mars"}}}, "no fitted stratum"),
        ({"formula": "period", "outline": Outline(has_periods=False)}, "whole-number"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(StudyError, match=message):
        cox(infections(), **{"formula": "age", **keys})
