import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

from sojourn.models import fit, fit_models
from sojourn.models.simulation.teachers import FORMULA, MODEL_G, teachers
from sojourn.schemas.errors import FitError, StudyError
from support.periods import from_waves, rossi_periods, simulated_periods


def table(*cells):
    """Rows from (period, group, at risk, events), each row a person."""
    rows = [(period, group, int(i < events)) for period, group, at_risk, events in cells for i in range(at_risk)]
    return pl.DataFrame(rows, schema=["period", "group", "event"], orient="row")


def test_period_dummies_give_the_sample_hazards():
    # 2 of 10, then 4 of 8: the logits are log(2/8) and 0, with variances 1/2 + 1/8 and 1/4 + 1/4.
    fitted = fit(table((2, "a", 8, 4), (1, "a", 10, 2)), kind="discrete", formula="0 + C(period)", profiles={"all": {}})
    assert fitted.estimates == pytest.approx({"C(period)[1]": np.log(0.25), "C(period)[2]": 0})
    assert list(fitted.std_errors.values()) == pytest.approx([0.625**0.5, 0.5**0.5])
    deviance = -2 * (2 * np.log(0.2) + 8 * np.log(0.8) + 8 * np.log(0.5))
    summary = fitted.summary
    assert (summary["deviance"], summary["aic"], summary["bic"]) == pytest.approx(
        (deviance, deviance + 4, deviance + 2 * np.log(6))
    )
    survival = fitted.curves.filter(quantity="survival")
    assert survival["estimate"].to_list() == pytest.approx([0.8, 0.4])
    # The delta method on a saturated model is Greenwood's formula.
    assert survival["std_error"][1] == pytest.approx(0.4 * (2 / 80 + 4 / 32) ** 0.5)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_periods_with_no_events_or_only_events_are_null_and_the_rest_are_limits(link):
    usual = [(1, "a", 20, 4), (1, "b", 20, 9), (3, "a", 15, 2), (3, "b", 10, 3)]
    keys = {"kind": "discrete", "formula": "0 + C(period) + group", "link": link}
    fitted = fit(table(*usual, (2, "a", 9, 0), (2, "b", 5, 0), (4, "b", 2, 2)), profiles={"b": {"group": "b"}}, **keys)
    limit = fit(table(*usual), **keys)
    unknown = fitted.coefficients.filter(pl.col("estimate").is_null())
    assert unknown["term"].to_list() == ["C(period)[2]", "C(period)[4]"]
    assert unknown["note"].str.contains("no events or only events").all()
    for term, estimate in limit.estimates.items():
        assert (fitted.estimates[term], fitted.std_errors[term]) == pytest.approx((estimate, limit.std_errors[term]))
    assert fitted.summary["deviance"] == pytest.approx(limit.summary["deviance"], abs=1e-9)
    assert fitted.curves.filter(quantity="hazard")["estimate"][[1, 3]].to_list() == [0, 1]
    assert fitted.curves.filter(quantity="survival")["estimate"][3] == 0


def test_a_reference_level_with_no_events_takes_its_contrasts_with_it():
    rows = table((1, "a", 500, 0), (2, "a", 20, 4), (2, "b", 20, 9), (3, "a", 15, 2), (3, "b", 10, 3))
    fitted = fit(rows, kind="discrete", formula="C(period) + group")
    limit = fit(rows.filter(pl.col("period") > 1), kind="discrete", formula="C(period) + group")
    assert [term for term, estimate in fitted.estimates.items() if estimate is not None] == ["group[T.b]"]
    assert fitted.estimates["group[T.b]"] == pytest.approx(limit.estimates["group[T.b]"], rel=1e-7)
    assert fitted.std_errors["group[T.b]"] == pytest.approx(limit.std_errors["group[T.b]"], rel=1e-6)


def test_separation_by_a_continuous_covariate_leaves_no_estimate():
    x = np.random.default_rng(1).normal(size=200)
    fitted = fit(pl.DataFrame({"period": 1, "x": x, "event": x > 0.3}), kind="discrete", formula="x")
    assert fitted.estimates == {"Intercept": None, "x": None}
    assert fitted.summary["deviance"] == pytest.approx(0, abs=1e-6)


def test_one_event_in_a_huge_cell_is_not_taken_for_none():
    rows = pl.DataFrame({"period": np.repeat([1, 2], [300_000, 40])}).with_columns(
        event=pl.int_range(pl.len()).is_between(299_999, 300_036)
    )
    fitted = fit(rows, kind="discrete", formula="0 + C(period)")
    assert list(fitted.estimates.values()) == pytest.approx([logit(1 / 300_000), logit(37 / 40)])


