from dataclasses import replace
from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy.linalg import expm

from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.markov.chain import Chain
from sojourn.models.kinds.markov.fitting import STEP, Transitions

DRAWS = 150


def test_intervals_cover_the_truth_in_a_simulated_illness_death_process():
    chain = Chain(3, np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2]))
    truth = np.column_stack([np.log([0.3, 0.1, 0.4, 0.25]), [0.4, 0, -0.3, 0.2]])
    cells = list(product([0, 1], [0, 1], [1, 3]))
    chances = [expm(chain.generators(np.exp(truth @ [1, x]) * width))[before] for x, before, width in cells]
    rows = [(x, before, after, width) for x, before, width in cells for after in range(3)]
    frame = pl.DataFrame(rows, ["x", *STEP], orient="row").with_columns(person_no=1, _w=1.0)
    model = Transitions(None, Shards.of(frame), Terms.learn("x", Shards.of(frame)), chain)
    block, random, scores = model.blocks.first(lambda block: block), np.random.default_rng(5), []
    for _ in range(DRAWS):
        counts = np.bincount(block.pattern, random.multinomial(300, chances).ravel())
        found = model.maximise(truth.ravel(), Shards.of(replace(block, weight=counts)))
        scores.append((found.theta - truth.ravel()) / np.sqrt(np.diag(found.inverse())))
    assert (np.abs(scores) < 1.96).mean(axis=0) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / DRAWS))
    assert np.std(scores, axis=0) == pytest.approx(1, abs=3 / np.sqrt(2 * DRAWS))
