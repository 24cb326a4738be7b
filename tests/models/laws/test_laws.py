import numpy as np
import pytest
from scipy import integrate, stats

from sojourn.models.laws.likelihood import log_likelihood
from sojourn.models.laws.log_rate import EXPONENTIAL, GOMPERTZ, Polynomial, WeibullHazard
from sojourn.models.laws.log_time import BASELINES

LAWS = {
    "exponential": (EXPONENTIAL, []),
    "gompertz": (GOMPERTZ, [0.3]),
    "gompertz_falling": (GOMPERTZ, [-0.4]),
    "gompertz_flat": (GOMPERTZ, [1e-9]),
    "cubic": (Polynomial(3), [0.5, -0.3, 0.02]),
    "weibull_ph": (WeibullHazard(), [0.4]),
    **{name: (law, [-0.3]) for name, law in BASELINES.items()},
}
# Exact, censored, grouped and left-censored, then the same after a late entry.
ENTRY = np.array([0, 0, 0, 0, 0.5, 0.5, 0.5, 0.5])
LOWER = np.array([1.5, 2, 1, 0, 1.5, 2, 1, 0.5])
UPPER = np.array([1.5, np.nan, 3, 2, 1.5, np.inf, 3, 2])
ETA = np.linspace(-0.5, 0.6, 8)


def row(law, entry, lower, upper, eta, *extra):
    return log_likelihood(law, *np.array([[entry], [lower], [upper], [eta]], float), np.array(extra, float))


def test_exponential_rows_worked_on_paper():
    value, _ = log_likelihood(EXPONENTIAL, ENTRY, LOWER, UPPER, np.full(8, np.log(2)), np.empty(0))
    fresh = [2 * np.exp(-3), np.exp(-4), np.exp(-2) - np.exp(-6), 1 - np.exp(-4)]
    late = [2 * np.exp(-2), np.exp(-3), np.exp(-1) - np.exp(-5), 1 - np.exp(-3)]
    assert np.exp(value) == pytest.approx(fresh + late)


@pytest.mark.parametrize("name", LAWS)
def test_gradients_match_differences(name):
    law, extra = LAWS[name][0], np.array(LAWS[name][1])
    slopes = log_likelihood(law, ENTRY, LOWER, UPPER, ETA, extra).slopes
    for slope, step in zip(slopes, 1e-6 * np.eye(1 + len(extra)), strict=True):
        up, down = (log_likelihood(law, ENTRY, LOWER, UPPER, ETA + s[0], extra + s[1:]).value for s in (step, -step))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", LAWS)
def test_a_bracket_holds_the_integral_of_the_density(name):
    law, extra = LAWS[name]
    area = integrate.quad(lambda t: np.exp(row(law, 0.5, t, t, 0.2, *extra).value[0]), 1, 3)[0]
    assert np.exp(row(law, 0.5, 1, 3, 0.2, *extra).value[0]) == pytest.approx(area, rel=1e-9)


@pytest.mark.parametrize("shape", [0.3, 1.4, 5])
@pytest.mark.parametrize(
    ("name", "peer"), [("weibull", stats.weibull_min), ("loglogistic", stats.fisk), ("exp_power", stats.exponpow)]
)
def test_log_time_laws_match_scipy(name, peer, shape):
    law, peer, time = BASELINES[name], peer(shape, scale=np.exp(0.7)), np.array([0.01, 1, 2.5])
    eta, extra = np.full(3, 0.7), np.log([shape])
    assert law.log_density(time, eta, extra).value == pytest.approx(peer.logpdf(time))
    assert law.log_survival(time, eta, extra).value == pytest.approx(peer.logsf(time))
    assert np.exp(law.log_quantile(0.9, eta, extra).value) == pytest.approx(peer.ppf(0.9))
    mean = law.log_mean(eta, extra)
    if name == "loglogistic" and shape < 1:
        assert np.isposinf(mean.value).all()
        return
    assert np.exp(mean.value) == pytest.approx(peer.mean())
    up, down = (law.log_mean(eta, extra + step).value for step in (1e-6, -1e-6))
    assert mean.slopes[1] == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_tails_keep_their_digits():
    weibull, exp_power = BASELINES["weibull"], BASELINES["exp_power"]
    # Both ends of the bracket have a survival that underflows.
    assert row(weibull, 0, 100, 101, 0, np.log(2)).value == pytest.approx(-1e4)
    # Survival is 1 at both ends, to the last digit.
    assert row(weibull, 0, 1e-20, 2e-20, 0, np.log(2)).value == pytest.approx(np.log(3e-40))
    # With a shape near zero, t ** shape is 1 + shape log(t).
    assert row(WeibullHazard(), 1, 5, np.nan, 40, -40).value == pytest.approx(-np.log(5))
    # The cumulative hazard at the upper end overflows.
    value, slopes = row(exp_power, 0, 1, 50, 0, np.log(3))
    assert value == pytest.approx(1 - np.e)
    assert slopes[:, 0] == pytest.approx([3 * np.e, 0])


@pytest.mark.parametrize(("extra", "stop"), [([0.5, -0.3], 1e4), ([-3, 0.01], 300), ([0.2, 0.01], 60)])
def test_steep_polynomials_are_integrated_in_full(extra, stop):
    def hazard(t):
        return np.exp(extra[0] * t + extra[1] * t**2)

    area = integrate.quad(hazard, 0, stop, points=[10, 50, stop - 10], epsrel=1e-12)[0]
    assert -row(Polynomial(2), 0, stop, np.nan, 0, *extra).value[0] == pytest.approx(area, rel=1e-10)
