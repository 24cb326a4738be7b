"""Tuma and Hannan's (1979) study of estimators of a constant rate. The true rate is 1 a year."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats
from sojourn.models.kinds.rates.estimators import ESTIMATORS, Histories, poisson_interval, rate
from sojourn.models.simulation.montecarlo.study import Simulation, mc_error, shared_columns
from sojourn.schemas.tables.montecarlo import RATES

_PAPER_DRAWS = 200
_CENSORED = (0, 0.2, 0.5, 0.8, 0.9)
# The paper's means and variances. Table 1 is by sample size, for each share censored.
_TABLE_1 = {
    25: ((1.055, 0.058), (1.059, 0.091), (1.034, 0.110), (1.018, 0.206), (1.019, 0.426)),
    50: ((1.015, 0.023), (1.017, 0.043), (0.998, 0.057), (0.991, 0.094), (0.974, 0.168)),
    100: ((1.006, 0.012), (1.006, 0.023), (0.997, 0.030), (0.996, 0.055), (0.990, 0.103)),
    250: ((1.005, 0.004), (1.004, 0.010), (0.999, 0.012), (1.006, 0.028), (1.010, 0.049)),
    500: ((1.001, 0.002), (0.999, 0.004), (0.995, 0.006), (1.000, 0.013), (0.996, 0.023)),
}
# Table 2 is by the year observed and the estimator, for each sample size.
_SIZES = (25, 50, 100)
_TABLE_2 = {
    (1, "all_event"): ((1.005, 0.035), (1.005, 0.021), (0.999, 0.010)),
    (1, "last_spell"): ((1.047, 0.060), (1.040, 0.041), (1.017, 0.017)),
    (1, "doubled"): ((1.239, 0.025), (1.236, 0.016), (1.229, 0.007)),
    (5, "all_event"): ((0.982, 0.042), (0.975, 0.018), (0.988, 0.009)),
    (5, "last_spell_far"): ((1.112, 0.003), (1.110, 0.001), (1.112, 0.001)),
}
_KEY = ("paper_table", "design", "estimator", "n_persons")


def draw(design: tuple[int, int], rng: np.random.Generator, draws: int) -> pl.DataFrame:
    """`design` is the paper's table and the sample size. As there, the rows for one size share their samples."""
    table, size = design
    return pl.concat((_first_events if table == 1 else _repeated_events)(rng, draws, size))


def _first_events(rng: np.random.Generator, draws: int, size: int) -> Iterator[pl.DataFrame]:
    time = rng.exponential(size=(draws, size))
    for share in _CENSORED:
        end = -np.log(share) if share else np.inf
        yield _estimates((1, _censoring(share), "first_event", size), Histories(np.minimum(time, end), time <= end))


def _repeated_events(rng: np.random.Generator, draws: int, size: int) -> Iterator[pl.DataFrame]:
    stop: Floats = np.zeros((draws, size, 1))
    while stop[..., -1].min() <= 5:
        stop = np.concatenate([stop, stop[..., -1:] + rng.exponential(size=(draws, size, 8)).cumsum(axis=2)], axis=2)
    start, stop = stop[..., :-1].reshape(draws, -1), stop[..., 1:].reshape(draws, -1)
    for year, name in _TABLE_2:
        # The last spell is recalled to its start; everything else is seen for one year.
        opens = 0 if name == "last_spell_far" else year - 1
        time = np.minimum(stop, year) - np.maximum(start, opens)
        spells = Histories(time.clip(min=0), stop <= year, last=stop > year, after_event=start > opens)
        yield _estimates((2, f"year {year}", name, size), spells, (time > 0).astype(float))


def _estimates(key: tuple[int, str, str, int], spells: Histories, weight: Floats | float = 1.0) -> pl.DataFrame:
    count, exposure = ESTIMATORS[key[2]].totals(spells, weight)
    low, high = poisson_interval(count, exposure)
    rows = pl.DataFrame({"estimate": rate(count, exposure), "conf_low": low, "conf_high": high}).fill_nan(None)
    return rows.with_columns(pl.lit(value).alias(name) for name, value in zip(_KEY, key, strict=True))


def _censoring(share: float) -> str:
    return f"{share:.0%} censored"


def _paper() -> pl.DataFrame:
    rows = [
        (1, _censoring(share), "first_event", size, *figures)
        for size, row in _TABLE_1.items()
        for share, figures in zip(_CENSORED, row, strict=True)
    ]
    rows += [
        (2, f"year {year}", name, size, *figures)
        for (year, name), row in _TABLE_2.items()
        for size, figures in zip(_SIZES, row, strict=True)
    ]
    return pl.DataFrame(rows, [*_KEY, "paper_mean", "paper_variance"], orient="row")


def summarise(draws: pl.DataFrame) -> pl.DataFrame:
    estimate = pl.col("estimate")
    found = draws.group_by(_KEY).agg(
        mean=estimate.mean(),
        mean_mc_error=mc_error(estimate),
        variance=estimate.var(),
        variance_mc_error=mc_error((estimate - estimate.mean()) ** 2),
        **shared_columns(1.0),
    )
    paper = _paper()
    rows = paper.join(found.cast({name: paper.schema[name] for name in _KEY}), _KEY, maintain_order="left")

    def distance(name: str) -> pl.Expr:
        # If the two studies agree, the paper's error is ours at 200 draws. It rounds to three decimals.
        square = pl.col(f"{name}_mc_error") ** 2 * (1 + pl.col("n_draws") / _PAPER_DRAWS) + 0.001**2 / 12
        return (pl.col(f"paper_{name}") - pl.col(name)) / square.sqrt()

    return rows.with_columns(mean_z=distance("mean"), variance_z=distance("variance"))


SIMULATION = Simulation(
    "rates",
    RATES,
    [*((1, size) for size in _TABLE_1), *((2, size) for size in _SIZES)],
    draw,
    summarise,
    default_draws=10_000,
    draws_per_chunk=1000,
)
