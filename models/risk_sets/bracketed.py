"""A model's rows as cells of like brackets, and the variances of what is estimated from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Flags, Floats, Ints, floats, run_starts
from sojourn.models.core.competing import survived
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Scores, chosen, linearised, replicated
from sojourn.models.risk_sets.npmle import Brackets, Npmle, covering, maximise
from sojourn.models.risk_sets.product_limit import quotient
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


@dataclass(frozen=True)
class Censoring:
    """Cells as the likelihood of one event reads them. Another exit survives its whole bracket, in part."""

    entry: Floats
    lower: Floats
    # Infinite if there is no event.
    upper: Floats
    brackets: Brackets
    # Cells by rows.
    shares: sparse.csr_array

    @classmethod
    def of(cls, cells: pl.DataFrame, unit: int | None = None, *, any_exit: bool = False) -> Self:
        """Time is discrete if it has a `unit`."""
        entry, lower, upper = (floats(cells, name) for name in ("entry", "lower", "upper"))
        brackets, other = Brackets.of(entry, lower, upper), np.isfinite(upper) & (cells["event"].to_numpy() == 0)
        whole = sparse.eye_array(cells.height, format="csr")
        if any_exit or not other.any():
            return cls(entry, lower, upper, brackets, sparse.csr_array(whole))
        total, share = _within(maximise(brackets, floats(cells, "_w")), other)
        part = np.zeros(cells.height)
        part[other] = survived(total, share, (upper - lower)[other] / unit if unit else None)
        shares = sparse.hstack([sparse.diags_array(1 - part), sparse.diags_array(part).tocsr()[:, other]])
        ends = (
            np.append(entry, entry[other]),
            np.append(lower, upper[other]),
            np.append(np.where(other, np.inf, upper), np.full(other.sum(), np.inf)),
        )
        return cls(*ends, Brackets.of(*ends), sparse.csr_array(shares))

    def fit(self, weight: Floats) -> Npmle:
        """With the cells' weights."""
        return maximise(self.brackets, weight @ self.shares)


def _within(exits: Npmle, other: Flags) -> tuple[Floats, Floats]:
    """In each other exit's bracket: the cumulative hazard of any exit, and the event's share of the exits."""
    low, high, steps = exits.brackets.low, exits.brackets.high, exits.certain_steps
    cumulative = np.append(0, np.cumsum(steps))
    total = cumulative[high] - cumulative[low]
    density = quotient(exits.weight, total)
    share = quotient(covering(low, high, density * ~other, len(steps)), covering(low, high, density, len(steps)))
    own = np.append(0, np.cumsum(share * steps))
    return total[other], quotient(own[high] - own[low], total)[other]


def _members(table: pl.DataFrame, frame: pl.DataFrame) -> tuple[Ints, sparse.csr_array]:
    person, cell = frame["person_no"].to_numpy(), frame.join(table, _KEYS, maintain_order="left")["cell"].to_numpy()
    starts = run_starts(person)
    layout = floats(frame, "_w").copy(), cell.astype(np.int32), np.append(starts, len(person))
    return person[starts], sparse.csr_array(layout, (len(starts), table.height))
