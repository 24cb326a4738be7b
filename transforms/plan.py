"""What a batch needs to know of the study and of the whole source. Small, so that it can be sent to a worker."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from sojourn.schemas.ingested import LEFT_OUT
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.recurrence import Recurrence
from sojourn.schemas.study.spells import Spells
from sojourn.schemas.tables.derived import Shape
from sojourn.schemas.tables.storage import Storage, storage

# (step, unit, outcome) -> how many
Tally = Counter[tuple[str, str, str]]
# pandera takes a millisecond for each check, however few the rows. So a batch checks only its frames of this size,
# and the ledger gathers the smaller ones until they reach it.
CHECKED_AT_ONCE = 200_000


@dataclass(frozen=True)
class EpisodeRules:
    # The codes of the states, from the one that wins an overlap down; and that of the state between episodes.
    priority: tuple[int, ...] | None = None
    between: int | None = None
    # Whether `from` is given, so that an episode under way then is a delayed entry.
    enters_late: bool = False
    # None if the times are numbers, and not dates.
    unit: str | None = None


@dataclass(frozen=True)
class Plan:
    outline: Outline
    shape: Shape
    spells: Spells
    recurrence: Recurrence
    # For each varying covariate, what stands in for NULL.
    fills: dict[str, float | str] = field(default_factory=dict)
    episodes: EpisodeRules = field(default_factory=EpisodeRules)
    # Durations layout: each varying covariate's waves, and whether completed times are known only to the period.
    series_waves: dict[str, list[int]] = field(default_factory=dict)
    grouped: bool = False

    @cached_property
    def tables(self) -> dict[str, Storage]:
        return storage(self.shape, by_spell=self.outline.layout == "durations")

    @property
    def calendar(self) -> pl.Series:
        return pl.Series(self.outline.calendar, dtype=pl.Int32)


@dataclass
class Piece:
    """What one batch of persons adds to each table, and to the accounts."""

    # The batch's persons: `person_no` and `person_id`.
    ids: pl.DataFrame
    # As they are stored.
    frames: dict[str, pl.DataFrame] = field(default_factory=dict)
    # Their names, which stay when the frames are sent another way.
    tables: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Counter)
    destinations: set[str] = field(default_factory=set)
    # For each kind of oddity that deserves a warning, the persons who have it.
    oddities: dict[str, list[str]] = field(default_factory=dict)
    # (step, column) -> the rows left out because they lack it
    incomplete: Counter[tuple[str, str]] = field(default_factory=Counter)
    # Further counts for the outline and the warnings: holes, weight_changes, stays and short_stays.
    found: Counter[str] = field(default_factory=Counter)

    def count(
        self,
        step: str,
        unit: str,
        rows: pl.DataFrame,
        outcomes: Mapping[str, pl.Expr],
        left_out: Mapping[str, pl.Expr] | None = None,
    ) -> None:
        """Add to the accounts the sum of each expression over the rows."""
        lines = {**outcomes, **{f"{LEFT_OUT}: {why}": value for why, value in (left_out or {}).items()}}
        sums = rows.select(value.sum().alias(outcome) for outcome, value in lines.items())
        self.tally.update({(step, unit, outcome): n for outcome, n in sums.row(0, named=True).items()})

    def note(self, oddity: str, rows: pl.DataFrame, condition: pl.Expr) -> None:
        odd = rows.select(pl.col.person_no.filter(condition)).to_series()
        self.oddities[oddity] = self.ids.filter(pl.col.person_no.is_in(odd.implode()))["person_id"].to_list()
