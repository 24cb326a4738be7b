"""A model's rows as cells of like brackets, and the variances of what is estimated from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, floats, run_starts
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Scores, chosen, linearised, replicated
from sojourn.models.risk_sets.strata import cells

_KEYS = ["_stratum", "entry", "lower", "upper", "event"]
# Quantities whose influence values are worked out at once.
_BLOCK = 50


@dataclass(frozen=True)
class BracketCells:
    # `_KEYS` and `_w`, in order of stratum. `upper` is infinite unless there is an exit, of whatever kind.
    table: pl.DataFrame
    # For each shard: its persons, and each one's weight in each cell.
    members: Shards[tuple[Ints, sparse.csr_array]]

    @classmethod
    def of(cls, rows: Shards[pl.DataFrame]) -> Self:
        """From numbered spells."""
        entry, lower, upper = (pl.col(name).cast(pl.Float64) for name in ("entry", "lower", "upper"))
        ends = entry, pl.max_horizontal(lower, entry), upper.fill_null(np.inf)
        rows = rows.view(lambda frame: frame.select("person_no", "_stratum", "_w", "event", *ends))
        table = cells(rows, _KEYS)
        return cls(table, rows.keep(partial(_members, table.select(_KEYS).with_row_index("cell"))))

    def stratum(self, number: int) -> "BracketCells":
        own = slice(*np.searchsorted(self.table["_stratum"].to_numpy(), [number, number + 1]).tolist())
        return BracketCells(self.table[own], self.members.view(lambda part: (part[0], part[1][:, own])))

    def influence(self, scores: sparse.csr_array, pulls: Floats) -> Shards[Scores]:
        """Each person's, where a cell's is its `scores` times `pulls`."""
        return self.members.view(lambda part: Scores(part[0], part[1] @ scores @ pulls))

    def variances(
        self,
        sample: Sample,
        estimate: Floats,
        refit: Callable[[Floats], Floats],
        scores: sparse.csr_array,
        pulls: Floats,
        model: Floats,
    ) -> Floats:
        """Of each estimate, which has a column of `pulls`. `refit` takes the cells' weights."""

        def linear() -> Floats:
            blocks = (pulls[:, start : start + _BLOCK] for start in range(0, len(estimate), _BLOCK))
            return np.concatenate([linearised(sample, self.influence(scores, one), diagonal=True) for one in blocks])

        def again(multiplier: Floats) -> Floats:
            weight = self.members.sum(lambda part: multiplier[part[0]] @ part[1])
            return refit(weight) if weight.any() else np.full(len(estimate), np.nan)

        replicate = partial(replicated, sample, estimate, again, diagonal=True)
        return chosen(sample, model=lambda: model, linear=linear, replicate=replicate).clip(0)


def _members(table: pl.DataFrame, frame: pl.DataFrame) -> tuple[Ints, sparse.csr_array]:
    person, cell = frame["person_no"].to_numpy(), frame.join(table, _KEYS, maintain_order="left")["cell"].to_numpy()
    starts = run_starts(person)
    layout = floats(frame, "_w").copy(), cell.astype(np.int32), np.append(starts, len(person))
    return person[starts], sparse.csr_array(layout, (len(starts), table.height))
