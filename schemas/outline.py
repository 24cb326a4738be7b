"""Facts about the derived tables that a model cannot read off its own rows."""

from itertools import pairwise
from statistics import median
from typing import Literal

from pydantic import BaseModel, ConfigDict

StudyLayout = Literal["wide", "long", "episodes", "durations", "periods", "cross_section"]
# The layouts in which a person has a row for each stretch of time, and one value of each fixed covariate.
TIMED_ROWS = ("long", "episodes", "periods")


class Outline(BaseModel):
    """The defaults describe a plain frame of exact durations."""

    model_config = ConfigDict(defer_build=True, frozen=True)

    layout: StudyLayout = "durations"
    calendar: list[int] = []
    states: list[str] = []
    destinations: list[str] = []
    absorbing: list[str] = []
    fixed: list[str] = []
    # Each varying covariate with its lag.
    varying: dict[str, int] = {}
    # The covariates whose value at a wave draws on later waves.
    looking_ahead: list[str] = []
    event_indicator: bool = False
    # `new_spell` may end a spell in its own state.
    new_spell: bool = False
    # The waves that an interview covers, and the wave at which one begins.
    seam: tuple[int, int] | None = None
    # The durations layout gave `lower` and `upper`, not a duration.
    bracketed: bool = False
    # A row of the source holds all of a person's episodes.
    roster: bool = False
    # False if the source has no whole-number times to cut into periods.
    has_periods: bool = True
    # Some spell has time not at risk between two of its periods, which its row of `spells` does not show.
    holes: bool = False
    # Some person's weight changes from one wave or row to the next.
    weights_by_wave: bool = False
    # The end of a period whose wave gives it its weight.
    weight_at: Literal["start", "end"] = "start"
    n_persons: int = 0
    n_replicates: int = 0

    @property
    def step(self) -> float:
        """The usual time from one wave to the next."""
        return float(median([later - earlier for earlier, later in pairwise(self.calendar)] or [1]))

    @property
    def is_panel(self) -> bool:
        """Whether states were seen only at waves, so that times are grouped."""
        return self.layout in ("wide", "long", "episodes")
