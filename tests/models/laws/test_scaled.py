"""Lu and Weidman's further baselines: their formulas, their slopes, and their recovery from left-censored spells."""

import numpy as np
import polars as pl
import pytest
from scipy import integrate

from sojourn.models import fit
from sojourn.models.kinds.left_truncated.residual import Integral
from sojourn.models.kinds.left_truncated.standard import standard
from sojourn.models.laws.scaled import SCALED

HAZARDS = {
    "compound_exponential": ([np.log(0.3)], lambda t: 1 / (1 + 0.3 * t)),
    "gompertz_makeham": ([0.0, -2.0], lambda t: 0.5 + 0.5 * np.exp(-2 * t)),
    "polynomial": ([-0.8, 0.3], lambda t: np.exp(-0.8 * t + 0.3 * t**2)),
}
TIME = np.array([0.01, 1.0, 4.0])


@pytest.mark.parametrize("name", HAZARDS)
@np.errstate(over="ignore")
def test_the_law_and_its_remainder(name):
    law, extra, hazard, eta = SCALED[name], np.array(HAZARDS[name][0]), HAZARDS[name][1], np.zeros(3)
    assert np.exp(law.log_hazard(TIME, eta, extra).value) == pytest.approx(hazard(TIME))
    assert -law.log_survival(TIME, eta, extra).value == pytest.approx([integrate.quad(hazard, 0, t)[0] for t in TIME])
    for function in (lambda *at: law.log_hazard(TIME, *at), lambda *at: law.log_survival(TIME, *at), law.log_mean):
        for slope, step in zip(function(eta, extra).slopes, 1e-6 * np.eye(1 + len(extra)), strict=True):
            up, down = (function(eta + sign * step[0], extra + sign * step[1:]).value for sign in (1, -1))
            assert slope == pytest.approx((up - down) / 2e-6, abs=1e-5)

    def beyond(time):
        end = 8 if name == "polynomial" else np.inf
        return integrate.quad(lambda t: np.exp(law.log_survival(np.array([t]), eta[:1], extra).value[0]), time, end)[0]

    found = Integral(standard(name, extra), "stationary", ended=False)(np.log(TIME)).value
    assert found == pytest.approx([np.log(beyond(time) / beyond(0)) for time in TIME], abs=1e-6)


@pytest.mark.parametrize("name", ["compound_exponential", "gompertz_makeham"])
def test_recovery(name):
    law, extra, rng, size = SCALED[name], np.array(HAZARDS[name][0]), np.random.default_rng(0), 1500
    whole = np.exp(law.inverse(rng.exponential(size=20 * size), extra))
    x, left = rng.integers(2, size=(2, size))
    time = np.where(left, rng.choice(whole, size, p=whole / whole.sum()) * rng.random(size), whole[:size])
    time *= np.exp(2 + 0.4 * x)
    spells = pl.DataFrame({"duration": time.clip(max=40), "event": time < 40, "x": x, "left_censored": left})
    for kind in ("parametric", "left_truncated"):
        found = fit(spells, kind=kind, distribution=name, formula="x")
        for (term, estimate), truth in zip(found.estimates.items(), [2, 0.4, *extra], strict=True):
            assert abs(estimate - truth) < 3 * found.std_errors[term]
        assert found.summary["message"] is None
