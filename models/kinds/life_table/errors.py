"""Standard errors of life tables under each kind of variance."""

from typing import NamedTuple

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats
from sojourn.models.core.sample import Sample
from sojourn.models.core.variance import Scores, chosen, linearised, replicated
from sojourn.models.kinds.life_table.counting import KEYS, LifeTables, spans
from sojourn.models.kinds.life_table.influence import linearised_curves, squared_influence
from sojourn.models.risk_sets.product_limit import ProductLimit


class Errors(NamedTuple):
    hazard: Floats
    survival: Floats
    incidence: Floats | None
    mean: float


def standard_errors(sample: Sample, sets: LifeTables, horizon: float, *, incidence: bool) -> list[Errors]:
    """By stratum. `horizon` is that of the restricted mean."""
    fits, count = sets.fits, 2 + incidence

    def model() -> tuple[Floats, Floats]:
        parts = [_greenwood(*each, incidence) for each in zip(fits, sets.strata.split(sets.cells), strict=True)]
        return np.hstack(parts), np.array([fit.mean_variance(horizon) for fit in fits])

    curves, means = chosen(
        sample,
        model=model,
        linear=lambda: _linearised(sample, sets, horizon, incidence),
        replicate=lambda: _replicated(sample, sets, horizon, count),
    )
    errors = []
    blocks = np.split(np.sqrt(curves.clip(0)), np.cumsum([len(fit.times) for fit in fits])[:-1], axis=1)
    for fit, block, mean in zip(fits, blocks, np.sqrt(means.clip(0)), strict=True):
        # Running sums leave rounding where the variance is 0. Greenwood's formula is 0 / 0 once all have left.
        hazard = np.where(fit.hazard * fit.without_event > 0, block[0], 0.0)
        survival = np.select([fit.survival == 1, fit.survival == 0], [0.0, np.nan], block[1])
        errors.append(Errors(hazard, survival, np.where(fit.incidence > 0, block[2], 0.0) if incidence else None, mean))
    return errors


def _greenwood(fit: ProductLimit, cells: pl.DataFrame, incidence: bool) -> Floats:
    rows = [fit.hazard_variance(), fit.survival_variance()]
    if incidence:
        # Each spell is a unit, as in R. Without delayed entry this is Greenwood's form of the Aalen-Johansen variance.
        single = spans(cells, fit.times).weighted(np.ones(cells.height))
        rows.append(squared_influence(fit, single, np.arange(cells.height), floats(cells, "_w"), incidence=True)[2])
    return np.array(rows)


def _linearised(sample: Sample, sets: LifeTables, horizon: float, incidence: bool) -> tuple[Floats, Floats]:
    strata, fits = sets.strata, sets.fits

    def squares(frame: pl.DataFrame) -> Floats:
        return np.hstack(
            [
                squared_influence(
                    fit, spans(part, fit.times), part["_unit"].to_numpy(), floats(part, "_factor"), incidence=incidence
                )
                for fit, part in zip(fits, strata.split(frame), strict=True)
            ]
        )

    def mean_error(number: int, fit: ProductLimit) -> Floats:
        slopes = fit.mean_slopes(horizon)

        def influence(frame: pl.DataFrame) -> Scores:
            part = frame.filter(pl.col("_stratum") == number)
            return Scores(part["person_no"].to_numpy(), fit.influence(spans(part, fit.times), slopes)[:, None])

        return linearised(sample, rows.view(influence), diagonal=True)

    rows = sets.rows.keep(lambda frame: frame, spill=False)
    return linearised_curves(sample, rows, KEYS, squares), np.concatenate(
        [mean_error(*each) for each in enumerate(fits)]
    )


def _replicated(sample: Sample, sets: LifeTables, horizon: float, count: int) -> tuple[Floats, Floats]:
    refits, size = sets.refits(), len(sets.fits)

    def flat(fits: list[ProductLimit]) -> Floats:
        # A replicate that empties a risk set says nothing of its hazard, and so keeps the full sample's.
        hazards = [
            np.where(fit.at_risk > 0, fit.hazard, full.hazard) for fit, full in zip(fits, sets.fits, strict=True)
        ]
        curves = [*hazards, *(fit.survival for fit in fits), *(fit.incidence for fit in fits if count > 2)]
        values = np.concatenate([*curves, [fit.restricted_mean(horizon) for fit in fits]])
        # One that empties a whole stratum leaves it with no errors.
        empty = np.array([not fit.at_risk.any() for fit in fits])
        values[np.concatenate([np.tile(np.repeat(empty, [len(fit.times) for fit in fits]), count), empty])] = np.nan
        return values

    variance = replicated(sample, flat(sets.fits), lambda multiplier: flat(refits(multiplier)), diagonal=True)
    return variance[:-size].reshape(count, -1), variance[-size:]
