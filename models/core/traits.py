"""What a kind says of itself to those who show its results. Reading it imports no estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Keys = Mapping[str, Any]
# The category, before a colon, of the note on an estimate that is known to be biased.
BIASED = "biased"


@dataclass(frozen=True)
class Beside:
    """Other estimates of a model's terms, which it stores as the statistics `<name>[<term>]`."""

    note: str
    # The heading of each name's column.
    columns: Mapping[str, str]


@dataclass(frozen=True)
class Traits:
    # The class, in the module of `kinds` that is named after the kind.
    spec: str
    # What exp(coefficient) is.
    ratio: str | None = None
    # Whether the terms that are no effects are rates.
    rates: bool = False
    # What stands before the formula's name of a term: `work:` or `work->out:`.
    prefix: Literal["destination", "move"] | None = None
    # The defaults of keys that a model's description always gives.
    defaults: Keys = field(default_factory=dict)
    # The kind whose deviance compares with this one's, if it is another.
    likelihood: str | None = None
    # Why rows were left out, by the name of their count, for reasons that only this kind has.
    left_out: Mapping[str, str] = field(default_factory=dict)
    beside: Beside | None = None
    # Whether its curves are smooth, not steps, and whether their time is other than the spell's duration.
    smooth: bool = False
    own_clock: bool = False
    # Whether it predicts each period's `hazard`, which can be drawn over the sample's.
    hazards: bool = False
    # Whether its curves are the sample's own, as a life table's are.
    empirical: bool = False
    # For a kind that stands for several models which are shown together: how they differ.
    family: str | None = None
    # The traits that a model's keys change.
    by_keys: Callable[[Keys], Keys] | None = None
