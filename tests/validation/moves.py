"""Panels of 1,000 people who move among the states a, b and d for six waves. One half of the population is sampled at
twice the rate, and is likelier to be lost."""

from functools import partial

import numpy as np
import polars as pl

from sojourn.transforms import derive_tables
from validation.cells import Quantity, World, row

PEOPLE, WAVES, GROUPS = 1000, 6, 20
# For low = 0 and 1: the chances of a step among a, b and d, which is absorbing.
STEPS = np.array([[[0.88, 0.1, 0.02], [0.3, 0.66, 0.04], [0, 0, 1]], [[0.66, 0.3, 0.04], [0.15, 0.75, 0.1], [0, 0, 1]]])
DESIGNS = {
    "cluster": {"weight": "w"},
    "design": {"weight": "w", "strata": "id % 5", "psu": "id // 5 % 10"},
    "replicate": {"weight": "w", "replicates": "rw{n}", "method": "jackknife"},
}
LIFE = {"formula": "low", "clock": "wave", "span": [1, 6], "profiles": {"p": {"low": 1}}}
MODELS = {
    "life": {"kind": "multistate", **LIFE},
    "chain": {"kind": "markov", **LIFE},
    "exits": {"kind": "multinomial", "where": "state = 'a'", "formula": "low", "profiles": {"p": {"low": 1}}},
    "flows": {"kind": "flows"},
}


def truth():
    paths = np.array([[np.linalg.matrix_power(step, k)[0] for k in range(WAVES)] for step in STEPS])
    in_a = paths[:, :-1, 0].sum(axis=1)
    return {
        "time in b": np.trapezoid(paths[1, :, 1]),
        "ever in d": paths[1, -1, 2],
        "incidence of b": 0.3 * (1 + 0.66 + 0.66**2),
        "share in b": paths[:, :, 1].mean(),
        "flow from a to b": in_a @ STEPS[:, 0, 1] / in_a.sum(),
    }


def panel(rng):
    low, state, seen = (
        (rng.random(PEOPLE) < 2 / 3).astype(int),
        np.zeros(PEOPLE, dtype=int),
        np.ones(PEOPLE, dtype=bool),
    )
    columns = {"id": np.arange(PEOPLE), "low": low, "w": 2.0 - low}
    columns |= {
        f"rw{r + 1}": columns["w"] * (columns["id"] % GROUPS != r) * GROUPS / (GROUPS - 1) for r in range(GROUPS)
    }
    for wave in range(1, WAVES + 1):
        columns[f"s{wave}"] = pl.Series(np.array(list("abd"))[state]).set(pl.Series(~seen), None)
        seen = seen & ((rng.random(PEOPLE) < 0.97 - 0.15 * low) | (state == 2))
        state = (rng.random(PEOPLE)[:, None] > STEPS[low, state].cumsum(axis=1)[:, :2]).sum(axis=1)
    return pl.DataFrame(columns)


def simulate(design, rng):
    return derive_tables(
        panel(rng),
        panel={"state": "s{wave}"},
        covariates={"fixed": ["low"]},
        spells={"first_spell": "fresh", "absorbing": ["d"]},
        design=design | {"attrition": "low"},
    )


PICKS = [
    ("life", row("expectancies", start="a", state="b", quantity="time")),
    ("chain", row("expectancies", start="a", state="d", quantity="ever")),
    ("exits", row("curves", profile="p, b", quantity="incidence", time=3)),
    ("flows", row("flows", state="b", quantity="share")),
    ("flows", row("flows", state="a", next_state="b")),
]
QUANTITIES = [
    Quantity(f"{MODELS[model]['kind']}, {name}", MODELS[model], pick, value)
    for (model, pick), (name, value) in zip(PICKS, truth().items(), strict=True)
]
WORLDS = [
    World(f"moves, {variance}", f"The `{variance}` variance.", partial(simulate, design), QUANTITIES)
    for variance, design in DESIGNS.items()
]
