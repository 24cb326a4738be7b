"""A covariate's origin, its unit and a harmless outlier change nothing, in any kind."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit, fit_models

KINDS = {
    "logit": {"kind": "discrete"},
    "cloglog": {"kind": "discrete", "link": "cloglog"},
    "cox": {"kind": "cox"},
    "weibull": {"kind": "parametric", "distribution": "weibull"},
    "gompertz": {"kind": "parametric", "distribution": "gompertz"},
    "multinomial": {"kind": "multinomial"},
}


@cache
def spells(size=300):
    rng = np.random.default_rng(4)
    year, cohort, female = rng.integers(-5, 6, size), rng.integers(-4, 5, size), rng.integers(2, size=size)
    wage = rng.gamma(6, 2, size)
    time = rng.exponential(3 * np.exp(0.06 * wage - 0.1 * year - 0.3 * year * female))
    columns = {"year": year, "cohort": cohort, "female": female, "wage": wage, "exact": time}
    frame = pl.DataFrame({"person_id": range(size), "duration": np.ceil(time).clip(max=8), "event": time < 8} | columns)
    return frame.with_columns(next_state=pl.when("event").then((pl.col("person_id") % 2).cast(pl.String)))


def rows_for(kind, frame):
    if kind["kind"] not in ("discrete", "multinomial"):
        return frame
    periods = frame.with_columns(period=pl.int_ranges(1, pl.col("duration").cast(int) + 1)).explode("period")
    return periods.with_columns(event=pl.col("event") & (pl.col("period") == pl.col("duration"))).drop("duration")


def moved(frame):
    return frame.with_columns(pl.col("year") + 2005, pl.col("cohort") + 1980)


@pytest.mark.parametrize("kind", KINDS)
def test_the_origin_of_a_year_changes_nothing(kind):
    formula = "year * cohort * female + I(year**2) + I(year**3)"

    def fitted(frame, year, cohort):
        profiles = {"p": {"year": year, "cohort": cohort, "female": 1}}
        large = {**KINDS[kind], "formula": formula, "profiles": profiles, "compare": "small", "variance": "cluster"}
        models = {"small": {**KINDS[kind], "formula": "I(2 * year)"}, "large": large}
        return fit_models(rows_for(KINDS[kind], frame), models, batch_rows=800)["large"]

    near, far = fitted(spells(), 1, 2), fitted(moved(spells()), 2006, 1982)
    assert far.summary["deviance"] == pytest.approx(near.summary["deviance"], rel=1e-8)
    last = [term for term in near.estimates if "year" in term][-1]
    assert (far.estimates[last], far.std_errors[last]) == pytest.approx(
        (near.estimates[last], near.std_errors[last]), rel=1e-4
    )
    curves = [model.curves.filter(profile="p").select("estimate", "std_error").to_numpy() for model in (near, far)]
    np.testing.assert_allclose(*curves, rtol=1e-4)
    tests = [model.comparisons.select("chi2", "df").to_numpy() for model in (near, far)]
    np.testing.assert_allclose(*tests, rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_survivor_with_a_huge_wage_changes_nothing(kind):
    odd = spells().filter(~pl.col("event")).head(1).with_columns(person_id=pl.lit(999, int), wage=1e12)
    plain, spoilt = (
        fit(rows_for(KINDS[kind], frame), formula="wage + female", **KINDS[kind])
        for frame in (spells(), pl.concat([spells(), odd]))
    )
    assert spoilt.estimates == pytest.approx(plain.estimates, rel=1e-5)
    assert spoilt.std_errors == pytest.approx(plain.std_errors, rel=1e-4)


@pytest.mark.parametrize("kind", ["logit", "cox", "weibull"])
def test_an_outlier_on_the_other_side_pins_its_term_and_spares_the_rest(kind):
    odd = spells().filter(~pl.col("event")).head(1).with_columns(person_id=pl.lit(999, int), wage=-1e9)
    spoilt = fit(rows_for(KINDS[kind], pl.concat([spells(), odd])), formula="wage + female", **KINDS[kind])
    without = fit(rows_for(KINDS[kind], spells()), formula="female", **KINDS[kind])
    assert abs(spoilt.estimates["wage"]) < 1e-7
    assert spoilt.estimates["female"] == pytest.approx(without.estimates["female"], rel=1e-4)


@pytest.mark.parametrize("kind", ["logit", "cox", "weibull"])
def test_an_outlier_that_lasts_and_then_ends_pins_its_term_at_any_size(kind):
    def fitted(code):
        odd = spells().filter("event", duration=4).head(1).with_columns(person_id=pl.lit(999, int), wage=code)
        model = fit(rows_for(KINDS[kind], pl.concat([spells(), odd])), formula="wage + female", **KINDS[kind])
        return model.estimates["wage"] * code, model.estimates["female"], model.std_errors["female"]

    assert fitted(1e12) == pytest.approx(fitted(1e7), rel=1e-3)


def test_separation_is_still_found_beside_an_outlier():
    frame = spells().with_columns(immune=~pl.col("event") & (pl.col("person_id") % 3 == 0))
    odd = frame.filter(~pl.col("event") & ~pl.col("immune")).head(1).with_columns(person_id=pl.lit(999, int), wage=1e8)
    found = fit(rows_for(KINDS["logit"], pl.concat([frame, odd])), kind="discrete", formula="wage + immune").estimates
    others = fit(rows_for(KINDS["logit"], frame.filter(~pl.col("immune"))), kind="discrete", formula="wage").estimates
    assert found.pop("immune") is None
    assert found == pytest.approx(others, rel=1e-5)


@pytest.mark.parametrize(("times", "wages"), [([1e-9], [-9999.0]), ([1e-9, 2e-9], [-1e8, -1e5]), ([1e6], [1e7])])
def test_an_event_that_an_outlier_makes_certain_adds_nothing_to_cox(times, wages):
    frame = spells().select("wage", "female", duration="exact", event=True)
    odd = pl.DataFrame({"wage": wages, "female": 1, "duration": times, "event": True}, frame.schema)
    plain, spoilt = (fit(rows, kind="cox", formula="wage + female") for rows in (frame, pl.concat([frame, odd])))
    assert spoilt.estimates == pytest.approx(plain.estimates, rel=1e-6)
    assert spoilt.summary["deviance"] == pytest.approx(plain.summary["deviance"])
    assert "takes them as certain" in spoilt.summary["message"]


def test_each_stratum_of_a_cox_model_has_its_own_centre():
    def fitted(frame, year):
        keys = {"formula": "year + year:female", "strata": "female", "profiles": {"p": {"year": year, "female": 1}}}
        model = fit(frame, kind="cox", **keys)
        predicted = model.predict(pl.DataFrame({"year": year, "female": [0, 1], "time": 3}))["survival"]
        return [*model.curves.filter(profile="p").select("estimate", "std_error").to_numpy().ravel(), *predicted]

    assert fitted(spells().with_columns(pl.col("year") + 9000), 9001) == pytest.approx(fitted(spells(), 1), rel=1e-6)


def test_a_product_that_repeats_other_terms_is_still_collinear():
    formula = "year + cohort + I(year - cohort) + I(year**2) + I((year + 1)**2)"
    found = fit(moved(spells()), kind="parametric", formula=formula).estimates
    assert [term for term, value in found.items() if value is None] == ["I(year - cohort)", "I((year + 1) ** 2)"]


@pytest.mark.parametrize(("degree", "origin"), [(1, 1990), (3, 65), (3, 1990), (5, 65)])
def test_a_polynomial_rate_is_the_same_on_any_clock(degree, origin):
    def fitted(start):
        rows = spells().with_columns(entry=pl.lit(start), duration=pl.col("exact").clip(0, 8) + start)
        model = fit(rows, kind="parametric", formula="female", distribution="polynomial", polynomial=degree)
        kept = model.coefficients[[1, -1]].select("estimate", "std_error")
        return [model.summary["deviance"], *kept.to_numpy().ravel()]

    assert fitted(origin) == pytest.approx(fitted(0), rel=1e-4)


def test_least_squares_takes_a_cubic_in_the_year():
    def fitted(frame, year):
        model = fit(frame, kind="least_squares", formula="year + I(year**2) + I(year**3)", variance="cluster", draws=20)
        return model.predict(pl.DataFrame({"year": [year]})).select("log_duration", "log_duration_se").row(0)

    frame = spells().select("year", "cohort", duration="exact", event=True)
    assert fitted(moved(frame), 2007) == pytest.approx(fitted(frame, 2), rel=1e-4)
