"""95% intervals cover the truth, on simulated spells with late entry, censoring, and exact and grouped times."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

from sojourn.models.core.matrix import Matrix
from sojourn.models.core.newton import maximise
from sojourn.models.core.regression import Block, evaluate_block
from sojourn.models.laws.fitting import Lifetimes
from sojourn.models.laws.log_rate import EXPONENTIAL, GOMPERTZ, Polynomial, WeibullHazard
from sojourn.models.laws.log_time import BASELINES

DRAWS, SPELLS = 120, 250
GRID = np.linspace(0, 6, 6001)
QUADRATIC = np.cumsum(np.exp(0.6 * (GRID - 5e-4) - 0.2 * (GRID - 5e-4) ** 2) * (GRID > 0)) / 1000
# Each law with its extra parameters, and the time at which its cumulative hazard reaches e.
LAWS = {
    "exponential": (EXPONENTIAL, [], lambda e, eta: e / np.exp(eta)),
    "gompertz": (GOMPERTZ, [0.4], lambda e, eta: np.log1p(0.4 * e / np.exp(eta)) / 0.4),
    "polynomial": (Polynomial(2), [0.6, -0.2], lambda e, eta: np.interp(e / np.exp(eta), QUADRATIC, GRID)),
    "weibull_ph": (WeibullHazard(), [np.log(2)], lambda e, eta: np.sqrt(e / np.exp(eta))),
    "weibull": (BASELINES["weibull"], [np.log(0.8)], lambda e, eta: np.exp(eta) * e**1.25),
    "loglogistic": (BASELINES["loglogistic"], [np.log(2)], lambda e, eta: np.exp(eta) * np.sqrt(np.expm1(e))),
    "exp_power": (BASELINES["exp_power"], [np.log(0.8)], lambda e, eta: np.exp(eta) * np.log1p(e) ** 1.25),
}


def simulated(random, invert):
    x = random.normal(size=SPELLS)
    time, entry = invert(random.exponential(size=SPELLS), 0.5 * x - 0.2), random.choice([0, 0.25], SPELLS)
    x, time, entry = (part[time > entry] for part in (x, time, entry))
    end, exact = random.choice([1.0, 2, 3], len(x)), random.random(len(x)) < 0.5
    lower = np.minimum(np.where(exact, time, np.floor(4 * time) / 4), end)
    upper = np.where(time < end, np.where(exact, time, lower + 0.25), np.nan)
    matrix = Matrix(np.zeros(len(x), int), sparse.csr_array([[1.0]]), np.array([0]), x[None], np.array([1]))
    return Block(matrix, {"_entry": entry, "_lower": lower, "_upper": upper}, None, np.arange(len(x)), None, None)


@pytest.mark.parametrize("name", LAWS)
def test_intervals_cover_the_truth(name):
    law, extra, invert = LAWS[name]
    random, truth, scores = np.random.default_rng(5), np.array([-0.2, 0.5, *extra]), []
    for _ in range(DRAWS):
        evaluate = partial(evaluate_block, Lifetimes(law), np.ones(len(extra)), block=simulated(random, invert))
        found = maximise(evaluate, truth)
        scores.append((found.theta - truth) / np.sqrt(np.diag(found.inverse())))
    assert (np.abs(scores) < 1.96).mean(axis=0) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / DRAWS))
    assert np.std(scores, axis=0) == pytest.approx(1, abs=3 / np.sqrt(2 * DRAWS))
