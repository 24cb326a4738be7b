"""Over many simulated surveys, estimates of moves centre on the truth, and their errors match their spread."""

import os

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit_models
from sojourn.transforms import derive_tables

DRAWS, PEOPLE, WAVES, GROUPS = int(os.environ.get("DRAWS", 200)), 1000, 6, 20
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
    """Half the population is `low`. They are sampled at twice the rate, and are likelier to be lost."""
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


def estimates(rng, design):
    tables = derive_tables(
        panel(rng),
        panel={"state": "s{wave}"},
        covariates={"fixed": ["low"]},
        spells={"first_spell": "fresh", "absorbing": ["d"]},
        design=design | {"attrition": "low"},
    )
    found = fit_models(tables, MODELS)
    rows = [
        found["life"].expectancies.filter(start="a", state="b", quantity="time"),
        found["chain"].expectancies.filter(start="a", state="d", quantity="ever"),
        found["exits"].curves.filter(profile="p, b", quantity="incidence", time=3),
        found["flows"].flows.filter(state="b", quantity="share"),
        found["flows"].flows.filter(state="a", next_state="b"),
    ]
    return [row.select("estimate", "std_error", "conf_low", "conf_high").row(0) for row in rows]


@pytest.mark.parametrize("variance", DESIGNS)
def test_centred_and_covered(variance):
    rng = np.random.default_rng(0)
    draws = np.array([estimates(rng, DESIGNS[variance]) for _ in range(DRAWS)]).transpose(1, 2, 0)
    for (name, true), (estimate, error, low, high) in zip(truth().items(), draws, strict=True):
        bias, ratio = (estimate.mean() - true) / estimate.std(), np.sqrt((error**2).mean()) / estimate.std()
        covered = ((low < true) & (true < high)).mean()
        print(f"{variance}, {name}: bias {bias:.2f} sd, error / sd {ratio:.2f}, coverage {covered:.0%}")
        assert abs(bias) < 0.1 + 3 / DRAWS**0.5
        assert abs(np.log(ratio)) < 0.1 + 3 / (2 * DRAWS) ** 0.5
        assert covered > 0.95 - 3 * (0.95 * 0.05 / DRAWS) ** 0.5
