"""Simulated panels that open in the middle of each person's spell."""

from typing import Literal

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats
from sojourn.models.laws.log_time import BASELINES, LogTime

# "recent" is a steady inflow that began only one scale of time before the first interview: neither of the other two.
TrueLaw = Literal["stationary", "same", "recent"]


def renewal_spells(
    rng: np.random.Generator,
    x: Floats,
    eta: Floats,
    shape: float,
    law: TrueLaw,
    window: float,
    distribution: str = "weibull",
) -> pl.DataFrame:
    """Back-to-back spells of people with covariates `x` and log scales `eta`, as seen through a window.

    The first is left-censored. Its true `elapsed` time is a column, for tests to check against or to reveal.
    """
    baseline, scale, person = BASELINES[distribution], np.exp(eta), np.arange(len(eta))
    elapsed = _elapsed(rng, baseline, shape, law, len(eta))
    spent, clock = elapsed, np.zeros(len(eta))
    parts: list[pl.DataFrame] = []
    while len(person):
        with np.errstate(divide="ignore"):
            hazard = baseline.cumulative(shape * np.log(spent))[0] + rng.exponential(size=len(person))
        length = (np.exp(baseline.inverse(hazard) / shape) - spent) * scale[person]
        event = clock + length < window
        spells = {"person_no": person + 1, "duration": np.minimum(length, window - clock), "event": event.astype(int)}
        first = not parts
        parts.append(
            pl.DataFrame(spells | {"elapsed": spent * scale[person]}).with_columns(
                spell=len(parts) + 1, left_censored=int(first)
            )
        )
        person, clock, spent = person[event], (clock + length)[event], np.zeros(event.sum())
    frame = pl.concat(parts).sort("person_no", "spell")
    columns = x.reshape(len(eta), -1)[frame["person_no"].to_numpy() - 1].T
    return frame.with_columns(**{"x" if x.ndim == 1 else f"x{j}": column for j, column in enumerate(columns, 1)})


def _elapsed(rng: np.random.Generator, baseline: LogTime, shape: float, law: TrueLaw, size: int) -> Floats:
    """At scale 1. A steady inflow gives a density proportional to S, which is inverted on a fine grid of log time."""
    if law == "same":
        return np.exp(baseline.inverse(rng.exponential(size=size)) / shape)
    end = 0.0 if law == "recent" else float(baseline.inverse(np.array(40.0))) / shape
    log_time = np.linspace(-20, end, 20_001)
    density = np.exp(log_time - baseline.cumulative(shape * log_time)[0])
    cumulative = np.cumsum(density) - density / 2
    return np.asarray(np.exp(np.interp(rng.uniform(size=size) * cumulative[-1], cumulative, log_time)))
