"""The same law, fitted to the spells as they were reported: what `parametric` gives for each move."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats
from sojourn.models.core.regression import Regression
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.core.times import periods_as_spells
from sojourn.models.kinds.semi_markov.process import HiddenProcess
from sojourn.models.laws.fitting import Lifetimes
from sojourn.models.laws.rows import with_times
from sojourn.schemas.errors import FitError


def naive(sample: Sample, rows: Shards[pl.DataFrame], terms: Terms, process: HiddenProcess, waves: Floats) -> Floats:
    """The process's parameters, with NaN for those that have no estimate, as chances have none."""
    theta = np.full(len(process.names), np.nan)
    periods = rows.keep(partial(_periods, process, terms.variables, waves))
    # The periods' own weights are sums over those that are alike.
    summed = replace(sample, weighted=True)
    for columns, (origin, target) in zip(process.of_moves, process.moves, strict=True):
        own = periods.view(partial(_of_move, origin, target))
        events, exposure = np.array(list(own.map(_totals))).T
        if not events.any():
            continue
        regression = Regression(summed, terms, Lifetimes(process.law), own.only((exposure > 0).tolist()))
        try:
            maximum = regression.maximise(regression.start(np.log(events.sum() / exposure.sum())))
        except (FitError, np.linalg.LinAlgError):
            continue
        theta[columns] = regression.own(maximum).estimate
    return theta


def _periods(process: HiddenProcess, variables: list[str], waves: Floats, frame: pl.DataFrame) -> pl.DataFrame:
    """A spell's clock starts at the wave where it is first seen. Unless rates are constant, its start must be known."""
    person, report, wave = (frame[name].to_numpy() for name in ("person_no", "_report", "wave"))
    first = np.append(True, person[1:] != person[:-1])
    linked = ~first & (np.diff(np.searchsorted(waves, wave), prepend=0) == 1)
    start = np.maximum.accumulate((~linked | (report != np.roll(report, 1))) * np.arange(len(wave)))
    clock = wave - wave[start] + np.where(linked, 0, np.where(first, frame["_elapsed"].to_numpy(), np.nan))[start]
    clock = 0.0 * wave if process.distribution == "exponential" else clock
    steps = frame.select(*variables, "_report", "_w", _to=pl.col("_report").shift(-1)).with_columns(
        t_start=clock / process.unit, t_stop=(clock + np.diff(wave, append=0)) / process.unit
    )
    steps = steps.filter(np.append(linked[1:], False) & ~np.isnan(clock))
    return steps.group_by(pl.exclude("_w"), maintain_order=True).agg(pl.sum("_w")).with_columns(person_no=1)


def _of_move(origin: int, target: int, periods: pl.DataFrame) -> pl.DataFrame:
    own = periods.filter(_report=origin).with_columns(event=pl.col("_to") == target, exit=pl.col("_to") != origin)
    return with_times(periods_as_spells(own.cast({"event": pl.Int32, "exit": pl.Int32}), at_waves=True), grouped=True)


def _totals(periods: pl.DataFrame) -> tuple[float, float]:
    weight = pl.col("_w")
    found = periods.select(events=weight.dot("event"), exposure=weight.dot(pl.col("t_stop") - pl.col("t_start")))
    return found["events"][0], found["exposure"][0]
