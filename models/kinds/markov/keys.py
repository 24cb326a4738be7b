"""The keys of a model of moves in continuous time, between states that are seen at waves."""

import re
from typing import ClassVar, Self

import polars as pl
from pydantic import Field, field_validator, model_validator

from sojourn.models.core.formula import parse
from sojourn.models.kinds.markov.chain import Chain
from sojourn.models.occupancy.keys import WithStates
from sojourn.models.occupancy.periods import in_order
from sojourn.schemas.errors import StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.section import OneOrMore


class WithTransitions(WithStates):
    transitions: OneOrMore[str] | None = Field(None, min_length=1)
    """The moves that can happen directly, such as `"well->ill"`; left out, all. A step in the data that no path
    explains is refused."""

    # `exclusions` counts them, apart from those who are seen to leave.
    keeps_absorbing: ClassVar[bool] = True

    @field_validator("transitions")
    @classmethod
    def _without_spaces(cls, given: list[str] | None) -> list[str] | None:
        return given and sorted({re.sub(r"\s*->\s*", "->", name) for name in given})

    @model_validator(mode="after")
    def _has_intercept(self) -> Self:
        if "1" not in map(str, parse(self.formula).formula):
            raise ValueError("the formula needs its intercept, which is each transition's baseline rate")
        return self

    def table(self, outline: Outline) -> str:
        return "person_wave"

    def check(self, outline: Outline) -> None:
        if not outline.is_panel or outline.event_indicator:
            raise StudyError(
                f'a {self.kind} model needs a panel of states. For durations or events, use kind = "parametric".'
            )
        super().check(outline)
        known = {f"{a}->{b}": a for a in outline.states for b in outline.states if a != b} if self.transitions else {}
        for name in self.transitions or ():
            if name not in known:
                raise StudyError(f"transitions: {name!r} does not join two states. {nearest(name, known)}")
            if known[name] in (*outline.absorbing, *self.absorbing):
                raise StudyError(f"transitions: {name!r} leaves an absorbing state.")

    def allowed(self, seen: set[str], left: set[str]) -> tuple[list[str], list[tuple[int, int]], list[str]]:
        """The states in order, the transitions among them that are allowed and start in one of `left`, and warnings."""
        states = in_order(seen)
        pairs = {
            f"{a}->{b}": (i, j) for i, a in enumerate(states) for j, b in enumerate(states) if a != b and a in left
        }
        warnings = []
        if lost := [name for name in self.transitions or () if name not in pairs]:
            warnings.append(f"No rate is fitted for {listing(lost)}: no step starts in, or reaches, one of the states.")
        return states, [pair for name, pair in pairs.items() if name in (self.transitions or pairs)], warnings


def require_paths(states: list[str], chain: Chain, steps: pl.DataFrame) -> None:
    """`steps` has a state, the next one, and how often that was seen."""
    reachable = chain.reachable
    if barred := [
        f"{a}->{b} ({n:,})" for a, b, n in sorted(steps.iter_rows()) if not reachable[states.index(a), states.index(b)]
    ]:
        raise StudyError(f"transitions: no path allows these steps in the data: {listing(barred)}. Add one.")
