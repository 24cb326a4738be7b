"""Quantities that a fit implies, such as curves and expectancies, with their standard errors.

Derivatives are taken by a complex step. Unlike a difference it is exact to rounding, also
for terms as unequal in size as a year and its square.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sojourn.models.core.arrays import Floats
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.sample import Sample
from sojourn.models.core.variance import derived

# Real or complex.
Numbers = NDArray[Any]
_STEP = 1e-40
# Parameter vectors worked out at a time.
_BATCH = 16
# A slope below this, for each unit of the linear predictor, is that of a quantity at its limit.
_AT_LIMIT = 1e-8


def implied(
    sample: Sample, estimates: Estimates, function: Callable[[Numbers], Numbers], x: Floats
) -> tuple[Floats, Floats]:
    """`function` gives a row of quantities for each row of parameters, and must be analytic.

    The parameters are copies of the formula's columns, and `x` holds the rows of the model matrix that it uses.
    """
    theta = estimates.theta

    def delta() -> tuple[Floats, Floats]:
        steps = np.array_split(1j * _STEP * np.eye(len(theta)), -(-len(theta) // _BATCH))
        with np.errstate(all="ignore"):
            gradients = np.vstack([function(theta + step).imag / _STEP for step in steps]).T
            value = function(theta[None])[0]
        return settled(estimates, value, gradients, np.resize(np.abs(x).max(axis=0), len(theta)))

    value, error = derived(sample, estimates, lambda refit, _: function(refit[None])[0], delta)
    return value, np.where(np.isnan(value), np.nan, error)


def settled(estimates: Estimates, value: Floats, gradients: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Values with their delta-method errors; NaN for those that still depend on a term with no estimate.

    `reach` is the size of each parameter's covariate.
    """
    gradients = np.where(~estimates.known & (np.abs(gradients) < _AT_LIMIT * reach), 0, gradients)
    unknown = np.where(estimates.undetermined(gradients) | estimates.diverges(gradients), np.nan, 0)
    return value + unknown, estimates.errors(gradients) + unknown