def test_collinear_terms_and_empty_cells_are_named():
    rows = table((1, "a", 20, 4), (1, "b", 20, 9), (2, "a", 15, 2)).with_columns(twice=2 * pl.col("period"))
    fitted = fit(
        rows, kind="discrete", formula="C(period) * group + twice", profiles={"b": {"group": "b", "twice": [2, 4]}}
    )
    notes = dict(fitted.coefficients.drop_nulls("note").select("term", "note").iter_rows())
    assert list(notes) == ["twice", "C(period)[T.2]:group[T.b]"]
    assert "collinear" in notes["twice"] and "no fitted row" in notes["C(period)[T.2]:group[T.b]"]
    assert fitted.summary["n_parameters"] == 3
    assert fitted.curves.filter(quantity="hazard")["estimate"].to_list() == [pytest.approx(0.45), None]


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e9), (5e6, 1), (0, 1e-9)])
def test_the_units_of_a_covariate_do_not_matter(offset, unit):
    rows = rossi_periods().with_columns(big=offset + unit * pl.col("noise"))
    plain, moved = (fit(rows, kind="discrete", formula=f"0 + state + {name}") for name in ("noise", "big"))
    assert moved.estimates["big"] * unit == pytest.approx(plain.estimates["noise"], rel=1e-7)
    assert moved.std_errors["big"] * unit == pytest.approx(plain.std_errors["noise"], rel=1e-7)
    assert moved.estimates["state[no]"] == pytest.approx(plain.estimates["state[no]"] - offset * moved.estimates["big"])


def test_a_cubic_in_calendar_years_is_not_taken_for_collinear():
    rows = rossi_periods().with_columns(year=1970 + pl.col("wave"))
    raw, centred = (fit(rows, kind="discrete", formula=f"{x} + I({x}**2) + I({x}**3)") for x in ("year", "wave"))
    assert raw.summary["deviance"] == pytest.approx(centred.summary["deviance"], rel=1e-9)


def test_agrees_with_statsmodels_on_single_rows():
    rows = rossi_periods()
    x = np.column_stack([np.ones(rows.height), rows["prio"], rows["noise"], rows["noise"] * (rows["fin"] == "yes")])
    theirs = sm.GLM(rows["event"].to_numpy(), x, sm.families.Binomial()).fit(tol=1e-12)
    ours = fit(rows, kind="discrete", formula="prio + noise + noise:fin", variance="model")
    np.testing.assert_allclose(ours.coefficients["estimate"], theirs.params, rtol=1e-7)
    np.testing.assert_allclose(ours.coefficients["p_value"], theirs.pvalues, rtol=1e-5)


def test_recovers_model_g():
    wide = teachers(20_000, np.random.default_rng(7)).with_row_index("person_id")
    long = pl.concat(
        wide.select(
            "person_id",
            wave=wave,
            state=pl.col(f"work{wave}").replace_strict({0: "out", 1: "teaching"}),
            support=pl.col(f"assign{wave}").fill_null(0),
        )
        for wave in range(1, 14)
    )
    fitted = fit(from_waves(long), kind="discrete", formula=FORMULA)
    assert set(fitted.estimates) == set(MODEL_G)
    for term, (_, truth, _) in MODEL_G.items():
        assert abs(fitted.estimates[term] - truth) < 3.3 * fitted.std_errors[term], term


def test_cloglog_recovers_a_rate_from_uneven_periods_and_logit_warns():
    rng = np.random.default_rng(3)
    width = rng.integers(1, 4, 20_000)
    rows = pl.DataFrame({"period": 1, "width": width, "event": rng.exponential(1 / 0.2, len(width)) < width})
    fitted = fit(rows, kind="discrete", link="cloglog")
    assert abs(fitted.estimates["Intercept"] - np.log(0.2)) < 3 * fitted.std_errors["Intercept"]
    assert fitted.summary["message"] is None
    assert "cloglog" in fit(rows, kind="discrete").summary["message"]


@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), batch_rows=st.integers(200, 5000), scale=st.sampled_from([1e-3, 1, 1000]))
def test_row_order_batch_size_and_the_scale_of_weights_change_nothing(seed, batch_rows, scale):
    rows = rossi_periods().filter(pl.col("person_id") <= 150)
    keys = {
        "kind": "discrete",
        "formula": "C(educ) + center(age) + bs(period, df=4) + state:noise",
        "design": {"weight": "w"},
    }
    shuffled = rows.sample(fraction=1, shuffle=True, seed=seed).with_columns(pl.col("w") * scale)
    one, other = fit(rows, **keys), fit(shuffled, batch_rows=batch_rows, **keys)
    assert other.estimates == pytest.approx(one.estimates, rel=1e-8)
    assert other.std_errors == pytest.approx(one.std_errors, rel=1e-7)
    assert other.summary["deviance"] == pytest.approx(one.summary["deviance"], rel=1e-10)


