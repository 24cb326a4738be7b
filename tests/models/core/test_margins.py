"""Margins against profiles, against sums worked out here, and against each person's influence by refitting."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import integrate
from scipy.special import expit

from sojourn.models import fit
from sojourn.schemas.errors import StudyError
from support.periods import simulated_periods

KINDS = {
    "discrete": {"kind": "discrete", "link": "cloglog", "formula": "x + x:period"},
    "multinomial": {"kind": "multinomial", "formula": "x + period"},
    "cox": {"kind": "cox", "formula": "x"},
    "cox on a clock": {"kind": "cox", "formula": "x + x:period"},
    "cox in strata": {"kind": "cox", "strata": "x"},
    "weibull": {"kind": "parametric", "distribution": "weibull", "formula": "x"},
    "piecewise": {"kind": "parametric", "distribution": "piecewise", "breaks": 2, "formula": "x"},
}


@cache
def tables(people=60):
    periods = simulated_periods(people, 5, lambda period, x, u: expit(-1 + 0.7 * x + u), seed=3)
    person = pl.col("person_id")
    periods = periods.sort("person_id", "spell", "period").with_columns(
        z=(person * 7 % 11) / 5,
        w=1.0 + person % 3,
        psu=person % 8,
        next_state=pl.when("event").then(pl.when(person % 3 == 0).then(pl.lit("a")).otherwise(pl.lit("b"))),
        **{f"r{r}": (1.0 + person % 3) * (0.5 + person // r % 2) for r in (1, 2, 5)},
    )
    spells = periods.group_by("person_id", "spell", maintain_order=True).last().rename({"period": "duration"})
    return {"spells": spells, "person_spell_period": periods}


def of(model, quantity, level=None, column="estimate"):
    rows = model.margins.filter(quantity=quantity)
    return (rows if level is None else rows.filter(level=str(level)))[column].to_numpy()


@pytest.mark.parametrize(
    ("kind", "variance"),
    [
        *((kind, "design") for kind in KINDS),
        ("cox on a clock", "model"),
        ("cox", "replicate"),
        ("weibull", "replicate"),
    ],
)
def test_with_no_other_covariate_a_margin_is_a_profile(kind, variance):
    design = {"weight": "w"} | ({"replicates": "r{n}", "fay": 0.5} if variance == "replicate" else {"psu": "psu"})
    keys = {"margins": {"x": [0, 1]}, "profiles": {"p": {"x": 1}}, "variance": variance}
    model = fit(tables(), design=design, batch_rows=160, **KINDS[kind], **keys)
    profile = model.curves.filter(profile="p", quantity="survival")
    margin = model.margins.filter(quantity="survival", level="1").filter(
        pl.col("time").is_in(profile["time"].implode())
    )
    assert margin["estimate"].to_list() == pytest.approx(profile["estimate"].to_list())
    # A profile's replicates vary on the scale of the cumulative hazard, or of the coefficients.
    slack = 0.3 if variance == "replicate" else 1e-5
    assert margin["std_error"].to_list() == pytest.approx(profile["std_error"].to_list(), rel=slack)
    assert of(model, "survival_difference") == pytest.approx(of(model, "survival", 1) - of(model, "survival", 0))


@pytest.mark.parametrize("frailty", [None, "normal"])
def test_a_logit_s_margins_are_the_sums_that_define_them(frailty):
    rows, keys = tables()["person_spell_period"], {"margins": {"x": [0, 1], "z": "slope"}, "horizon": 6}
    model = fit(
        rows, kind="discrete", formula="x + z + I(z**2) + period", frailty=frailty, design={"weight": "w"}, **keys
    )
    u, shares = np.polynomial.hermite_e.hermegauss(40)
    first, shares = rows.filter(period=1), shares / shares.sum()

    def quantities(theta):
        def hazard(x, z, period):
            return expit(
                theta[:5] @ np.stack(np.broadcast_arrays(1, x, z, z * z, period), -2) + theta[5:].sum() * u[:, None]
            )

        x, z, period, w = rows.select("x", "z", "period", "w").to_numpy().T
        own = hazard(x, z, period)
        stays = [1 - hazard(1, first["z"].to_numpy(), t) for t in range(1, 6)]
        survival = np.average(shares @ np.cumprod(stays, axis=0), axis=1, weights=first["w"])
        means = [shares @ hazard(1, z, period), shares @ (own * (1 - own)) * (theta[2] + 2 * theta[3] * z)]
        return np.array([*np.average(means, axis=1, weights=w), *survival, 1 + survival.sum()])

    theta = np.array(list(model.estimates.values()))
    slopes = np.array([quantities(theta + h) - quantities(theta - h) for h in 1e-6 * np.eye(len(theta))]) / 2e-6
    covariance = model.tables["covariance"]["value"].to_numpy().reshape(len(theta), -1)
    for column, expected in (
        ("estimate", quantities(theta)),
        ("std_error", np.diag(slopes.T @ covariance @ slopes) ** 0.5),
    ):
        parts = ("hazard", 1), ("slope", None), ("survival", 1), ("restricted_mean", 1)
        assert np.concatenate([of(model, *part, column) for part in parts]) == pytest.approx(
            expected, rel=1e-4, abs=1e-7
        )


def test_a_multinomial_s_exits_and_survival_add_up():
    keys = {"formula": "x + z + period", "margins": {"x": [0, 1], "z": "slope"}, "profiles": {"p": {"x": 1, "z": 1}}}
    model = fit(tables(), kind="multinomial", **keys)
    assert of(model, "incidence", 1).reshape(2, -1).sum(axis=0) + of(model, "survival", 1) == pytest.approx(1)
    rows = tables()["person_spell_period"]
    up, down = (model.predict(rows.with_columns(pl.col("z") + h))["hazard[b]"].mean() for h in (1e-5, -1e-5))
    assert model.margins.filter(quantity="slope", outcome="b")["estimate"][0] == pytest.approx(
        (up - down) / 2e-5, rel=1e-4
    )
    alone = fit(tables(), kind="multinomial", **keys | {"formula": "x + period", "margins": {"x": [1]}})
    curve = alone.curves.filter(profile="p, b", quantity="incidence").select("estimate", "std_error")
    np.testing.assert_allclose(
        alone.margins.filter(quantity="incidence", outcome="b").select(curve.columns), curve, 1e-6
    )


def test_a_cox_margin_s_errors_are_those_of_each_cluster_s_influence():
    spells = tables()["spells"].with_columns(half=pl.col("person_id") % 2, psu=pl.col("person_id") % 5)
    keys = {"kind": "cox", "formula": "x + z", "strata": "half", "horizon": 4, "margins": {"x": [0, 1]}}
    model = fit(spells, design={"weight": "w", "psu": "psu"}, **keys)

    def difference(psu, step):
        moved = spells.with_columns(pl.col("w") * (1 + step * (pl.col("psu") == psu)))
        other = fit(moved, design={"weight": "w"}, variance="model", **keys | {"margins": {}, "horizon": None})
        grid = spells.drop("x").join(
            pl.DataFrame({"x": [0, 1]}).join(pl.DataFrame({"time": range(4)}), how="cross"), how="cross"
        )
        area = (pl.col("survival") * (2 * pl.col("x") - 1) * pl.col("w")).sum() / spells["w"].sum()
        return other.predict(grid).select(area).item()

    level = difference(0, 0)
    influence = np.array([difference(psu, 1e-5) - level for psu in range(5)]) / 1e-5
    found = [of(model, "restricted_mean_difference", column=column)[0] for column in ("estimate", "std_error")]
    assert found == pytest.approx([level, np.sqrt(influence.var() * 25 / 4)], rel=1e-3)


def test_a_law_s_restricted_mean_is_the_area_under_its_mean_curve():
    spells = tables()["spells"]
    model = fit(spells, kind="parametric", distribution="weibull", formula="x + z", margins={"x": [1]}, horizon=7.5)
    level, effect, slope, shape = model.estimates.values()
    scale = np.exp(level + effect + slope * spells["z"].to_numpy())
    area = integrate.quad(lambda t: np.exp(-((t / scale) ** np.exp(shape))).mean(), 0, 7.5)[0]
    assert of(model, "restricted_mean") == pytest.approx([area], rel=1e-7)


def test_a_thinned_cox_curve_keeps_its_area(monkeypatch):
    rng = np.random.default_rng(1)
    spells = pl.DataFrame({"x": rng.integers(2, size=400), "duration": rng.exponential(size=400), "event": 1})
    keys = {"kind": "cox", "formula": "x", "margins": {"x": [0, 1]}, "horizon": 2, "variance": "cluster"}
    whole = fit(spells, **keys).margins
    monkeypatch.setattr("sojourn.models.kinds.cox.margins.most_points", lambda sample: 60)
    thin = fit(spells, **keys).margins.join(whole, ["quantity", "level", "time"])
    assert 150 < thin.height < 200
    np.testing.assert_allclose(thin.select("estimate", "std_error"), thin.select("^.*(estimate|error)_right$"), 2e-3)


def test_what_the_data_does_not_determine_is_null():
    rows = tables()["person_spell_period"].with_columns(twin=pl.col("z") * 2)
    model = fit(
        rows, kind="discrete", formula="C(period) + x + z + twin", margins={"x": [0, 1], "z": [0, 1]}, horizon=9
    )
    unknown = model.margins.filter(pl.col("estimate").is_null())
    assert unknown.filter(variable="x")["quantity"].str.starts_with("restricted").to_list() == [True] * 3
    assert unknown.filter(variable="z").height == model.margins.filter(variable="z").height
    assert "NULL" in model.summary["message"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"margins": {"y": [0, 1]}}, "does not use 'y'"),
        ({"margins": {"x": 1}}, "a list of values"),
        ({"margins": {"x": ["no"]}}, "is a number"),
        ({"margins": {"x": [0, 2]}, "formula": "C(x)"}, "no level 2"),
        ({"margins": {"x": "slope"}, "formula": "C(x)"}, "as levels"),
        ({"margins": {"z": "slope"}, "formula": "z + I(z > 1)"}, "jumps"),
        ({"margins": {"z": "slope"}, "formula": "I(z > 1.1)"}, "only in steps"),
        ({"margins": {"x": "slope"}, "kind": "cox"}, "two values"),
        ({"horizon": 3}, "asks for none"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(StudyError, match=words):
        fit(tables(), **{"kind": "discrete", "formula": "x"} | keys)
