"""The key `by`, which fits a model to each stratum of its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np
import polars as pl
from pydantic import Field, field_validator

from sojourn.models.core.arrays import Floats, levels_of
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.spec import WithExit
from sojourn.models.core.times import periods_as_spells
from sojourn.schemas.errors import FitError, StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.section import OneOrMore, code_text


class WithStrata(WithExit):
    by: OneOrMore[str] = Field(default_factory=list)
    """Columns whose values make the strata. A varying one sorts periods, not spells."""

    splits_spells: ClassVar[bool] = True

    def spell_columns(self, outline: Outline) -> list[str]:
        """`columns`, when the rows are whole spells."""
        raise NotImplementedError

    def columns(self, outline: Outline) -> list[str]:
        return self.spell_columns(outline) if self.table(outline) == "spells" else ["spell", "t_start", "t_stop"]

    def takes_counts(self) -> bool:
        return True

    def check(self, outline: Outline) -> None:
        if self.table(outline) != "spells" and not outline.has_periods:
            raise StudyError("what changes within a spell needs periods, which only whole-number durations have.")

    def as_spells(self, sample: Sample, strata: "Strata") -> Shards[pl.DataFrame]:
        """The numbered rows. A period becomes a spell that enters at its start."""
        rows = sample.rows.view(strata.number)
        if self.table(sample.outline) == "spells":
            return rows
        return rows.view(partial(periods_as_spells, at_waves=sample.outline.layout != "periods"))

    def covariates(self) -> list[str]:
        return self.by

    @field_validator("by")
    @classmethod
    def _once_each(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))

    def outcomes(self, outline: Outline) -> dict[str, str]:
        return super().outcomes(outline) | {"exit": "A covariate needs another name."}


@dataclass(frozen=True)
class Strata:
    # A row for each stratum, in order of its values.
    levels: pl.DataFrame
    labels: list[str]

    @classmethod
    def of(cls, rows: Shards[pl.DataFrame], by: Sequence[str], most: int = 1_000) -> Self:
        if not by:
            return cls(pl.DataFrame(), ["all"])
        levels = levels_of(rows, *by)
        if levels.height > most:
            raise FitError(
                f"`by` gives {levels.height:,} strata, past the limit of {most:,}. Group the values of "
                f"{listing(by)} under [covariates]."
            )
        labels = [", ".join(map(code_text, values)) for values in levels.iter_rows()]
        if len(set(labels)) < len(labels):
            raise FitError(f"two strata of `by` would have one name, as the values of {listing(by)} hold commas.")
        return cls(levels, labels)

    def __len__(self) -> int:
        return len(self.labels)

    def number(self, frame: pl.DataFrame) -> pl.DataFrame:
        """With each row's stratum in `_stratum`."""
        if not self.levels.width:
            return frame.with_columns(_stratum=pl.lit(0, dtype=pl.UInt32))
        return frame.join(self.levels.with_row_index("_stratum"), self.levels.columns, maintain_order="left")

    def split(self, frame: pl.DataFrame) -> list[pl.DataFrame]:
        """The numbered rows of each stratum; some may have none."""
        parts = frame.partition_by("_stratum", as_dict=True) if len(self) > 1 else {(0,): frame}
        return [parts.get((number,), frame.clear()) for number in range(len(self))]

    def name(self, statistic: str, number: int) -> str:
        return f"{statistic}[{self.labels[number]}]" if self.levels.width else statistic

    def place(self, number: int) -> str:
        """The words that tie a warning to its stratum."""
        return f" in stratum {self.labels[number]}" if self.levels.width else ""


def cells(rows: Shards[pl.DataFrame], keys: Sequence[str]) -> pl.DataFrame:
    """The sum of `_w` for each distinct value of `keys`, in their order."""

    def collapse(frame: pl.DataFrame) -> pl.DataFrame:
        return frame.group_by(keys).agg(pl.col("_w").sum())

    return collapse(pl.concat(rows.map(collapse))).sort(keys)


def entry_warnings(place: str, entry: Floats, end: Floats, zeros: Floats, origin: float = 0) -> Iterator[str]:
    """What late entries do to a curve that starts at `origin`. `zeros` are the times at which all at risk leave."""
    order = np.argsort(entry, kind="stable")
    entry, reach = entry[order], np.maximum.accumulate(end[order])
    if entry[0] > origin:
        yield f"Nobody{place} is at risk before {entry[0]:g}: the estimates are for those who last that long."
    for gap in np.flatnonzero(entry[1:] > reach[:-1])[:1]:
        yield (
            f"Nobody{place} is at risk from {reach[gap]:g} to {entry[gap + 1]:g}. Later survival takes the hazard "
            "there to be 0."
        )
    for zero in zeros[(zeros <= entry[-1]) & (zeros < reach[-1])][:1]:
        yield (
            f"Survival{place} falls to 0 at {zero:g}, before later spells enter, because the risk set is small. The "
            "later hazards hold, but not survival, the median or the mean."
        )
