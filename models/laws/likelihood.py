"""One likelihood for exact, grouped, censored and late-entering times (after Tuma and Hannan 1979, equation 15)."""

import numpy as np

from sojourn.models.core.arrays import Flags, Floats, Ints
from sojourn.models.laws.law import Law, Sloped

# Past this cumulative hazard a bracket's event is certain, to the last digit.
_CERTAIN = 700.0


def log_likelihood(law: Law, entry: Floats, lower: Floats, upper: Floats, eta: Floats, extra: Floats) -> Sloped:
    """Each row's log P(lower < T <= upper | T > entry), with its derivatives in `eta` and `extra`.

    Equal ends are an exact time, which gives a density. An `upper` that is NaN or infinite is censoring at `lower`.
    The row survives from entry to lower and then has its event, so no two small probabilities are ever subtracted.
    """
    value, slopes = np.zeros(len(eta)), np.zeros((1 + len(extra), len(eta)))
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        if (rows := _rows(lower > entry)) is not None:
            survived = law.cumulative_hazard(entry[rows], lower[rows], eta[rows], extra)
            value[rows], slopes[:, rows] = -survived.value, -survived.slopes
        if (rows := _rows(upper == lower)) is not None:
            exact = law.log_hazard(lower[rows], eta[rows], extra)
            value[rows] += exact.value
            slopes[:, rows] += exact.slopes
        if (rows := _rows((upper > lower) & (upper < np.inf))) is not None:
            grouped = log_event(law.cumulative_hazard(lower[rows], upper[rows], eta[rows], extra))
            value[rows] += grouped.value
            slopes[:, rows] += grouped.slopes
    return Sloped(value, slopes)


def log_event(hazard: Sloped) -> Sloped:
    """log(1 - exp(-H)): the log-probability of an event within a bracket whose cumulative hazard is H."""
    total = np.minimum(hazard.value, _CERTAIN)
    return Sloped(np.log(-np.expm1(-total)), np.where(total >= _CERTAIN, 0, hazard.slopes) / np.expm1(total))


def _rows(chosen: Flags) -> Ints | slice | None:
    if not chosen.any():
        return None
    return slice(None) if chosen.all() else np.flatnonzero(chosen)
