"""Sums over ranges of event times, in both directions: rows into risk sets, and hazards into rows.

A ledger has accounts. `entries` posts each row to a few of them, `spread` turns the accounts' totals into a total for
each event time, and `gather` is the transpose of `spread`. Both may overwrite a table that they are given.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sojourn.models.core.arrays import Floats, Ints

# Event times that are worked on at once.
CHUNK = 1 << 16


class RangeLedger(Protocol):
    @property
    def accounts(self) -> int: ...

    def entries(self, first: Ints, after: Ints) -> tuple[Ints, Ints, Floats]:
        """The account, the row and the sign of each entry, for rows at risk at times first <= k < after."""
        ...

    def spread(self, totals: Floats) -> Floats: ...

    def gather(self, by_time: Floats) -> Floats: ...


@dataclass(frozen=True)
class Running:
    """A running total from the last time back: add a row at its exit, subtract it at its entry. One linear pass."""

    times: int

    @property
    def accounts(self) -> int:
        return self.times

    def entries(self, first: Ints, after: Ints) -> tuple[Ints, Ints, Floats]:
        at_risk = first < after
        exits, entries = np.flatnonzero(at_risk), np.flatnonzero(at_risk & (first > 0))
        signs = np.repeat([1.0, -1.0], [len(exits), len(entries)])
        return np.concatenate([after[exits], first[entries]]) - 1, np.concatenate([exits, entries]), signs

    def spread(self, totals: Floats) -> Floats:
        return _summed(totals[::-1])[::-1]

    def gather(self, by_time: Floats) -> Floats:
        return _summed(by_time)


def _summed(values: Floats) -> Floats:
    """Running sums. A table is overwritten with them, since in continuous time it is nearly as long as the sample."""
    if values.ndim == 1:
        return np.cumsum(values)
    for start in range(0, len(values), CHUNK):
        part = values[max(start - 1, 0) : start + CHUNK]
        part[:] = np.cumsum(part, axis=0)
    return values


@dataclass(frozen=True)
class Tree:
    """A segment tree, which never subtracts: for when a running total would lose a small risk set beside a huge one.

    Account j covers the accounts 2j and 2j + 1, and the event times are the leaves.
    """

    times: int

    @property
    def accounts(self) -> int:
        return 2 << (self.times - 1).bit_length()

    def entries(self, first: Ints, after: Ints) -> tuple[Ints, Ints, Floats]:
        row = np.flatnonzero(first < after)
        left, right = first[row] + self.accounts // 2, after[row] + self.accounts // 2
        accounts, rows = [left[:0]], [row[:0]]
        while len(row):
            for edge, account in ((left % 2 == 1, left), (right % 2 == 1, right - 1)):
                accounts.append(account[edge])
                rows.append(row[edge])
            left, right = (left + 1) // 2, right // 2
            going = left < right
            row, left, right = row[going], left[going], right[going]
        return np.concatenate(accounts), np.concatenate(rows), np.ones(sum(map(len, rows)))

    def spread(self, totals: Floats) -> Floats:
        level = totals[1:2]
        while (width := 2 * len(level)) < self.accounts:
            level = totals[width : 2 * width] + np.repeat(level, 2, axis=0)
        return level[: self.times]

    def gather(self, by_time: Floats) -> Floats:
        width = self.accounts // 2
        totals = np.zeros((self.accounts, *by_time.shape[1:]))
        totals[width : width + self.times] = by_time
        while width > 1:
            totals[width // 2 : width] = totals[width : 2 * width : 2] + totals[width + 1 : 2 * width : 2]
            width //= 2
        return totals
