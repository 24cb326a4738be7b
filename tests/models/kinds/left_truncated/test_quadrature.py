from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special

from sojourn.models.kinds.left_truncated.residual import Integral
from sojourn.models.kinds.left_truncated.spells import SpellLikelihood
from sojourn.models.kinds.left_truncated.standard import standard

SHAPES = (0.3, 0.6, 1.0, 1.1, 2.0, 5.0)
# Written out from the paper's three examples, in logs of time: log S and log h.
LAWS = {
    "weibull": (lambda s, k: -np.exp(k * s), lambda s, k: np.log(k) + (k - 1) * s),
    "loglogistic": (lambda s, k: -np.logaddexp(0, k * s), lambda s, k: np.log(k) - s - np.logaddexp(0, -k * s)),
    "exp_power": (lambda s, k: 1 - np.exp(np.exp(k * s)), lambda s, k: np.log(k) + (k - 1) * s + np.exp(k * s)),
}
CASES = [
    (distribution, law, shape)
    for distribution in LAWS
    for law in ("stationary", "same")
    for shape in SHAPES
    if (distribution, law) != ("loglogistic", "stationary") or shape > 1
]


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def test_a_case_worked_on_paper():
    # Shape 2 and scale 1: the mean is sqrt(pi) / 2. Under a steady inflow a remainder of 1 has the density
    # exp(-1) / mean and the survival erfc(1), and one that ended had lasted e erfc(1) mean more.
    mean, spells = np.sqrt(np.pi) / 2, SpellLikelihood("weibull", "stationary")
    data = {
        "_entry": np.zeros(3),
        "_lower": np.array([1.0, 1, 0]),
        "_upper": np.array([1, np.nan, 1]),
        "_left": np.ones(3),
    }
    arguments = data, np.zeros(3), np.log([2.0])
    found = np.exp(spells.log_likelihood(*arguments).value)
    assert found == pytest.approx([np.exp(-1) / mean, special.erfc(1), special.erf(1)], rel=1e-11)
    assert spells.expected_elapsed(*arguments)[0] == pytest.approx(np.e * special.erfc(1) * mean, rel=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
def test_weibull_under_a_steady_inflow_is_an_incomplete_gamma(shape):
    log_seen = np.linspace(-12, np.log(300) / shape, 2000)
    found = Integral(standard("weibull", [np.log(shape)]), "stationary", ended=False)(log_seen).value
    assert found == pytest.approx(np.log(special.gammaincc(1 / shape, np.exp(shape * log_seen))), abs=1e-9)


@pytest.mark.parametrize("shape", [1.01, 1.1, 2, 5])
def test_a_heavy_tail_under_a_steady_inflow_is_an_incomplete_beta(shape):
    log_seen = np.linspace(-2, 12, 2000)
    found = Integral(standard("loglogistic", [np.log(shape)]), "stationary", ended=False)(log_seen).value
    exact = special.betainc(1 - 1 / shape, 1 / shape, special.expit(-shape * log_seen))
    assert found == pytest.approx(np.log(exact), abs=1e-9)


@pytest.mark.parametrize("law", ["stationary", "same"])
@pytest.mark.parametrize("ended", [False, True])
def test_an_exponential_spell_has_no_memory(law, ended):
    log_seen = np.linspace(-8, 5, 20)
    assert Integral(standard("weibull", [np.log(1.0)]), law, ended)(log_seen).value == pytest.approx(
        -np.exp(log_seen), abs=1e-10
    )


def _adaptive(log_integrand):
    def integrand(s):
        return np.nan_to_num(np.exp(s + log_integrand(s)))

    edges = [-np.inf, -30, -8, -3, -1, 0, 1, 3, 8, 30, np.inf]
    return sum(integrate.quad(integrand, low, high, epsabs=1e-17, epsrel=1e-10)[0] for low, high in pairwise(edges))


@pytest.mark.parametrize(("distribution", "law", "shape"), CASES)
def test_against_adaptive_integration(distribution, law, shape):
    log_survival, log_hazard = LAWS[distribution]
    log_mean = np.log(_adaptive(lambda s: log_survival(s, shape))) if law == "stationary" else None
    for log_seen, ended in ((-7.0, True), (0.0, False), (0.8 / shape, True)):

        def log_integrand(s, log_seen=log_seen, ended=ended):
            total = np.logaddexp(s, log_seen)
            outcome = log_survival(total, shape) + (log_hazard(total, shape) if ended else 0)
            return outcome + (log_hazard(s, shape) if law == "same" else -log_mean)

        found = Integral(standard(distribution, [np.log(shape)]), law, ended)(np.array([log_seen])).value[0]
        assert found == pytest.approx(np.log(_adaptive(log_integrand)), abs=1e-8)


@pytest.mark.parametrize(("distribution", "law", "shape"), CASES)
def test_every_remainder_outlasts_time_zero_and_the_table_equals_the_sums(distribution, law, shape):
    integral = Integral(standard(distribution, [np.log(shape)]), law, ended=False)
    assert integral(np.array([-np.inf])).value[0] == pytest.approx(0, abs=1e-9)
    log_seen = np.linspace(-4, 1 / shape, 1100)
    tabulated, summed = integral(log_seen), replace(integral, fineness=2)(log_seen[::200])
    for coarse, fine, tolerance in zip(tabulated, summed, (1e-9, 1e-7, 1e-5), strict=True):
        assert coarse[..., ::200] == pytest.approx(fine, abs=tolerance, rel=tolerance)


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("law", ["stationary", "same"])
@pytest.mark.parametrize("distribution", LAWS)
def test_derivatives_are_those_of_the_value(distribution, law, counted):
    data = {
        "_entry": np.array([0, 0, 0, 0, 1, 1, 0.0]),
        "_lower": np.array([2, 2, 0, 1, 3, 3, 1.0]),
        "_upper": np.array([2, np.nan, 1, 3, 3, 4, 1]),
        "_left": np.array([1, 1, 1, 1, 1, 0, 0.0]),
        "_later": np.array([2, 0, 1, 5, 1, 3, np.nan]),
    }
    point = np.array([1.2, 0.4, 0.3, -0.4])[: 4 if counted else 2]

    def at(point):
        return SpellLikelihood(distribution, law, counted).log_likelihood(data, np.full(7, point[0]), point[1:])

    for j, step in enumerate(1e-5 * np.eye(len(point))):
        above, below = at(point + step), at(point - step)
        assert at(point).slopes[j] == pytest.approx((above.value - below.value) / 2e-5, abs=1e-6)
        assert at(point).information[j] == pytest.approx((below.slopes - above.slopes) / 2e-5, abs=1e-5)


def test_a_mean_that_does_not_exist_is_infinite():
    # With shape 1.5 the integral of u S(u + t) diverges, and that of u g(u + t) does not.
    data = {"_entry": np.zeros(3), "_lower": np.ones(3), "_upper": np.array([np.nan, 1, 1.001]), "_left": np.ones(3)}
    censored, ended, grouped = SpellLikelihood("loglogistic", "stationary").expected_elapsed(
        data, np.zeros(3), np.log([1.5])
    )
    assert censored == np.inf
    assert ended == pytest.approx(2 * integrate.quad(lambda t: 1 / (1 + t**1.5), 1, np.inf)[0])
    assert grouped == pytest.approx(ended, rel=1e-3)
