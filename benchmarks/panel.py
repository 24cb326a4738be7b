"""Write the simulated panel that the benchmarks share: python benchmarks/panel.py FILE PEOPLE [REPLICATES [EXTRA]].

People move in and out of work over 48 months, and 0.4% drop out each month. Of the extra covariates, which have no
effect, a third are 0 or 1. It runs as its own process, because a child's peak memory counts that of the parent it
was forked from.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

MONTHS = 48
FIXED = ("female", "education", "age")


def batch(first: int, people: int, replicates: int, extra: int = 0) -> pl.DataFrame:
    rng = np.random.default_rng(first)
    female, education, age = rng.integers(2, size=people), rng.integers(1, 5, people), rng.normal(40, 10, people)
    columns = {"id": np.arange(first, first + people), "female": female, "education": education, "age": age.round(3)}
    risk = -2.2 + 0.2 * female - 0.1 * education - 0.01 * (age - 40)
    working, period, seen = rng.random(people) < 0.7, np.ones(people), rng.geometric(0.004, people)
    states = {}
    for month in range(1, MONTHS + 1):
        states[f"emp{month}"] = pl.Series(np.where(month <= seen, working, np.nan), nan_to_null=True).cast(pl.Int8)
        event = rng.logistic(size=people) < risk - 0.3 * np.log(period) - 0.4 * working
        working, period = working ^ event, np.where(event, 1, period + 1)
    if replicates:
        weight = columns["weight"] = rng.uniform(500, 5000, people).round(1)
        columns |= {f"rw{r}": (weight * rng.choice([0.5, 1.5], people)).round(2) for r in range(1, replicates + 1)}
    for number in range(1, extra + 1):
        columns[f"x{number}"] = rng.integers(2, size=people) if number % 3 == 0 else rng.normal(size=people).round(3)
    return pl.DataFrame(columns | states)


def study(formula: str, variance: str = "model", more: str = "", fixed: Sequence[str] = FIXED) -> str:
    return f"""
[source]
path = "panel.csv"
id = "id"
[panel]
state = "emp{{wave}}"
[covariates]
fixed = {list(fixed)}
[spells]
first_spell = "fresh"
[models.exit]
kind = "discrete"
formula = "{formula}"
variance = "{variance}"
{more}
"""


if __name__ == "__main__":
    total, replicates, extra, *_ = [*map(int, sys.argv[2:]), 0, 0]
    with Path(sys.argv[1]).open("wb") as file:
        for first in range(1, total + 1, 100_000):
            rows = batch(first, min(100_000, total + 1 - first), replicates, extra)
            rows.write_csv(file, include_header=first == 1)
