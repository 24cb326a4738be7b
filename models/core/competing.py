"""How long another exit was at risk of the event, when it is known only to lie within a bracket."""

import numpy as np

from sojourn.models.core.arrays import Floats


def survived(total: Floats, share: Floats, units: Floats | None = None) -> Floats:
    """The part of its bracket that another exit counts as surviving: near one half, and less where exits come fast.

    `total` is the bracket's cumulative hazard of any exit, and `share` the event's part in it. The result is the one
    at which the event's own score has a mean of 0, when both hazards are constant within the bracket. In discrete time
    the bracket has `units`, and another exit survives the unit in which it comes.
    """
    total, share = np.clip(total, 1e-4, 50), np.clip(np.nan_to_num(share), 1e-6, 1 - 1e-3)
    own = share * total if units is None else -units * np.log1p(share * np.expm1(-total / units))
    leaves = -np.expm1(-total)
    part = (share * leaves / np.expm1(own) - np.exp(-total)) / ((1 - share) * leaves)
    return np.asarray(part.clip(0, 1) if units is None else np.where(units == 1, 1, part.clip(0, 1)))
