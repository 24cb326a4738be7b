"""The distinct event times of each stratum, numbered in one sequence, so that a row is at risk over a range of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sojourn.models.core.arrays import Floats, Ints


@dataclass(frozen=True)
class EventTimes:
    """Sorted by stratum, then time. `ties` counts the events at each."""

    stratum: Ints
    time: Floats
    ties: Ints
    # The times of the pooled strata, and (stratum, pooled time) as one number unless only stratum 0 has any.
    _pooled: Floats
    _keys: Ints | None

    @classmethod
    def of(cls, stratum: Ints, stop: Floats, counts: Ints) -> Self:
        """From the events' strata and times, in any order, with the number of events at each."""
        values, position = np.unique(stop, return_inverse=True)
        if not stratum.any():
            # In continuous time these are nearly as long as the sample, so no copy is kept.
            nought = np.broadcast_to(np.int32(0), len(values))
            return cls(nought, values, np.bincount(position, counts).astype(np.int64), values, None)
        size = len(values) + 1
        keys, index = np.unique(stratum.astype(np.int64) * size + position, return_inverse=True)
        ties = np.bincount(index, counts).astype(np.int64)
        return cls((keys // size).astype(np.int32), values[keys % size], ties, values, keys)

    def __len__(self) -> int:
        return len(self.time)

    def passed(self, stratum: Ints, time: Floats) -> Ints:
        """The number of the first event time after `time` in each row's stratum."""
        pooled = _search(self._pooled, time, right=True)
        if self._keys is None:
            return np.where(stratum == 0, pooled, np.int32(len(self)))
        return _search(self._keys, stratum.astype(np.int64) * (len(self._pooled) + 1) + pooled, right=False)


def _search(known: Floats | Ints, wanted: Floats | Ints, right: bool) -> Ints:
    if len(known) < 1 << 14:
        return np.searchsorted(known, wanted, "right" if right else "left").astype(np.int32)
    # Past the processor's cache, searching in order repays the sort.
    order, found = np.argsort(wanted), np.empty(len(wanted), dtype=np.int32)
    found[order] = np.searchsorted(known, wanted[order], "right" if right else "left")
    return found
