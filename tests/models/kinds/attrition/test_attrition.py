from functools import cache

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from sojourn import pipelines
from sojourn.models import fit, fit_models
from sojourn.pipelines.present import report
from sojourn.schemas.errors import StudyError
from sojourn.warehouse import Warehouse
from support import rossi
from support.panels import tables_of, wide

PEOPLE, WAVES, FAY = 300, 5, {"weight": "w", "replicates": "rw{n}", "fay": 0.5}


def test_worked_on_paper():
    # Before a first gap, 3 of the 5 waves in a are followed by another, and all 4 in b.
    panel = wide("aab", "a.a", "aa.", "bbb", "bba", "ddd", "..b")
    spells = {"first_spell": "fresh", "absorbing": ["d"], "bridge": 1}
    tables = tables_of(panel, spells=spells, design={"attrition": "state"})
    life = {"kind": "life_table", "where": "state = 'a'"}
    models = fit_models(tables, {"life": life, "flows": {"kind": "flows"}, "plain": life | {"weighted": False}})
    logit = models["attrition"]
    assert (logit.summary["n_rows"], logit.summary["n_events"]) == (9, 7)
    weight = 5 / 3
    assert logit.predict(pl.DataFrame({"state": ["a", "b"]}))["observed"].to_list() == pytest.approx([1 / weight, 1])
    assert models["life"].life_table["at_risk"].to_list() == pytest.approx([2 * weight, weight**2])
    assert (models["life"].statistics["n_after_gap"], models["life"].summary["variance"]) == (1, "cluster")
    assert "n_after_gap" not in models["plain"].statistics
    in_a, in_b = 3 + 2 * weight + 1, weight**2 + 6
    shares = models["flows"].flows.filter(quantity="share")["estimate"].to_list()
    assert shares == pytest.approx(np.array([in_a, in_b, 3]) / (in_a + in_b + 3))


def test_against_r():
    """svyglm by person on the waves before a first gap, and the products of its inverse chances: see reference.R."""
    logit = fit_models(rossi.waves(), {"flows": {"kind": "flows"}}, design={"attrition": "fin + age"})["attrition"]
    assert list(logit.estimates.values()) == pytest.approx([0.8892671285, 0.09248765337, 0.008484975039])
    assert list(logit.std_errors.values()) == pytest.approx([0.1549744324, 0.07749702477, 0.005881063571])
    weights = [logit.statistics[name] for name in ("mean_weight", "largest_weight")]
    assert weights == pytest.approx([2.666245451, 8.289379308])


@cache
def simulated():
    """`low` makes people leave both their state and the panel. Some come back."""
    rng = np.random.default_rng(5)
    weight, state = rng.uniform(1, 3, PEOPLE) * (np.arange(PEOPLE) > 3), rng.integers(2, size=PEOPLE)
    columns = {"id": np.arange(1, PEOPLE + 1), "w": weight, "x": rng.normal(size=PEOPLE)}
    columns |= {f"rw{r}": weight * rng.choice([0.5, 1.5], PEOPLE) for r in (1, 2, 3)}
    seen = np.ones(PEOPLE, dtype=bool)
    for wave in range(1, WAVES + 1):
        low = rng.integers(2, size=PEOPLE)
        columns |= {f"s{wave}": pl.Series(np.array(["a", "b"])[state]).set(pl.Series(~seen), None), f"low{wave}": low}
        state, seen = state ^ (rng.random(PEOPLE) < 0.1 + 0.3 * low), rng.random(PEOPLE) < 0.95 - 0.25 * low
    return pl.DataFrame(columns)


def tables(**design):
    covariates = {"fixed": ["x"], "varying": {"low": "low{wave}"}}
    return tables_of(simulated(), covariates=covariates, spells={"first_spell": "fresh"}, design=design)


def by_hand(declared, cap):
    """The log odds of leaving a, with statsmodels' GLM and NumPy's quantile."""
    frame = simulated()
    states = frame.select("^s.$").to_numpy()
    unbroken = np.cumprod(frame.select(pl.col("^s.$").is_not_null()).to_numpy(), axis=1) == 1
    at_risk, kept, low = unbroken[:, :-1], unbroken[:, 1:], frame.select("^low.$").to_numpy()[:, :-1]
    x = np.stack(np.broadcast_arrays(1, low, frame["x"].to_numpy()[:, None]), axis=-1)
    weight, multiplier = frame[declared].to_numpy(), (frame[declared] / frame["w"]).fill_nan(1).to_numpy()
    by_row = np.broadcast_to(multiplier[:, None], low.shape)[at_risk]
    logit = sm.GLM(kept[at_risk], x[at_risk], sm.families.Binomial(), var_weights=by_row).fit(tol=1e-12)
    products = np.cumprod(1 + np.exp(-x @ logit.params), axis=1)
    weights = weight[:, None] * np.minimum(products, np.quantile(products[kept], cap)) * kept * (states[:, :-1] == "a")
    return np.log(weights[states[:, 1:] == "b"].sum() / weights[states[:, 1:] == "a"].sum())


