"""The panels of `sojourn simulate` with the model that corrects each, and stationary spells for the test of the law."""

import tomllib
from functools import partial

import numpy as np

from sojourn.models.simulation.catalogue import PROCESSES
from sojourn.models.simulation.montecarlo.renewal import renewal_spells
from sojourn.transforms import derive_tables
from validation.cells import Quantity, World, accepted, term

PEOPLE = 1000


def corrected(name):
    process = PROCESSES[name]
    study = tomllib.loads(process.study(process.waves))
    models, ((model, truth),) = study.pop("models"), process.truth.items()
    keys = {key: value for key, value in models[model].items() if key != "compare"}

    def simulate(random):
        return derive_tables(next(process.batches(PEOPLE, process.waves, int(random.integers(2**31)))), **study)

    quantities = [Quantity(f"{keys['kind']}, `{one}`", keys, term(one), value) for one, value in truth.items()]
    return World(
        name, f"`sojourn simulate {name}`, with {PEOPLE:,} people and 30% of the samples.", simulate, quantities, 0.3
    )


def stationary(people, shape, random):
    x = np.column_stack([random.integers(2, size=people), random.normal(size=people)])
    return renewal_spells(random, x, 2.5 + x @ [0.5, -0.2], shape, "stationary", 36)


_LAW = Quantity(
    "left_truncated, test of the law",
    {"kind": "left_truncated", "formula": "x1 + x2", "em": False},
    accepted("law_p_value"),
    0,
)
WORLDS = [
    *map(corrected, ["short_spells", "misreports", "seams", "classes"]),
    *(
        World(f"{n} people", f"Weibull spells with a shape of {shape}.", partial(stationary, n, shape), [_LAW])
        for n, shape in ((50, 1.5), (1000, 0.7))
    ),
]
