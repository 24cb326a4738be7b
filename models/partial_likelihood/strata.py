"""The strata of a Cox model, each with a baseline hazard of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import polars as pl

from sojourn.models.core.arrays import levels_of
from sojourn.models.core.shards import Shards
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.study.section import code_text


@dataclass(frozen=True)
class CoxStrata:
    # A row for each stratum, in order; no columns if the model has no strata.
    levels: pl.DataFrame

    @classmethod
    def of(cls, names: Sequence[str], rows: Shards[pl.DataFrame]) -> Self:
        if not names:
            return cls(pl.DataFrame())
        return cls(levels_of(rows, *names))

    def __len__(self) -> int:
        return max(self.levels.height, 1)

    def number(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Adds `_stratum`."""
        if not self.levels.width:
            return frame.with_columns(_stratum=pl.lit(0, pl.Int32))
        numbered = self.levels.with_columns(_stratum=pl.int_range(pl.len(), dtype=pl.Int32))
        return frame.join(numbered, self.levels.columns, "left", maintain_order="left")

    def texts(self) -> list[dict[str, str]]:
        rows = self.levels.iter_rows(named=True)
        return [{name: code_text(value) for name, value in row.items()} for row in rows] or [{}]

    def matching(self, name: str, values: Mapping[str, object]) -> dict[int, str]:
        """The strata that agree with a profile, and a label for each: its name, and the strata that it leaves open."""
        found = {
            number: ", ".join([name, *(text for key, text in stratum.items() if key not in values)])
            for number, stratum in enumerate(self.texts())
            if all(code_text(values[key]) == text for key, text in stratum.items() if key in values)
        }
        if not found:
            known = listing("/".join(stratum.values()) for stratum in self.texts())
            raise StudyError(f"profiles.{name}: no fitted stratum has these values. Strata: {known}.")
        return found