@pytest.mark.parametrize(("cap", "at"), [(1, "start"), (0.9, "end")])
def test_replicates_refit_the_logit_and_its_cap(cap, at):
    full, *replicates = (by_hand(name, cap) for name in ("w", "rw1", "rw2", "rw3"))
    error = np.sqrt(((np.array(replicates) - full) ** 2).sum() / (3 * 0.25))
    specs = {
        "exit": {"kind": "discrete", "where": "state = 'a'"},
        "moves": {"kind": "multistate"},
        "flows": {"kind": "flows"},
        "chain": {"kind": "markov"},
    }
    models = fit_models(tables(**FAY, attrition="low + x", attrition_cap=cap, weight_at=at), specs, batch_rows=400)
    for name, term in (("exit", "Intercept"), ("moves", "a->b:Intercept")):
        assert (models[name].estimates[term], models[name].std_errors[term]) == pytest.approx((full, error), rel=1e-6)
    flow = models["flows"].flows.filter(state="a", next_state="b")
    chain = models["chain"].curves.filter(profile="a->b", time=1)
    assert [flow["estimate"].item(), chain["estimate"].item()] == pytest.approx([1 / (1 + np.exp(-full))] * 2)
    assert chain["std_error"].item() == pytest.approx(flow["std_error"].item(), rel=0.1)


def test_kinds_on_spells_take_the_weights_of_periods_or_warn():
    found = tables(attrition="low")
    specs = {kind: {"kind": kind} for kind in ("life_table", "least_squares")}
    specs |= {
        "dummies": {"kind": "discrete", "formula": "0 + C(period)"},
        "logit": {"kind": "discrete", "link": "cloglog"},
    }
    models = fit_models(found, specs | {"law": {"kind": "parametric"}})
    hazards = 1 / (1 + np.exp(-np.array(list(models["dummies"].estimates.values()))))
    assert models["life_table"].life_table["hazard"].to_list() == pytest.approx(hazards)
    assert models["law"].estimates == pytest.approx(models["logit"].estimates)
    assert "no attrition weights" in models["least_squares"].summary["message"]
    assert models["life_table"].summary["message"] is None
    with pytest.raises(StudyError, match="weighted = false"):
        fit(found, kind="discrete", frailty="normal")


def test_a_missing_covariate_ends_a_persons_weights():
    waves = tables()["person_wave"].with_columns(
        low=pl.when((pl.col("person_no") > 9) | (pl.col("wave") != 2)).then("low")
    )
    part = fit(waves, kind="multistate", design={"attrition": "low"})
    whole = fit(tables(attrition="low"), kind="multistate")
    assert 0 < part.statistics["n_no_chance"] == whole.summary["n_rows"] - part.summary["n_rows"]
    assert "lack a covariate" in part.summary["message"]


@pytest.mark.parametrize(
    ("design", "name", "words"),
    [
        ({"attrition_cap": 0.9}, "m", "needs `attrition`"),
        ({"attrition": "lwo"}, "m", r"\[design\] attrition.*'low'"),
        ({"attrition": "low"}, "attrition", "another name"),
    ],
)
def test_refusals(design, name, words):
    with pytest.raises(StudyError, match=words):
        fit_models(dict(tables()), {name: {"kind": "flows"}}, design=design)


STUDY = """
source = { path = "panel.csv" }
panel = { state = "s{wave}" }
covariates = { varying = { low = "low{wave}" } }
design = { attrition = "low", attrition_cap = 0.9999 }
[models]
weighted = { kind = "flows" }
naive = { kind = "flows", weighted = false }
"""


def test_recovers_the_flow_of_a_simulated_panel_that_loses_its_movers(tmp_path):
    rng, people = np.random.default_rng(1), 3000
    low, state, seen, columns = (
        rng.integers(2, size=people),
        np.zeros(people, dtype=int),
        np.ones(people, dtype=bool),
        {},
    )
    for wave in range(1, 6):
        columns |= {f"s{wave}": np.where(seen, np.array(["a", "b"])[state], ""), f"low{wave}": low}
        state, seen = state ^ (rng.random(people) < 0.1 + 0.3 * low), seen & (rng.random(people) < 0.97 - 0.27 * low)
    pl.DataFrame(columns).write_csv(tmp_path / "panel.csv")
    (tmp_path / "study.toml").write_text(STUDY)
    in_a = {chance: ((1 + (1 - 2 * chance) ** np.arange(4)) / 2).sum() for chance in (0.1, 0.4)}
    truth = sum(chance * n for chance, n in in_a.items()) / sum(in_a.values())
    with Warehouse(pipelines.run(tmp_path / "study.toml", direct=True)) as warehouse:
        assert warehouse.rows("SELECT model, message FROM results.models") == [
            (name, None) for name in ("attrition", "weighted", "naive")
        ]
        weighted, naive = warehouse.rows(
            f"SELECT (estimate - {truth}) / std_error FROM results.flows WHERE state = 'a' AND next_state = 'b'"
        )
        assert abs(weighted[0]) < 3 and naive[0] < -6
        assert "worth about" in report.plot(warehouse, "attrition:weights", tmp_path / "weights.svg")
