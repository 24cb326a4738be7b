"""A design that is written in two ways gives one answer."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from sojourn.models import fit_models
from support import rossi

MODELS = {
    "life": {"kind": "multistate", "formula": "wave", "clock": "wave", "span": [20, 52], "absorbing": "jail"},
    "flows": {"kind": "flows", "by": "fin"},
}
EXITS = {"exits": {"kind": "multinomial", "formula": "fin", "to": "a", "profiles": {"aid": {"fin": 1}}}}


def assert_same(one, other):
    for name, model in one.items():
        assert model.summary["status"] == "ok"
        for table in ("models", "coefficients", "curves", "expectancies", "flows"):
            assert_frame_equal(model.tables[table], other[name].tables[table], rel_tol=1e-6, abs_tol=1e-8)


@pytest.mark.parametrize(
    ("rows", "models", "design"),
    [
        (rossi.waves, MODELS, {}),
        (rossi.waves, MODELS, {"attrition": "fin", "attrition_cap": 0.9, "weight": "w", "strata": "stratum"}),
        (rossi.spells, EXITS, {}),
    ],
)
def test_counts_are_their_people_written_out(rows, models, design):
    counted = rows().with_columns(n=pl.col("person_id") % 3)
    people = counted.filter(pl.col("n") > 0).with_columns(copy=pl.int_ranges("n")).explode("copy")
    people = people.with_columns(person_id=pl.col("person_id") * 3 + pl.col("copy"))
    assert_same(
        fit_models(counted, models, design=design | {"frequency": "n"}), fit_models(people, models, design=design)
    )


def test_replicates_by_wave_that_do_not_change_are_those_by_person():
    design, scaled = (
        rossi.DESIGNS["replicate"] | {"attrition": "fin"},
        pl.col("^r?w[0-9]?$") * (1 + 1e-10 * pl.col("wave")),
    )
    assert_same(
        *(fit_models(rows, MODELS, design=design) for rows in (rossi.waves(), rossi.waves().with_columns(scaled)))
    )
