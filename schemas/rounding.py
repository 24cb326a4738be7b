"""When two times are one time: 0.1 + 0.2 and 0.3, or two stays of a day in decimal years."""

import numpy as np
from numpy.typing import NDArray


def tolerance(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """That of R's survival (aeqSurv), but never more than a millionth of a unit, or a 100,000th of the time itself."""
    size = np.abs(times)
    return np.minimum(np.clip(1.5e-8 * size, 1.5e-8, 1e-6), 1e-5 * size)
