"""Logits, life tables and flows on Rossi's waves, against figures from R that reference.R stored."""

import json
from pathlib import Path

import polars as pl
import pytest

from sojourn.models import fit
from support import rossi

R = json.loads(Path(__file__).with_name("reference.json").read_text())
WEEKS = {"clock": "wave", "span": [20, 52], "absorbing": "jail"}


@pytest.mark.parametrize("variance", rossi.DESIGNS)
def test_multistate(variance):
    keys = {"design": rossi.DESIGNS[variance], "variance": variance, "profiles": {"aid": {"fin": 1}}}
    model = fit(rossi.waves(), kind="multistate", formula="wave + fin", batch_rows=1000, **WEEKS, **keys)
    times = model.expectancies.filter(start="no", quantity="time")
    found = pl.concat(table.select("estimate", "std_error") for table in (model.coefficients, times))
    # multinom stops at about five digits.
    assert found["estimate"].to_list() == pytest.approx(R["multistate"][variance]["estimate"], rel=1e-4, abs=1e-5)
    assert found["std_error"].to_list() == pytest.approx(R["multistate"][variance]["error"], rel=1e-3)


def test_multinomial_is_one_origin_of_it():
    following = pl.col("state", "wave").shift(-1).over("person_id").name.prefix("next_")
    rows = rossi.waves().with_columns(following).filter(pl.col("wave") >= 12, state="no", next_wave=pl.col("wave") + 8)
    rows = rows.with_columns(period="wave", event=pl.col("next_state") != "no")
    model = fit(rows, kind="multinomial", formula="wave + fin", to="jail", variance="model")
    assert list(model.estimates)[::3] == ["jail:Intercept", "other:Intercept"]
    assert list(model.estimates.values()) == pytest.approx(R["multistate"]["model"]["estimate"][:6], rel=1e-4)
    assert list(model.std_errors.values()) == pytest.approx(R["multistate"]["model"]["error"][:6], rel=1e-4)


@pytest.mark.parametrize("variance", R["flows"])
def test_flows(variance):
    flows = fit(rossi.waves(), kind="flows", by="fin", design=rossi.DESIGNS[variance], batch_rows=1000).flows
    found = flows.filter(pl.col("next_state").fill_null("no") == "no", state="yes")
    assert found["estimate"].to_list() == pytest.approx(R["flows"][variance]["estimate"])
    assert found["std_error"].to_list() == pytest.approx(R["flows"][variance]["error"])


def test_markov_integrates_exactly():
    times = fit(rossi.waves(), kind="markov", **WEEKS).expectancies.filter(start="no", quantity="time")
    found = dict(times.select("state", "estimate").iter_rows())
    assert [found[state] for state in ("no", "yes", "jail")] == pytest.approx(R["markov"], rel=1e-4)
