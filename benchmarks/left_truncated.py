"""The left-truncated fit against the plain Weibull fit to the same simulated spells.

    python benchmarks/left_truncated.py [--people 50000] [--repeats 3]

Exits with status 1 if a fit takes more than 10 times as long as the plain one.
"""

import argparse
import time
from typing import Any

import numpy as np
import polars as pl

from sojourn.models import fit
from sojourn.models.simulation.montecarlo.renewal import renewal_spells

COVARIATES, LIMIT = 10, 10
FORMULA = " + ".join(f"x{j}" for j in range(1, COVARIATES + 1))


def simulate(people: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(people, COVARIATES))
    return renewal_spells(rng, x, 2.5 + x @ np.linspace(-0.2, 0.2, COVARIATES), 1.5, "stationary", window=24)


def in_whole_months(spells: pl.DataFrame) -> pl.DataFrame:
    ended, time_seen = pl.col("event") == 1, pl.col("duration")
    return spells.with_columns(lower=time_seen.floor(), upper=pl.when(ended).then(time_seen.floor() + 1))


def seconds(spells: pl.DataFrame, repeats: int, **keys: Any) -> float:
    """The best of several whole fits: rows, formula, estimates, cluster variance and every stored table."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        fit(spells, distribution="weibull", formula=FORMULA, **keys)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=50_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    spells = in_whole_months(simulate(options.people))
    print(f"{options.people:,} simulated people, {spells.height:,} spells, {COVARIATES} covariates\n")
    print("| time | elapsed | plain Weibull, s | left-truncated, s | ratio |\n|---|---|--:|--:|--:|")
    worst = 0.0
    for clock in ("exact", "grouped"):
        plain = seconds(spells, options.repeats, kind="parametric", left_censored="keep", time=clock)
        for law in ("stationary", "same"):
            own = seconds(spells, options.repeats, kind="left_truncated", elapsed=law, time=clock)
            worst = max(worst, own / plain)
            print(f"| {clock} | {law} | {plain:.2f} | {own:.2f} | {own / plain:.1f} |")
    raise SystemExit(worst > LIMIT)


if __name__ == "__main__":
    main()
