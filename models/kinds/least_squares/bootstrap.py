"""A seeded bootstrap over persons, or over a design's PSUs within their strata (Rao and Wu 1988)."""

from collections.abc import Iterator

import numpy as np

from sojourn.models.core.arrays import Floats, Ints, run_starts, tally
from sojourn.models.core.survey import Clusters


class Bootstrap:
    """Each draw takes n - 1 of a stratum's n units, and weights them by n / (n - 1).

    `cell` numbers the rows by their content. Persons are put in an order that depends on it alone, so that the draws
    are the same however the file is sorted or the people are numbered.
    """

    def __init__(self, person: Ints, cell: Ints, design: Clusters | None) -> None:
        starts = run_starts(person)
        group = np.zeros(len(starts), dtype=np.intp) if design is None else design.group[person[starts]]
        self._sizes = np.array([len(starts)]) if design is None else design.n_psus.astype(np.intp)
        self._offsets = np.cumsum(self._sizes) - self._sizes
        if design is None or design.persons_are_psus:
            marks = np.random.default_rng(0).integers(2**63, size=int(cell.max()) + 1, dtype=np.uint64)
            slot = self._slots(group, np.add.reduceat(marks[cell], starts))
        else:
            slot = self._slots(design.stratum_of_group, np.arange(len(design.stratum_of_group)))[group]
        self._slot = np.repeat(slot, np.diff(starts, append=len(person)))
        lonely = self._sizes == 1
        # The remedy "adjust" varies a stratum's one PSU about 0.
        self._adjusted = self._offsets[lonely & (design is not None and design.factor > 0)]
        self._lonely = self._offsets[lonely]
        # By stratum: the factor on its errors, from `fpc` and from the remedy "average".
        spread = np.ones(1) if design is None else np.sqrt(design.factor * np.where(lonely, 1, 1 - 1 / self._sizes))
        self.scale = float(spread.max()) ** 2
        self._shrink = np.repeat(spread / (spread.max() or 1), self._sizes)

    def _slots(self, stratum: Ints, key: Ints) -> Ints:
        """Each unit's place in the whole sample. Those outside the model's rows take their stratum's last places."""
        order, slot = np.lexsort((key, stratum)), np.empty(len(stratum), dtype=np.intp)
        ordered = stratum[order]
        slot[order] = self._offsets[ordered] + np.arange(len(order)) - np.searchsorted(ordered, ordered)
        return slot

    def multipliers(self, draws: int, seed: int) -> Iterator[Floats]:
        """For each draw, the factor on each row's weight."""
        generator = np.random.default_rng(seed)
        offsets, sizes = np.repeat(self._offsets, self._sizes - 1), np.repeat(self._sizes, self._sizes - 1)
        for _ in range(draws):
            factor = tally(offsets + generator.integers(sizes), sizes / (sizes - 1), int(self._sizes.sum()))
            factor[self._lonely] = 1
            factor[self._adjusted] = 2 * generator.integers(2, size=len(self._adjusted))
            yield (1 + self._shrink * (factor - 1))[self._slot]
