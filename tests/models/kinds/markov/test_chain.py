import numpy as np
import pytest
from scipy.linalg import expm

from sojourn.models.kinds.markov.chain import Chain

FULL = Chain(3, np.array([0, 0, 1, 1, 2, 2]), np.array([1, 2, 0, 2, 0, 1]))
LINE = Chain(4, np.array([0, 1, 2]), np.array([1, 2, 3]))


def entries(chain, flows, before, after):
    chunks = list(chain.log_probabilities(flows, np.asarray(before), np.asarray(after)))
    order = np.argsort(np.concatenate([rows for rows, _ in chunks]))
    return [np.concatenate([jet[part] for _, jet in chunks])[order] for part in range(3)]


def test_both_routes_match_scipy_and_differences():
    random = np.random.default_rng(1)
    flows = random.exponential(size=(40, 6)) * np.geomspace(1e-3, 20, 40)[:, None]
    flows[::4, 0] *= 500
    before, after = random.integers(3, size=(2, 40))
    value, first, second = entries(FULL, flows, before, after)
    assert np.exp(value) == pytest.approx(expm(FULL.generators(flows))[np.arange(40), before, after], rel=1e-10)
    for k, step in enumerate(1e-5 * np.eye(6)):
        up, down = (entries(FULL, flows * np.exp(s), before, after) for s in (step, -step))
        assert first[:, k] == pytest.approx((up[0] - down[0]) / 2e-5, abs=1e-8)
        assert second[:, k] == pytest.approx((up[1] - down[1]) / 2e-5, abs=1e-8)


@pytest.mark.parametrize("flow", [1e-9, 0.7, 50, 300])
def test_equal_rates_in_a_line_give_poisson_probabilities(flow):
    # This generator has no basis of eigenvectors, and the probabilities are as small as 1e-126.
    value, first, _ = entries(LINE, np.full((1, 3), flow), [0], [2])
    assert value[0] == pytest.approx(2 * np.log(flow) - flow - np.log(2), rel=1e-10)
    assert first.sum() == pytest.approx(2 - flow)


def test_a_huge_rate_does_not_drown_a_small_one():
    value, first, _ = entries(LINE, np.array([[1e15, 0.5, 0.2]]), [0], [1])
    assert value[0] == pytest.approx(-0.5, abs=1e-12)
    assert first[0] == pytest.approx([0, -0.5, 0], abs=1e-12)
