"""Intervals for a probability that stay between 0 and 1."""

import numpy as np
from scipy import special

from sojourn.models.core.arrays import Floats
from sojourn.models.core.estimates import critical


def log_log_interval(chance: Floats, error: Floats, df: float | None) -> tuple[Floats, Floats]:
    """A 95% interval for a probability that is symmetric in log(-log) (Kalbfleisch and Prentice 1980)."""
    with np.errstate(all="ignore"):
        power = np.exp(np.where(error == 0, 0, -critical(df) * error / (chance * np.log(chance))))
        known = np.where(np.isnan(power), np.nan, 1.0)
        return known * chance**power, known * chance ** (1 / power)


def wilson_interval(share: Floats, error: Floats, size: Floats, df: float | None) -> tuple[Floats, Floats]:
    """Wilson's 95% interval, at the sample size that would give this error. A share of 0 or 1 takes `size`."""
    with np.errstate(all="ignore"):
        pull = critical(df) ** 2 * np.where((share > 0) & (share < 1), error**2 / (share * (1 - share)), 1 / size)
        centre, half = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
        return ((centre - half) / (1 + pull)).clip(0, share), ((centre + half) / (1 + pull)).clip(share, 1)


def logit_interval(chance: Floats, error: Floats, df: float | None) -> tuple[Floats, Floats]:
    """A 95% interval for a fitted probability that is symmetric in its logit."""
    with np.errstate(all="ignore"):
        margin = np.where(chance * (1 - chance) > 1e-12, critical(df) * error / (chance * (1 - chance)), 0 * error)
        low, high = (special.expit(special.logit(chance) + sign * margin) for sign in (-1, 1))
    return np.minimum(low, chance), np.maximum(high, chance)
