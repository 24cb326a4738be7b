"""A model's spells, laid on the times of its life tables."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.risk_sets.product_limit import ProductLimit, RiskCounts, Spans, before
from sojourn.models.risk_sets.strata import Strata, cells
from sojourn.schemas.limits import MAX_PERIODS_PER_SPELL
from sojourn.schemas.outline import Outline

KEYS = ("_stratum", "entry", "duration", "event", "exit")


def spans(frame: pl.DataFrame, times: Floats) -> Spans:
    event, exits = (frame[name].to_numpy() == 1 for name in ("event", "exit"))
    return Spans.on(times, floats(frame, "entry"), floats(frame, "duration"), event, exits, floats(frame, "_w"))


@dataclass(frozen=True)
class LifeTables:
    strata: Strata
    # The columns in KEYS with `_w`: for each spell with its `person_no`, and summed over like spells.
    rows: Shards[pl.DataFrame]
    cells: pl.DataFrame
    # The width of a period; None on uneven or fractional times, where only exit times are listed.
    step: int | None
    # By stratum: the estimates, and the start of the interval that ends at each of its times.
    fits: list[ProductLimit]
    starts: list[Floats]

    @classmethod
    def of(cls, sample: Sample, strata: Strata, spells: Shards[pl.DataFrame]) -> Self:
        times = pl.col("entry", "duration").cast(pl.Float64)
        rows = spells.view(lambda frame: frame.select("person_no", *KEYS, "_w").with_columns(times))
        counted = cells(rows, KEYS)
        seen = np.union1d(floats(counted, "entry"), floats(counted, "duration"))
        step = _step(seen, sample.outline)
        grouped = sample.outline.is_panel or sample.outline.bracketed
        fits, starts = [], []
        for part in strata.split(counted):
            listed = _listed(part, step)
            fits.append(ProductLimit.of(listed, spans(part, listed)))
            # An exact time has no interval to interpolate over.
            earlier = before(listed, floats(part, "entry").min()) if grouped else listed
            starts.append(earlier if step is None else np.maximum(listed - step, 0))
        return cls(strata, rows, counted, step, fits, starts)

    def refits(self) -> "Refits":
        def lay(frame: pl.DataFrame) -> list[tuple[Ints, Spans]]:
            parts = zip(self.strata.split(frame), self.fits, strict=True)
            return [(part["person_no"].to_numpy(), spans(part, fit.times)) for part, fit in parts]

        return Refits(self.rows.keep(lay), [fit.times for fit in self.fits])


@dataclass(frozen=True)
class Refits:
    """Each stratum's estimates when the weights are multiplied by a number for each person_no."""

    pieces: Shards[list[tuple[Ints, Spans]]]
    times: list[Floats]

    def __call__(self, multiplier: Floats) -> list[ProductLimit]:
        def count(piece: list[tuple[Ints, Spans]]) -> tuple[RiskCounts, ...]:
            return tuple(
                RiskCounts.of(part.weighted(part.weight * multiplier[person]), len(times))
                for (person, part), times in zip(piece, self.times, strict=True)
            )

        return list(map(ProductLimit, self.times, self.pieces.sum(count)))


def _step(times: Floats, outline: Outline) -> int | None:
    steps = set(np.diff(outline.calendar).tolist()) if outline.is_panel else set()
    step = int(min(steps, default=1))
    even = len(steps) <= 1 and not ((times - times[0]) % step).any() and not times[0] % 1
    return step if even and times[-1] - times[0] <= step * MAX_PERIODS_PER_SPELL else None


def _listed(part: pl.DataFrame, step: int | None) -> Floats:
    """Every period with someone at risk, or else every exit time."""
    entry, duration = np.sort(floats(part, "entry")), np.sort(floats(part, "duration"))
    if step is None:
        return np.unique(duration)
    ends = np.arange(entry[0] + step, duration[-1] + 1, step)
    return np.union1d(ends[np.searchsorted(entry, ends) > np.searchsorted(duration, ends)], duration)
