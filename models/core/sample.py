"""The rows that a model is fitted to, with a count of every row that was left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from sojourn.models.core.shards import Shards
from sojourn.models.core.survey import Survey, Variance
from sojourn.models.core.table import Readable
from sojourn.schemas.errors import FitError
from sojourn.schemas.outline import Outline


@dataclass(frozen=True)
class Origin:
    """For a kind that reads a second table: as it is, or as the rows that another Spec draws."""

    table: Callable[[str], Readable]
    draw: Callable[[Any], "Sample"]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # It leads back to the warehouse, and so stays behind when a function takes its sample to a worker.
        return object, ()


@dataclass(frozen=True)
class Sample:
    """Each frame has `person_no`, `_w` (weights with a mean of 1) and, where the table has events, `event` and `exit`.

    With `to`, `event` marks the exits to those states, and `exit` all of them. No frame is empty.

    `person_no` is what a replicate's multiplier is looked up by: under replicates by wave it numbers a person's wave,
    and only `_person` tells people apart. Where a row stands for `_n` people, `_w` and the counts include them.
    """

    rows: Shards[pl.DataFrame]
    outline: Outline
    # Only the part of the design that the variance uses.
    survey: Survey
    variance: Variance
    weighted: bool
    # What `_w` was divided by.
    mean_weight: float
    n_rows: int
    n_persons: int
    n_events: int
    # Rows left out, by reason.
    left_out: dict[str, int]
    warnings: list[str]
    # Equal for two samples with the same rows, outcomes and weights.
    fingerprint: str
    # The narrowest and the widest period of each shard, in order, if the model reads periods.
    widths: Sequence[float]
    origin: Origin

    @property
    def df(self) -> float | None:
        return self.survey.df(self.variance)

    @property
    def robust(self) -> bool:
        """Whether errors rest on the spread between people, so that the model's own exact laws do not apply."""
        return self.variance != "model"

    @property
    def weighs(self) -> bool:
        """Whether `_w` may differ from 1."""
        return self.weighted or self.survey.frequency is not None

    @property
    def width(self) -> float:
        """That of a curve's periods: the one that all have, or else a unit of time."""
        return self.widths[0] if len(self.widths) == 1 else 1

    def frame(self) -> pl.DataFrame:
        """All rows at once, for an estimator that must sort them."""
        return pl.concat(self.rows.map(lambda frame: frame))

    def require_events(self) -> None:
        if not self.n_events:
            raise FitError(f"none of the {self.n_rows:,} rows has an event.")
