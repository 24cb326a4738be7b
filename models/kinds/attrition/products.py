"""The inverse products of all kept periods: their cap, and their spread."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Self

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats, tally
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.result import Result, curve
from sojourn.models.core.retention import Chances, inverse_products
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms

_PERCENTILES = (5, 25, 50, 75, 95, 100)
# Percentiles are read from classes of this width on the log scale.
_CLASS = 1e-3
# The share of the periods that unequal weights may leave in effect before the model warns.
_LEAST_EFFECTIVE = 0.5


@dataclass(frozen=True)
class KeptSteps:
    """A shard's steps that end in an observed wave and have a weight."""

    person: Ints
    wave: Ints
    x: Matrix
    # How many people each stands for.
    count: Floats

    @classmethod
    def of(cls, terms: Terms, known: Ints, frame: pl.DataFrame) -> Self:
        frame = frame.filter(frame["wave"].to_numpy() < known[frame["_person"].to_numpy()])
        return cls(frame["_person"].to_numpy(), frame["wave"].to_numpy(), terms.matrix(frame), floats(frame, "_w"))

    def products(self, theta: Floats) -> Floats:
        return inverse_products(self.person, self.x.dot(theta))


def quantile(steps: Shards[KeptSteps], theta: Floats, share: float | None) -> float:
    """Interpolated as R's default is, from only the values above it. Infinite without a `share`."""
    if share is None or not (total := steps.sum(lambda shard: shard.count.sum())):
        return np.inf
    above = (total - 1) * (1 - share)

    def largest(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
        distinct, group = np.unique(-values, return_inverse=True)
        sums = tally(group, counts, len(distinct))
        enough = np.searchsorted(np.cumsum(sums), above + 2) + 1
        return -distinct[:enough], sums[:enough]

    tails = steps.map(lambda shard: largest(shard.products(theta), shard.count))
    values, counts = reduce(lambda one, other: largest(*map(np.append, one, other)), tails)
    high, low = values[np.searchsorted(np.cumsum(counts), [np.floor(above), np.ceil(above)], side="right")]
    return float(high + (low - high) * (above % 1))


def describe(result: Result, steps: Shards[KeptSteps], chances: Chances) -> None:
    """Adds the weights' percentiles at each wave, and what their spread costs."""
    parts = list(steps.map(partial(_classes, chances)))
    classes = pl.concat(part for part, _ in parts).group_by("wave", "class").agg(pl.sum("n"), pl.max("largest"))
    if classes.is_empty():
        return
    classes = classes.sort("wave", "class").with_columns(below=(pl.col("n").cum_sum() / pl.sum("n")).over("wave"))
    for percent in _PERCENTILES:
        found = classes.filter(pl.col("below") >= percent / 100 - 1e-12).group_by("wave", maintain_order=True).first()
        result.curves.append(curve(f"{percent}%", "weight", found["wave"].to_numpy(), found["largest"].to_numpy()))
    count, total, squares, capped = np.sum([sums for _, sums in parts], axis=0)
    effective, largest = total**2 / squares / count, classes["largest"].to_numpy().max()
    result.statistics |= {"mean_weight": total / count, "largest_weight": largest, "effective_share": effective}
    if np.isfinite(chances.cap):
        result.statistics |= {"cap": chances.cap, "n_capped": capped}
    if effective < _LEAST_EFFECTIVE:
        result.warnings.append(
            f"The attrition weights reach {largest:,.0f}, and leave the periods worth {effective:.0%} of their number: "
            "a few people stand for many. [design] attrition_cap trades some bias for steadier estimates."
        )


def _classes(chances: Chances, steps: KeptSteps) -> tuple[pl.DataFrame, Floats]:
    products = steps.products(chances.theta)
    weight, count = np.minimum(products, chances.cap), steps.count
    rows = pl.DataFrame({"wave": steps.wave, "class": np.log(weight) // _CLASS, "n": count, "largest": weight})
    # Products that are equal but for rounding are not capped.
    sums = [count.sum(), count @ weight, count @ weight**2, count @ (products > chances.cap * (1 + 1e-9))]
    return rows.group_by("wave", "class").agg(pl.sum("n"), pl.max("largest")), np.array(sums)
