"""What a batch needs to know of the study and of the whole source. Small, so that it can be sent to a worker."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sojourn.schemas.outline import Outline
from sojourn.schemas.study.recurrence import Recurrence
from sojourn.schemas.study.spells import Spells
from sojourn.schemas.tables.declaration import Declaration
from sojourn.schemas.tables.derived import Shape, declare

# (step, unit, outcome) -> how many
Tally = Counter[tuple[str, str, str]]


@dataclass(frozen=True)
class Plan:
    outline: Outline
    shape: Shape
    spells: Spells
    recurrence: Recurrence
    # For each varying covariate, what stands in for NULL.
    fills: dict[str, float | str] = field(default_factory=dict)
    # The waves an interview covers, and a wave that opens one.
    seam: tuple[int, int] | None = None
    # The codes of the states, from the one that wins an overlap of episodes down.
    priority: tuple[int, ...] | None = None
    # Durations layout: each varying covariate's waves, and whether completed times are known only to the period.
    series_waves: dict[str, list[int]] = field(default_factory=dict)
    grouped: bool = False

    @cached_property
    def tables(self) -> dict[str, Declaration]:
        return declare(self.shape)


@dataclass
class Piece:
    """What one batch of persons adds to each table, and to the accounts."""

    frames: dict[str, pl.DataFrame] = field(default_factory=dict)
    # The tables whose frames pandera has passed.
    checked: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Counter)
    destinations: set[str] = field(default_factory=set)
    # For each kind of oddity that deserves a warning, the person of each occurrence.
    oddities: dict[str, list[str]] = field(default_factory=dict)

    def count(self, step: str, unit: str, outcomes: Mapping[str, int | NDArray[np.bool_]]) -> None:
        """Add to the accounts; a value is a number, or an array of flags."""
        for outcome, value in outcomes.items():
            self.tally[step, unit, outcome] += value if isinstance(value, int) else int(np.count_nonzero(value))
