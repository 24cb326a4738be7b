"""A polynomial log-rate on a clock that is far from 0, such as age, where its powers are all but collinear."""

from math import comb

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats
from sojourn.models.core.shards import Shards


def time_centre(rows: Shards[pl.DataFrame], degree: int, movable: bool) -> tuple[float, list[float]]:
    """The time about which to fit the powers, 0 if that will do, and the size of each one's coefficient."""

    def moments(origin: float, top: int) -> Floats:
        def of_shard(frame: pl.DataFrame) -> Floats:
            end = np.fmax(floats(frame, "_lower"), floats(frame, "_upper")) - origin
            return np.array([floats(frame, "_w") @ end**power for power in range(top + 1)])

        sums = rows.sum(of_shard)
        return np.asarray(sums / sums[0])

    _, mean, square = moments(0, 2)
    origin = float(mean) if movable and 0.9 * square < mean**2 < (1 - 1e-12) * square else 0.0
    return origin, (moments(origin, 2 * degree)[2::2] ** -0.5).tolist()


def expanded(origin: float, degree: int) -> tuple[Floats, Floats]:
    """From the coefficients of (t - origin) ** k to those of t ** k, and to the constant that is left over."""
    powers = range(degree + 1)
    table = np.array([[comb(k, j) * (-origin) ** max(k - j, 0) for k in powers] for j in powers])
    return table[1:, 1:], table[0, 1:]
