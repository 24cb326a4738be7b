"""The study that Lu and Weidman left to a sequel: their estimator against the two usual shortcuts."""

from itertools import product
from typing import Any, get_args

import numpy as np
import polars as pl

from sojourn.models.frames import fit_models
from sojourn.models.simulation.montecarlo.renewal import TrueLaw, renewal_spells
from sojourn.models.simulation.montecarlo.study import Simulation, mc_error, shared_columns
from sojourn.schemas.tables.montecarlo import TRUNCATION

# A two-year panel in months, with a scale of a year at x = 0.
PEOPLE, WINDOW, INTERCEPT, EFFECT = 500, 24, 2.5, 0.5
SHAPES = (0.7, 1.5)
# Each as a study file would give it. EM would only confirm the same estimates.
_WEIBULL = {"distribution": "weibull", "formula": "x"}
MODELS: dict[str, dict[str, Any]] = {
    "stationary": {"kind": "left_truncated", "elapsed": "stationary", "em": False, **_WEIBULL},
    "same": {"kind": "left_truncated", "elapsed": "same", "em": False, **_WEIBULL},
    "dropped": {"kind": "parametric", "left_censored": "drop", **_WEIBULL},
    "new": {"kind": "parametric", "left_censored": "keep", **_WEIBULL},
}


def draw(design: tuple[TrueLaw, float], rng: np.random.Generator, draws: int) -> pl.DataFrame:
    law, shape = design
    truth = pl.DataFrame({"term": ["Intercept", "x", "log_shape"], "truth": [INTERCEPT, EFFECT, np.log(shape)]})
    rows = []
    for _ in range(draws):
        x = rng.integers(0, 2, PEOPLE).astype(float)
        spells = renewal_spells(rng, x, INTERCEPT + EFFECT * x, shape, law, WINDOW)
        for name, fitted in fit_models(spells, MODELS).items():
            found = fitted.coefficients.select("term", "estimate", "std_error", "conf_low", "conf_high")
            p_value = pl.lit(fitted.statistics.get("law_p_value"), pl.Float64)
            found = truth.join(found, "term", "left", maintain_order="left")
            rows.append(found.with_columns(estimator=pl.lit(name), law_p_value=p_value))
    return pl.concat(rows).with_columns(true_law=pl.lit(law), shape=shape)


def summarise(draws: pl.DataFrame) -> pl.DataFrame:
    error = pl.col("estimate") - pl.col("truth")
    rmse = (error**2).mean().sqrt()
    return draws.group_by(TRUNCATION.key, maintain_order=True).agg(
        pl.col("truth").first(),
        bias=error.mean(),
        bias_mc_error=mc_error(error),
        sd=error.std(),
        mean_std_error=pl.col("std_error").mean(),
        rmse=rmse,
        rmse_mc_error=mc_error(error**2) / (2 * rmse),
        law_rejected=(pl.col("law_p_value") < 0.05).mean(),
        **shared_columns(pl.col("truth")),
    )


SIMULATION = Simulation(
    "truncation",
    TRUNCATION,
    list(product(get_args(TrueLaw), SHAPES)),
    draw,
    summarise,
    default_draws=200,
    draws_per_chunk=20,
)
