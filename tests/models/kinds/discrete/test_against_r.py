"""Discrete-time models on Rossi's weekly employment, against figures from R that reference.R stored."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from sojourn.models import fit, fit_models
from support.periods import rossi_periods

R = json.loads(Path(__file__).with_name("reference.json").read_text())
FORMULA = "fin + state + np.log(period) + age + noise"
DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}
REPLICATES = {"weight": "w", "replicates": "rw{n}"}

CASES = {
    "logit": {"variance": "model"},
    "logit_cluster": {},
    "cloglog": {"link": "cloglog", "variance": "model"},
    "cloglog_cluster": {"link": "cloglog"},
    "weights": {"design": {"weight": "w"}},
    "design": {"design": DESIGN},
    "design_cloglog": {"design": DESIGN, "link": "cloglog"},
    "design_cells": {"design": DESIGN, "formula": "fin + C(educ) + np.log(period)"},
    "strata_only": {"design": {"weight": "w", "strata": "stratum"}},
    "domain": {"design": DESIGN, "where": "age > 30"},
    **{fix: {"design": DESIGN | {"strata": "lonely", "lonely_psu": fix}} for fix in ("adjust", "average", "certainty")},
    "fay": {"design": REPLICATES | {"fay": 0.5}},
    **{method: {"design": REPLICATES | {"method": method}} for method in ("brr", "bootstrap", "sdr", "jackknife")},
    "smooth": {"formula": "bs(period, df=5) + poly(age, 2) + scale(prio)", "variance": "model", "batch_rows": 3000},
}


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_errors(case):
    keys = {"formula": FORMULA, **CASES[case]}
    rows = rossi_periods().rename({"span": "width"}) if "link" in keys else rossi_periods()
    fitted = fit(rows, kind="discrete", **keys)
    # R's errors rest on the weights of its last but one iteration, which costs cloglog a digit or two.
    np.testing.assert_allclose(fitted.coefficients["estimate"], R[case]["estimate"], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(fitted.coefficients["std_error"], R[case]["error"], rtol=1e-6)
    if "deviance" in R[case]:
        assert fitted.summary["deviance"] == pytest.approx(R[case]["deviance"], rel=1e-10)


def test_design_gives_a_wald_test_on_its_degrees_of_freedom_and_no_likelihood_ratio():
    models = {
        "small": {"kind": "discrete", "formula": "fin + state + np.log(period)"},
        "large": {"kind": "discrete", "formula": FORMULA, "compare": "small"},
    }
    large = fit_models(rossi_periods(), models, design=DESIGN)["large"]
    (test,) = large.comparisons.to_dicts()
    assert (test["test"], test["df"], large.summary["df"], large.summary["aic"]) == ("wald", 2, 18, None)
    assert (test["chi2"], test["p_value"]) == pytest.approx((R["wald"]["chi2"], R["wald"]["p"]), rel=1e-6)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_frailty(link):
    formula = "fin + age + noise"
    fitted = fit(rossi_periods(), kind="discrete", formula=formula, link=link, frailty="normal", variance="model")
    expected = R[f"frailty_{link}"]
    # lme4 stops on a derivative-free search and differences its Hessian.
    np.testing.assert_allclose(fitted.coefficients["estimate"], expected["estimate"], atol=2e-4)
    np.testing.assert_allclose(fitted.coefficients["std_error"][:-1], expected["error"], rtol=2e-3)
    assert fitted.summary["deviance"] == pytest.approx(expected["deviance"], rel=1e-7)


def test_profile_band():
    profiles = {"one": {"fin": "yes", "state": "no", "age": 25, "noise": 0}}
    curves = fit(rossi_periods(), kind="discrete", formula=FORMULA, variance="model", profiles=profiles).curves
    hazard = curves.filter(quantity="hazard")[[0, 9]]
    eta, error = np.array(R["profile"]["eta"]), np.array(R["profile"]["error"])
    np.testing.assert_allclose(hazard["estimate"], expit(eta), rtol=1e-7)
    np.testing.assert_allclose(hazard["conf_high"], expit(eta + 1.959963985 * error), rtol=1e-7)
