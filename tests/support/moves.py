"""A simulated long panel of three states with a survey design, and one model of each sort to fit to it."""

import numpy as np
import polars as pl

from sojourn.transforms import derive_tables

REPLICATES = {"weight": "w", "replicates": "r{n}", "fay": 0.5}
STRATIFIED = {"weight": "w", "strata": "region", "psu": "psu"}


def moves(size, waves=6, seed=1):
    """A person moves with a chance of 0.2 + 0.1 x at each step. One wave in twenty is missed."""
    random = np.random.default_rng(seed)
    x, psu, weight = random.integers(2, size=size), random.integers(12, size=size), random.uniform(1, 3, size)
    steps = (random.random((size, waves)) < 0.2 + 0.1 * x[:, None]) * random.choice([1, 1, 2], (size, waves))
    signs = random.choice([0.5, 1.5], (4, 12))
    people = {"id": np.arange(size), "x": x, "w": weight, "region": psu // 3, "psu": psu % 3}
    people |= {"f": random.integers(4, size=size), **{f"r{k + 1}": weight * signs[k, psu] for k in range(4)}}
    rows = pl.DataFrame(people)[np.repeat(np.arange(size), waves)].with_columns(
        t=np.tile(np.arange(waves), size),
        s=np.array(list("abc"))[steps.cumsum(axis=1).ravel() % 3],
        town=random.integers(2, size=size * waves),
    )
    return rows.filter(pl.Series(random.random(size * waves) > 0.05))


def tables(rows, design=None, **spells):
    return derive_tables(
        rows,
        source={"id": "id", "layout": "long"},
        panel={"wave": "t", "state": "s"},
        covariates={"fixed": ["x"], "varying": {"town": "town", "age": "20 + x + t"}},
        spells={"first_spell": "fresh", **spells},
        design=design or {},
    )


def assert_same(one, other, *names):
    """The numbers of two fits agree in these result tables."""
    for name in names:
        left, right = (model.tables[name].select(pl.selectors.numeric()).cast(pl.Float64) for model in (one, other))
        np.testing.assert_allclose(left.to_numpy(), right.to_numpy(), 1e-5, 1e-7, err_msg=f"{one.spec} {name}")
