"""When two times are one time: 0.1 + 0.2 and 0.3, or two stays of a day in decimal years."""

import numpy as np
from numpy.typing import NDArray

_RELATIVE, _MOST, _MOST_RELATIVE = 1.5e-8, 1e-6, 1e-5


def tolerance(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """That of R's survival (aeqSurv), but never more than a millionth of a unit, or a 100,000th of the time itself."""
    size = np.abs(times)
    return np.minimum(np.clip(_RELATIVE * size, _RELATIVE, _MOST), _MOST_RELATIVE * size)


def tolerance_sql(time: str) -> str:
    return f"least({_RELATIVE} * greatest(abs({time}), 1), {_MOST}, {_MOST_RELATIVE} * abs({time}))"


def all_whole(times: NDArray[np.float64]) -> bool:
    """Whether they are whole numbers but for rounding, as a difference of two ages with one decimal may be."""
    return bool((np.abs(times - times.round()) <= tolerance(times)).all())
