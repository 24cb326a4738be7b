"""Cox models on start-stop rows, against figures from R's coxph, cox.zph, survfit and svycoxph (reference.R)."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit
from support.cox import infections

R = json.loads(Path(__file__).with_name("reference.json").read_text())
FORMULA = "treat + age + height"
DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}
PROFILE = {"treat": "rIFN-g", "age": 10, "height": 130}

CASES = {
    "efron": {"variance": "model"},
    "breslow": {"variance": "model", "ties": "breslow"},
    "strata": {"variance": "model", "strata": "region"},
    "age_clock": {"variance": "model", "clock": "age", "formula": "treat + height + sex"},
    "weights_model": {"variance": "model", "design": {"weight": "w"}},
    "cluster": {},
    "weights": {"design": {"weight": "w"}},
    "design": {"design": DESIGN},
    "design_breslow": {"design": DESIGN, "ties": "breslow"},
    "design_strata": {"design": DESIGN, "strata": "region", "batch_rows": 40},
    "domain": {"design": DESIGN, "where": "age > 5"},
    "fay": {"design": {"weight": "w", "replicates": "fay{n}", "fay": 0.5}},
    "brr": {"design": {"weight": "w", "replicates": "brr{n}", "method": "brr"}},
}


@pytest.mark.parametrize("case", CASES)
def test_estimates_errors_and_proportionality(case):
    fitted, reference = fit(infections(), kind="cox", **{"formula": FORMULA, **CASES[case]}), R[case]
    # R stops when the log-likelihood changes by a billionth.
    assert list(fitted.estimates.values()) == pytest.approx(reference["estimate"], rel=1e-6)
    assert list(fitted.std_errors.values()) == pytest.approx(reference["error"], rel=1e-6)
    if "zph" in reference:
        assert fitted.summary["log_likelihood"] == pytest.approx(reference["log_likelihood"], rel=1e-10)
        names = [*(f"proportionality_chi2[{term}]" for term in fitted.estimates), "proportionality_chi2"]
        assert [fitted.statistics[name] for name in names] == pytest.approx(reference["zph"], rel=1e-5)


def test_clustered_test_of_proportionality():
    fitted = fit(infections(), kind="cox", formula=FORMULA)
    assert fitted.statistics["proportionality_chi2"] == pytest.approx(R["cluster_zph"], rel=1e-5)


@pytest.mark.parametrize(
    ("case", "label", "keys"),
    [
        ("baseline", "baseline", {}),
        ("profile", "p", {"profiles": {"p": PROFILE}}),
        ("profile_in_stratum", "p, US", {"profiles": {"p": PROFILE}, "strata": "region", "ties": "breslow"}),
        ("path", "p", {"profiles": {"p": PROFILE | {"treat": ["placebo"] * 5 + ["rIFN-g"] * 15}}}),
    ],
)
def test_curves(case, label, keys):
    curves = fit(infections(), kind="cox", formula=FORMULA, variance="model", **keys).curves.filter(profile=label)
    cumulative, survival = (curves.filter(quantity=name) for name in ("cumulative_hazard", "survival"))
    assert cumulative["time"].to_list() == R[case]["time"]
    assert cumulative["estimate"].to_list() == pytest.approx(R[case]["hazard"], rel=1e-6)
    assert cumulative["std_error"].to_list() == pytest.approx(R[case]["error"], rel=1e-6)
    assert survival["estimate"].to_numpy() == pytest.approx(np.exp(-np.array(R[case]["hazard"])), rel=1e-6)
    assert curves.filter(quantity="hazard")["estimate"].sum() == pytest.approx(R[case]["hazard"][-1], rel=1e-6)
    assert curves.select(pl.col("estimate").is_between("conf_low", "conf_high").all()).item()


def test_predictions_for_new_rows():
    fitted = fit(infections(), kind="cox", formula=FORMULA, strata="region", ties="breslow", variance="model")
    reference = R["profile_in_stratum"]
    rows = pl.DataFrame({"time": [0, *reference["time"], None]}).with_columns(
        region=pl.lit("US"), **{name: pl.lit(value) for name, value in PROFILE.items()}
    )
    predicted = fitted.predict(rows)
    assert predicted["cumulative_hazard"].to_list() == pytest.approx([0, *reference["hazard"], None])
    assert predicted["hazard_ratio"][0] == pytest.approx(np.exp(np.dot([1, 10, 130], list(fitted.estimates.values()))))
