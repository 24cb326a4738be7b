"""A simulated cohort of teachers who leave and return, under Model G of Willett and Singer (1995, Table 2)."""

import numpy as np
import polars as pl

_PERIODS = (-2.05, -2.06, -2.08, -2.16, -2.32, -2.40, -2.79, -3.00, -3.16, -3.27, -3.70, -4.36)
_PERIOD_ERRORS = (0.05, 0.05, 0.05, 0.06, 0.07, 0.07, 0.09, 0.11, 0.14, 0.17, 0.25, 0.45)

FORMULA = "0 + C(period) + (I(state == 'out') + I(episode > 1)) * np.log10(period) - np.log10(period) + support"

# By term: the paper's name for it, its estimate and its standard error.
MODEL_G = {
    **{f"C(period)[{k + 1}]": (f"P{k + 1}", _PERIODS[k], _PERIOD_ERRORS[k]) for k in range(len(_PERIODS))},
    "I(state == 'out')": ("OUTSIDE", 0.76, 0.06),
    "I(state == 'out'):np.log10(period)": ("OUT*LPER", -3.79, 0.19),
    "I(episode > 1)": ("SECOND", 0.30, 0.08),
    "I(episode > 1):np.log10(period)": ("SEC*LPER", -0.92, 0.22),
    "support": ("SUPPORT", 0.16, 0.07),
}


def teachers(people: int, rng: np.random.Generator, waves: int = 13) -> pl.DataFrame:
    """`work{wave}` is 1 in teaching; `assign{wave}` is 1 in a support post, and NULL out of teaching.

    The shares of women and of support posts are made up. Past period 12 the hazard stays at that period's level.
    """
    effect = {name: estimate for name, estimate, _ in MODEL_G.values()}
    spell, period = np.ones(people, dtype=int), np.ones(people, dtype=int)
    support = rng.random(people) < 0.12
    columns = {"female": pl.Series(rng.random(people) < 0.75).cast(pl.Int8)}
    work, assign = {}, {}
    for wave in range(1, waves + 1):
        outside, second, log_period = spell % 2 == 0, spell > 2, np.log10(period)
        work[f"work{wave}"] = pl.Series(~outside).cast(pl.Int8)
        assign[f"assign{wave}"] = pl.Series(np.where(outside, np.nan, support), nan_to_null=True).cast(pl.Int8)
        logit = (
            np.array(_PERIODS)[np.minimum(period, len(_PERIODS)) - 1]
            + outside * (effect["OUTSIDE"] + effect["OUT*LPER"] * log_period)
            + second * (effect["SECOND"] + effect["SEC*LPER"] * log_period)
            + (support & ~outside) * effect["SUPPORT"]
        )
        event = rng.logistic(size=people) < logit
        spell, period = spell + event, np.where(event, 1, period + 1)
        support = np.where(rng.random(people) < 0.2, rng.random(people) < 0.12, support)
    return pl.DataFrame(columns | work | assign)
