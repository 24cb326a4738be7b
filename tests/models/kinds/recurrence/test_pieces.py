"""Covariates and age groups that change over a recurrence time, against Cox models on rows that are cut by hand."""

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit
from sojourn.transforms import derive_tables

PEOPLE, WAVES, AT = 300, [1, 2, 4, 5, 6, 8, 9], 5
RNG = np.random.default_rng(0)
Z = RNG.normal(size=(PEOPLE, len(WAVES))).round(1)
MOVED = np.column_stack([np.zeros(PEOPLE), RNG.random((PEOPLE, len(WAVES) - 1)) < 0.2 * np.exp(0.5 * Z[:, :-1])])
AGE = RNG.integers(20, 30, PEOPLE)


def by_hand(rows, **keys):
    frame = pl.DataFrame(rows, ["entry", "duration", "event", "z", "group"], orient="row")
    return fit(frame, kind="cox", formula="z", **keys)


@pytest.mark.parametrize("direction", ["backward", "forward"])
@pytest.mark.parametrize("hazard", ["time", "age"])
def test_each_step_has_the_covariate_of_its_earlier_wave(direction, hazard):
    rows, sign = [], -1 if direction == "backward" else 1
    for person in range(PEOPLE):
        for step in (2, 1, 0) if sign < 0 else (3, 4, 5):
            start, stop = sorted(abs(wave - AT) for wave in WAVES[step : step + 2])
            event, shift = MOVED[person, step + 1], (50 + sign * AGE[person]) * (hazard == "age")
            rows.append((shift + start + 0.0, shift + stop - event * (stop - start) / 2, event, Z[person, step], 0))
            if event:
                break
    columns = {f"{name}{wave}": part[:, at] for name, part in (("z", Z), ("m", MOVED)) for at, wave in enumerate(WAVES)}
    covariates = {"fixed": ["age"], "varying": {"z": "z{wave}"}}
    tables = derive_tables(
        pl.DataFrame(columns | {"age": AGE}), panel={"event": "m{wave}"}, covariates=covariates, recurrence={"at": AT}
    )
    keys = {"direction": direction, "hazard": hazard, "follow": True} | ({"age": "age"} if hazard == "age" else {})
    found, expected = fit(tables, kind="recurrence", formula="z", batch_rows=700, **keys), by_hand(rows)
    assert (found.estimates["z"], found.std_errors["z"]) == pytest.approx(
        (expected.estimates["z"], expected.std_errors["z"])
    )
    assert found.summary["n_persons"] == PEOPLE
    assert ("must not be its result" in (found.summary["message"] or "")) == (direction == "backward")
    unasked = fit(tables, kind="recurrence", formula="z", **keys | {"follow": None})
    assert (unasked.estimates == pytest.approx(found.estimates)) == (direction == "backward")


def test_people_grow_younger_through_the_age_strata():
    time, rows = RNG.exponential(4 * np.exp(-0.5 * Z[:, 0])), []
    for own, age, z in zip(time, AGE, Z[:, 0], strict=True):
        older = max(age - 23.0, 0)
        rows += [(0.0, min(own, older), int(own <= older), z, 2)] * int(older > 0) + [(older, own, 1, z, 1)] * int(
            own > older
        )
    table = pl.DataFrame({"time": time, "event": 1, "wave": 1, "age": AGE, "z": Z[:, 0]})
    keys = {"hazard": "time", "age": "age", "age_breaks": [23], "strata": "age_group", "predetermined": True}
    found = fit(table, kind="recurrence", formula="z", **keys)
    assert found.estimates["z"] == pytest.approx(by_hand(rows, strata="group").estimates["z"])
