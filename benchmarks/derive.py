"""Processor time of deriving one batch of 500,000 person-waves, and of pandera's checks: python benchmarks/derive.py.

The peer is the same spells and periods by Polars' window functions, as a script would write them. It makes neither
the other four tables nor the accounts.
"""

import time
from collections.abc import Callable
from unittest.mock import patch

import duckdb
import polars as pl
from measure import print_table
from panel import MONTHS, batch

from sojourn.schemas.study import Study
from sojourn.transforms.histories import batch as deriving
from sojourn.transforms.staging.prepare import stage_source
from sojourn.transforms.staging.stage import read_batches

FIXED = ["female", "education", "age"]


def windows(panel: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    waves = panel.select("id", *FIXED, state=pl.concat_list("^emp.*$")).explode("state").drop_nulls("state")
    periods = (
        waves.with_columns(spell=pl.col.state.rle_id().over("id"), next_state=pl.col.state.shift(-1).over("id"))
        .with_columns(period=pl.int_range(1, pl.len() + 1).over("id", "spell"), event=pl.col.next_state != pl.col.state)
        .drop_nulls("event")
    )
    return periods, periods.group_by("id", "spell", maintain_order=True).last()


def milliseconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(9):
        start = time.process_time()
        work()
        times.append(1000 * (time.process_time() - start))
    return min(times)


if __name__ == "__main__":
    panel = batch(1, 500_000 // MONTHS, 0)
    study = Study.parse({"source": {"id": "id"}, "panel": {"state": "emp{wave}"}, "covariates": {"fixed": FIXED}})
    with duckdb.connect() as con:
        con.from_arrow(panel.to_arrow()).to_table("source")
        prepared = stage_source(con, study, "source", 500_000)
        rows = next(read_batches(con, prepared.cuts))
    measured = {"window functions": milliseconds(lambda: windows(panel))}
    with patch.object(deriving, "check_frame"):
        measured["Sojourn, unchecked"] = milliseconds(lambda: deriving.derive_batch(rows, prepared.plan))
    measured["Sojourn, checked"] = milliseconds(lambda: deriving.derive_batch(rows, prepared.plan))
    peer = measured["window functions"]
    print_table(["", "ms", "ratio"], ([name, f"{ms:.0f}", f"{ms / peer:.2f}"] for name, ms in measured.items()))