def test_to_keeps_other_exits_as_periods_without_the_event():
    rows = pl.DataFrame({"period": 1, "next_state": ["a"] * 2 + ["b"] * 3 + [None] * 5, "event": [1] * 5 + [0] * 5})
    fitted = fit_models(rows, {"m": {"kind": "discrete", "to": "*"}})
    assert {name: expit(model.estimates["Intercept"]) for name, model in fitted.items()} == pytest.approx(
        {"m.a": 0.2, "m.b": 0.3}
    )
    with pytest.raises(StudyError, match=r"'A' is not a state\. Did you mean 'a'"):
        fit(rows, kind="discrete", to="A")


def test_every_destination_leaves_out_the_state_of_origin():
    fitted = fit_models(rossi_periods(), {"m": {"kind": "discrete", "to": "*", "where": "state = 'no'"}})
    assert list(fitted) == ["m.yes"]


def test_no_events_is_a_failure():
    with pytest.raises(FitError, match="none of the 5 rows has an event"):
        fit(table((1, "a", 5, 0)), kind="discrete")


def test_a_path_changes_the_hazard_when_it_changes_and_survival_stops_at_a_hole():
    rows = table((1, "a", 10, 1), (1, "b", 10, 5), (2, "a", 10, 1), (2, "b", 10, 5), (4, "a", 10, 1))
    curves = fit(rows, kind="discrete", formula="group", profiles={"p": {"group": ["a", "b", "b"]}}).curves
    assert curves.filter(quantity="hazard")["estimate"].to_list() == pytest.approx([0.1, 0.5, 0.5])
    assert curves.filter(quantity="survival")["estimate"].to_list() == [pytest.approx(0.9), pytest.approx(0.45), None]


@pytest.mark.parametrize(
    ("profile", "words"),
    [({}, "no value for 'group'"), ({"group": "z"}, "no level 'z'"), ({"group": "a", "period": 2}, "own clock")],
)
def test_a_faulty_profile_is_refused(profile, words):
    with pytest.raises(StudyError, match=words):
        fit(table((1, "a", 10, 1), (1, "b", 10, 5)), kind="discrete", formula="group", profiles={"p": profile})


def test_a_stored_model_predicts_with_what_it_learned():
    rows = rossi_periods()
    fitted = fit(rows, kind="discrete", formula="poly(age, 2) + bs(period, df=4) + C(educ) + state + center(prio)")
    whole = fitted.predict(rows)
    # With an intercept, a logit's fitted hazards add up to the events.
    assert whole["hazard"].sum() == pytest.approx(rows["event"].sum())
    few = rows[[5, 900]].with_columns(pl.col("educ").cast(pl.Float64), age=pl.Series([rows["age"][5], None]))
    assert fitted.predict(few)["hazard"].to_list() == [pytest.approx(whole["hazard"][5]), None]


def test_model_c_is_the_sum_of_the_single_spell_models():
    rows = simulated_periods(300, 7, lambda period, x, u: 0.4 / period, seed=2)
    rows = rows.with_columns(after_gap=((pl.col("person_id") < 20) & (pl.col("spell") > 1)).cast(pl.Int32))
    fitted = fit_models(rows, {"t": {"kind": "taxonomy"}})
    seen = rows.filter(after_gap=0)
    cells = seen.group_by("spell", "period").agg(y=pl.col("event").sum(), n=pl.len())
    y, n = cells["y"].to_numpy(), cells["n"].to_numpy()
    deviance = -2 * sum((k * np.log(np.where(k > 0, k, 1) / n)).sum() for k in (y, n - y))
    a, b, c = (fitted[f"t.{letter}"] for letter in "ABC")
    assert (c.summary["deviance"], c.summary["n_parameters"]) == (pytest.approx(deviance), cells.height)
    assert c.statistics["n_after_gap"] == rows.height - seen.height
    assert b.comparisons["test"].to_list() == ["wald", "likelihood_ratio"]
    assert b.comparisons["chi2"][1] == pytest.approx(a.summary["deviance"] - b.summary["deviance"])
    sample = seen.filter(spell=2, period=1)["event"].mean()
    assert c.curves.filter(profile="spell 2", quantity="hazard")["estimate"][0] == pytest.approx(sample)


def test_taxonomy_adds_covariates_and_survives_single_spells():
    rows = table((1, "a", 20, 4), (1, "b", 20, 9), (2, "a", 15, 2), (2, "b", 10, 3))
    fitted = fit_models(rows, {"t": {"kind": "taxonomy", "formula": "group"}})
    assert list(fitted["t.A"].estimates) == ["C(period)[1]", "C(period)[2]", "group[T.b]"]
    assert "nothing to test" in fitted["t.B"].summary["message"]
