"""Known rates come back from simulated panels, through the rows, times and weights that the tables hold."""

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit
from support.panels import tables_of


def assert_recovers(fitted, truth, widest):
    estimate, error = fitted.coefficients.filter(term="Intercept").select("estimate", "std_error").row(0)
    assert abs(estimate - truth) < 3 * error < 3 * widest


def test_a_horizon_that_cuts_through_reported_years():
    rng = np.random.default_rng(0)
    now = 2020 + rng.uniform(0.02, 0.98, 8000)
    frame = pl.DataFrame({"id": range(8000), "now": now, "moved": np.floor(now - rng.exponential(2.5, 8000))})
    tables = tables_of(frame, panel=None, recurrence={"reported": {"year": "moved", "interview": "now"}, "horizon": 2})
    assert_recovers(fit(tables, kind="recurrence"), np.log(0.4), 0.02)


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_a_horizon_that_falls_between_waves(direction):
    events = np.random.default_rng(1).random((6000, 5)) < -np.expm1(-0.2 * 2)
    frame = pl.DataFrame({"id": range(6000), **{f"s{2 * at}": column for at, column in enumerate(events.T)}})
    tables = tables_of(frame, panel={"event": "s{wave}"}, recurrence={"horizon": 5})
    assert_recovers(fit(tables, kind="recurrence", direction=direction), np.log(0.2), 0.02)


def test_longitudinal_weights_where_movers_are_hard_to_trace():
    rng = np.random.default_rng(2)
    moved = rng.exponential(5, 5000)[:, None] <= np.arange(5)
    stays = np.where(np.diff(moved, axis=1), 0.5, 0.95)
    seen = np.pad(
        np.logical_and.accumulate(rng.random(stays.shape) < stays, axis=1), ((0, 0), (1, 0)), constant_values=True
    )
    weight = np.pad(1 / stays.cumprod(axis=1), ((0, 0), (1, 0)), constant_values=1)
    columns = {f"s{wave}": np.where(seen[:, wave], moved[:, wave], np.nan) for wave in range(5)}
    frame = pl.DataFrame({"id": range(5000), **columns, **{f"w{wave}": weight[:, wave] for wave in range(5)}})
    spells = {"first_spell": "fresh", "absorbing": [1]}
    tables = tables_of(frame, spells=spells, design={"weight": "w{wave}", "weight_at": "end"})
    assert_recovers(fit(tables, kind="discrete", link="cloglog", formula="1"), np.log(0.2), 0.04)
