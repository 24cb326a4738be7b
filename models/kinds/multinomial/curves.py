"""A profile's survival, and its hazard and cumulative incidence of each exit."""

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.implied import Numbers, implied
from sojourn.models.core.profiles import past_a_hole
from sojourn.models.core.result import curve
from sojourn.models.core.sample import Sample
from sojourn.models.logits.moves import Moves
from sojourn.models.risk_sets.intervals import log_log_interval, logit_interval


def exit_curves(
    name: str, sample: Sample, estimates: Estimates, moves: Moves, x: Floats, clock: pl.DataFrame
) -> list[pl.DataFrame]:
    """Survival and incidence run over the periods of `clock` as long as they follow without a hole."""
    period, stop, hole = floats(clock, "period"), floats(clock, "t_stop"), past_a_hole(clock)

    def quantities(theta: Numbers) -> Numbers:
        stays, hazards = moves.chances(theta, x)
        survival = np.cumprod(stays, axis=1)
        at_risk = np.concatenate([np.ones_like(stays[:, :1]), survival[:, :-1]], axis=1)
        incidences = np.cumsum(at_risk * hazards, axis=1)
        return np.concatenate([survival, hazards, incidences], axis=2).reshape(len(theta), -1)

    values, errors = (part.reshape(len(x), -1).T for part in implied(sample, estimates, quantities, x))
    values, df = values.clip(0, 1), estimates.df
    survival, error = values[0] + hole, errors[0] + hole
    curves = [curve(name, "survival", stop, survival, *log_log_interval(survival, error, df), error)]
    for first, quantity, time, lost in ((1, "hazard", period, 0), (1 + len(moves.flat), "incidence", stop, hole)):
        for at, destination in enumerate(moves.flat, first):
            chance, error = values[at] + lost, errors[at] + lost
            band = logit_interval(chance, error, df)
            curves.append(curve(f"{name}, {destination}", quantity, time, chance, *band, error))
    return curves
