"""Over many imperfect panels, each correction centres on the truth, and the test of the law holds its size."""

import os
import tomllib

import numpy as np
import pytest

from sojourn.models import fit, fit_models
from sojourn.models.simulation.catalogue import PROCESSES
from sojourn.models.simulation.montecarlo.renewal import renewal_spells
from sojourn.transforms import derive_tables

DRAWS = int(os.environ.get("DRAWS", 200))


@pytest.mark.parametrize("name", ["short_spells", "misreports", "seams", "classes"])
def test_centred_and_covered(name):
    process = PROCESSES[name]
    study = tomllib.loads(process.study(process.waves))
    models, ((model, truth),) = study.pop("models"), process.truth.items()
    draws = []
    for seed in range(DRAWS):
        tables = derive_tables(next(process.batches(2000, process.waves, seed)), **study)
        rows = fit_models(tables, models)[model].coefficients.select("term", "estimate", "conf_low", "conf_high").rows()
        draws.append([next(row[1:] for row in rows if row[0] == term) for term in truth])
    for (term, true), (estimate, low, high) in zip(
        truth.items(), np.array(draws, float).transpose(1, 2, 0), strict=True
    ):
        bias, covered = (estimate.mean() - true) / estimate.std(), ((low < true) & (true < high)).mean()
        print(f"{name}, {term}: bias {bias:.2f} sd, coverage {covered:.0%}")
        assert abs(bias) < 0.2 + 3 / DRAWS**0.5
        assert covered > 0.95 - 3 * (0.95 * 0.05 / DRAWS) ** 0.5


@pytest.mark.parametrize(("people", "shape", "weighted"), [(50, 1.5, False), (130, 1, True), (1000, 0.7, False)])
def test_the_test_of_the_law_holds_its_size(people, shape, weighted):
    rng, p_values = np.random.default_rng(1), []
    for _ in range(DRAWS):
        x = np.column_stack([rng.integers(2, size=people), rng.normal(size=people)])
        spells = renewal_spells(rng, x, 2.5 + x @ [0.5, -0.2], shape, "stationary", 36)
        spells = spells.with_columns(w=rng.lognormal(0, 0.6, people)[spells["person_no"].to_numpy() - 1])
        fitted = fit(spells, kind="left_truncated", formula="x1 + x2", em=False, weight="w" if weighted else None)
        p_values.append(fitted.statistics["law_p_value"])
    for level in (0.05, 0.01):
        rejected = np.mean(np.less(p_values, level))
        print(f"{people} people, shape {shape}, weighted {weighted}: {rejected:.1%} rejected at {level}")
        assert rejected < level + 3 * (level * (1 - level) / DRAWS) ** 0.5
