"""Against R's integrate and optim. The figures are from reference.R."""

import json
from pathlib import Path

import polars as pl
import pytest

from sojourn.models import fit

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
# A quarter of the first spells have a known elapsed time, and the others are left-censored.
SPELLS = pl.DataFrame(REFERENCE["spells"], strict=False)


@pytest.mark.parametrize("name", REFERENCE["fits"])
def test_estimates_errors_and_elapsed_times(name):
    expected = REFERENCE["fits"][name]
    keys = {"kind": "left_truncated", "formula": "x", **expected["keys"]}
    design = {"weight": "w"} if name == "weighted" else None
    fitted = fit(SPELLS, design=design, **keys)
    assert list(fitted.estimates.values()) == pytest.approx(expected["estimate"], abs=2e-6)
    assert fitted.summary["deviance"] == pytest.approx(expected["deviance"], abs=1e-6)
    # R's Hessian is by differences of 0.001.
    assert list(fitted.std_errors.values()) == pytest.approx(expected["cluster"], rel=5e-4)
    plain = fit(SPELLS, design=design, variance="model", em=False, **keys)
    assert list(plain.std_errors.values()) == pytest.approx(expected["model"], rel=5e-4)

    trace = fitted.curves.filter(profile="em", quantity="log_likelihood")["estimate"]
    assert len(trace) == fitted.statistics["em_iterations"] + 1 > 2
    assert (trace.diff().drop_nulls() > 0).all()
    assert -2 * trace[-1] == pytest.approx(expected["deviance"], abs=1e-5)
    assert fitted.statistics["em_distance"] < 1e-3

    if "elapsed" in expected:
        found = dict(fitted.tables["elapsed"].select("person_id", "expected_elapsed").iter_rows())
        people = map(str, expected["elapsed"]["person_id"])
        assert [found[person] for person in people] == pytest.approx(expected["elapsed"]["value"], rel=1e-4)
