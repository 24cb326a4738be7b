"""Miller's (1976) least squares for censored data: completed spells weighted by their residuals' Kaplan-Meier mass."""

from dataclasses import dataclass

import numpy as np
from statsmodels.regression.linear_model import WLS

from sojourn.models.core.arrays import Flags, Floats, run_starts
from sojourn.models.core.newton import independent
from sojourn.models.risk_sets.product_limit import before
from sojourn.schemas.errors import FitError

_MOST_STEPS = 60


@dataclass(frozen=True)
class MillerLine:
    beta: Floats
    # Columns that span the directions of `beta` which no completed spell informs.
    null: Floats
    # The completed spells' residuals in order, and the Kaplan-Meier survival after each.
    residuals: Floats
    survival: Floats
    # How many values the steps cycle among, if they were seen to repeat.
    cycle: int | None
    # The largest root mean square distance of their fitted values from the mean's.
    swing: float


def null_space(gram: Floats) -> tuple[Flags, Floats]:
    """The columns that earlier ones do not explain, and a direction that changes nothing for each of the others."""
    kept, basis = independent(gram)
    null = (np.eye(len(gram)) - basis @ basis.T @ gram)[:, ~kept]
    size = np.sqrt(np.diag(gram))
    # Drop what rounding leaves where a column plays no part.
    null[kept] = np.where(np.abs(null * size[:, None]) > 1e-7 * size[~kept], null, 0)[kept]
    return kept, null


def kaplan_meier(residual: Floats, event: Flags, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Each completed row's mass; and their residuals in order, with survival after each."""
    order = np.argsort(residual)
    ordered, completed = residual[order], event[order]
    starts = run_starts(np.cumsum(np.diff(ordered, prepend=-np.inf) > 1e-11))
    # A censored row is at risk at its own value.
    at_risk = np.cumsum(np.add.reduceat(weight[order], starts)[::-1])[::-1]
    survival = np.cumprod(1 - np.add.reduceat(weight[order] * completed, starts) / at_risk).clip(0)
    lengths, mass = np.diff(starts, append=len(order)), np.empty(len(order))
    mass[order] = np.repeat(before(survival, 1.0) / at_risk, lengths) * weight[order]
    return mass[event], ordered[completed], np.repeat(survival, lengths)[completed]


def miller(x: Floats, y: Floats, event: Flags, weight: Floats) -> MillerLine:
    """From least squares on the completed spells, reweight until the line repeats itself.

    The weights depend only on the residuals' order, so the steps can end in a cycle. Miller then takes its mean.
    """
    present = weight > 0
    done = present & event
    if not done.any():
        raise FitError("no spell is completed.")
    kept, null = null_space((x[done].T * weight[done]) @ x[done])
    # Where no like spell is completed the line rises without bound, and such residuals fall below all others.
    present &= (np.abs(x @ null) <= 1e-6 * np.abs(null).max(axis=0)).all(axis=1)
    x, y, event, weight = x[present][:, kept], y[present], event[present], weight[present]
    x_done, y_done, mass = x[event], y[event], weight[event]
    steps: list[Floats] = []
    while len(steps) < _MOST_STEPS:
        step = WLS(y_done, x_done, weights=mass, hasconst=True).fit(method="qr").params
        repeats = np.flatnonzero(np.abs(np.reshape(steps, (-1, len(step))) - step).max(axis=1) < 1e-9)
        if len(repeats):
            cycle = np.array(steps[repeats[-1] :])
            break
        steps.append(step)
        mass = kaplan_meier(y - x @ step, event, weight)[0]
    else:
        # Many rows make a long cycle of nearly equal values.
        cycle = np.array(steps[_MOST_STEPS // 2 :])
    beta = np.zeros(len(kept))
    beta[kept] = cycle.mean(axis=0)
    away = cycle - beta[kept]
    swing = np.sqrt(((away @ ((x.T * weight) @ x)) * away).sum(axis=1).max() / weight.sum())
    _, residuals, survival = kaplan_meier(y - x @ beta[kept], event, weight)
    return MillerLine(beta, null, residuals, survival, len(cycle) if len(repeats) else None, float(swing))
