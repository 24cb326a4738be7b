"""The recursion itself: its chances, its scores and its grid."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import integrate

from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.semi_markov.histories import Calendar, Standardised, collapsed
from sojourn.models.kinds.semi_markov.likelihood import log_likelihoods
from sojourn.models.kinds.semi_markov.process import HiddenProcess

MOVES = [(0, 1), (0, 2), (1, 0), (1, 2)]


def process(distribution="weibull", moves=MOVES, wrong=False, seams=False):
    breaks = [1.0, 2.5] * (distribution == "piecewise")
    states = ["a", "b", "d"] if moves == MOVES else ["a", "b"]
    return HiddenProcess(states, moves, [0, 1], [0, 1], ["Intercept", "x"], distribution, breaks, 1.0, wrong, seams)


def parameters(model):
    theta = np.random.default_rng(1).normal(0, 0.25, len(model.names))
    theta[model.of_moves[:, 0]] -= 1.5
    theta[model.of_chances] -= 1.5
    return theta


def each_person(model, theta, histories, waves, x=0.5, elapsed=np.nan, cells=4):
    """Log-likelihoods and scores of histories such as "ab.d". `x` broadcasts to persons by waves."""
    x, elapsed = np.broadcast_to(x, (len(histories), len(waves))), np.broadcast_to(elapsed, len(histories))
    rows = [
        (person, wave, "abd".index(state), float(x[person, at]), float(elapsed[person]), 1.0)
        for person, history in enumerate(histories)
        for at, (wave, state) in enumerate(zip(waves, history, strict=True))
        if state != "."
    ]
    frame = pl.DataFrame(rows, ["person_no", "wave", "_report", "x", "_elapsed", "_w"], orient="row")
    calendar = Calendar(np.array(waves), np.arange(len(waves)) // 2 if model.seams else None)
    batch = collapsed(model, calendar, Standardised(Terms.learn("x", Shards.of(frame)), np.zeros(2), np.ones(2)), frame)
    values, scores = zip(*(log_likelihoods(model, cells, theta, chunk) for chunk in batch.chunks), strict=True)
    return batch.members @ np.concatenate(values), batch.members @ np.hstack(scores).T


def test_chances_worked_by_hand():
    model = process(moves=[(0, 1)])
    # A Weibull with rate 0.3 and shape 1.5, and even odds of the first state.
    theta = np.array([1.5 * np.log(0.3), 0, np.log(1.5), 0, 0])

    def survival(time):
        return np.exp(-((0.3 * time) ** 1.5))

    def beyond(time):
        return integrate.quad(survival, time, np.inf)[0]

    found = np.exp(each_person(model, theta, ["aaa", "a.b", "aab", "aab"], [0, 1, 3], elapsed=[0, 0, 2, np.nan])[0])
    expected = (
        survival(3),
        1 - survival(3),
        (survival(3) - survival(5)) / survival(2),
        (beyond(1) - beyond(3)) / beyond(0),
    )
    assert 2 * found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("distribution", ["weibull", "piecewise", "exponential"])
@pytest.mark.parametrize("seams", [False, True])
def test_the_chances_of_all_histories_add_up_to_one(distribution, seams):
    model = process(distribution, wrong=True, seams=seams)
    every = ["".join(states) for states in product("ab", "abd", "abd", "abd")]
    every = [history for history in every if "d" not in history.rstrip("d")]
    values = each_person(model, parameters(model), every, [0, 1, 3, 4], x=[0.5, -1, 2, 0])[0]
    assert np.exp(values).sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("distribution", "waves", "varying", "elapsed"),
    [
        ("weibull", [1, 2, 3, 4, 5], False, np.nan),
        ("weibull", [1, 2, 4, 5, 8], True, np.nan),
        ("piecewise", [1, 2, 3, 4, 5], True, [0, 1.5, np.nan, 7, 0.2]),
        ("exponential", [1, 2, 4, 5, 8], True, np.nan),
    ],
)
def test_scores_are_the_slopes_of_the_log_likelihood(distribution, waves, varying, elapsed):
    model, rng = process(distribution, wrong=True, seams=True), np.random.default_rng(2)
    data = ["aabba", "a.bd.", ".bb.a", "bbaad", "....a"], waves, rng.normal(size=(5, 5 if varying else 1)), elapsed
    theta, direction = parameters(model), rng.normal(size=len(model.names))
    up, down = (each_person(model, theta + step * direction, *data)[0] for step in (1e-6, -1e-6))
    assert each_person(model, theta, *data)[1] @ direction == pytest.approx((up - down) / 2e-6, rel=1e-6, abs=1e-8)


def test_at_a_shape_of_one_the_grid_converges_to_the_matrix_exponential():
    gridded, exact = process(wrong=True), process("exponential", wrong=True)
    theta = parameters(gridded)
    theta[gridded.of_moves[:, 2]] = 0
    data = ["aabba", "a.bd.", "babab"], [1, 2, 4, 5, 6], [0.5, -1, 2, 0, 0]
    truth = each_person(exact, np.delete(theta, gridded.of_moves[:, 2]), *data)[0]
    errors = [np.abs(each_person(gridded, theta, *data, cells=cells)[0] - truth).max() for cells in (4, 8)]
    assert errors[0] < 2e-3
    assert errors[1] < errors[0] / 3


def test_a_long_history_does_not_underflow():
    model = process("exponential", [(0, 1), (1, 0)])
    theta = np.array([-9.0, 0, -9, 0, 0, 0])
    assert each_person(model, theta, ["ab" * 100], list(range(200)))[0][0] == pytest.approx(
        -9 * 199 - np.log(2), abs=0.1
    )


def test_a_covariate_that_changes_to_no_effect_changes_nothing():
    model, histories, waves = process(wrong=True), ["aabba", "a.bd.", "babab"], [1, 2, 3, 4, 5]
    theta = parameters(model)
    theta[model.copies[:, 1]] = 0
    fixed, varying = (each_person(model, theta, histories, waves, x)[0] for x in (1, [0.5, -1, 2, 0, 0]))
    assert varying == pytest.approx(fixed, abs=1e-9)
