"""The keys that ask a model of moves between states for a life table."""

import math
from collections.abc import Iterable
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from sojourn.models.core.formula import parse
from sojourn.models.core.profiles import check_profile
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec, WithFormula
from sojourn.schemas.errors import StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.section import OneOrMore, State


class WithStates(WithFormula):
    absorbing: OneOrMore[State] = Field(default_factory=list)
    """States that cannot be left, beside those of `[spells] absorbing`."""

    keeps_left_censored: ClassVar[bool] = True

    @model_validator(mode="after")
    def _without_state(self) -> Self:
        if "state" in parse(self.formula).variables:
            raise ValueError("the formula cannot use `state`: each transition has its own terms already")
        return self

    def check(self, outline: Outline) -> None:
        _require_states("absorbing", self.absorbing, outline)


class WithSpan(WithStates):
    clock: str | None = None
    """The life table's clock: a varying covariate in the unit of the waves, or `"wave"`."""
    span: list[Annotated[float, Field(allow_inf_nan=False)]] | None = Field(None, min_length=2, max_length=2)
    """The clock at the life table's beginning and end, a whole number of steps apart."""
    start: dict[str, Annotated[float, Field(ge=0, le=1)]] | None = None
    """The mixture of states at its beginning, such as `{ work = 0.8, out = 0.2 }`. Left out, it is the weighted shares
    in the span's first step."""

    @model_validator(mode="after")
    def _span_complete(self) -> Self:
        variables = parse(self.formula).variables
        if (self.clock is None) != (self.span is None):
            raise ValueError('`clock` and `span` go together, as in clock = "age" and span = [50, 70]')
        if self.span and self.span[0] >= self.span[1]:
            raise ValueError("`span` gives the clock at the life table's beginning, and then at its end")
        if self.start is not None and self.span is None:
            raise ValueError("`start` needs `clock` and `span`")
        if self.start is not None and not math.isclose(total := sum(self.start.values()), 1, abs_tol=1e-6):
            raise ValueError(f"the shares in `start` add up to {total:g}, not 1")
        for name, values in self.profiles.items():
            check_profile(name, values, variables, [self.clock] if self.clock else ())
        return self

    def clock_columns(self) -> list[str]:
        """A row needs the clock only if the formula uses it, so that asking for a life table changes no estimate."""
        return [self.clock] if self.clock else []

    def restrictions(self, smaller: Spec) -> list[str] | None:
        return [] if self.same_apart_from(smaller, "clock", "span", "start") else None

    def check(self, outline: Outline) -> None:
        super().check(outline)
        _require_states("start", self.start or (), outline)
        if self.clock in outline.fixed:
            raise StudyError(
                f"clock: {self.clock!r} is a fixed covariate, so it does not move with time. "
                'Name a varying one, such as the age at each wave, or "wave".'
            )

    def cautions(self, sample: Sample, ends: Iterable[str]) -> list[str]:
        """`ends` are the states that some fitted step reaches and none starts in."""
        warnings = []
        if undeclared := sorted(set(ends) - {*sample.outline.absorbing, *self.absorbing}):
            warnings.append(f"No step starts in state {listing(undeclared)}, so it is taken as absorbing.")
        if returned := sample.left_out.get("n_left_absorbing"):
            warnings.append(f"{returned:,} steps leave an absorbing state, and are left out.")
        return warnings


def _require_states(key: str, states: Iterable[str], outline: Outline) -> None:
    for state in states:
        if state not in (known := sorted({*outline.states, *outline.destinations})):
            raise StudyError(f"{key}: {state!r} is not a state. {nearest(state, known)}")
