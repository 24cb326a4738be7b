"""The codes that `[panel] states` gives to a state: single ones, and ranges of numbers."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from sojourn.schemas.study.section import Code, Section, code_text


class CodeRange(Section):
    """Every number from `min` to `max`, both included."""

    min: float | None = None
    """The lowest code, if there is one."""
    max: float | None = None
    """The highest code, if there is one."""

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("a range of codes needs `min`, `max` or both")
        if self.low > self.high:
            raise ValueError("a range of codes has its `min` above its `max`")
        return self

    @property
    def low(self) -> float:
        return -math.inf if self.min is None else self.min

    @property
    def high(self) -> float:
        return math.inf if self.max is None else self.max


def _as_range(value: object) -> object:
    # Read before the union is tried, so that a fault in a range is told once.
    if isinstance(value, Mapping):
        return CodeRange.model_validate(value)
    if not isinstance(value, Code | CodeRange):
        raise ValueError(f"should be a code, or a range such as {{ min = 100, max = 999 }}, not {value!r}")
    return value


StateCode = Annotated[Code | CodeRange, BeforeValidator(_as_range)]


def refuse_shared(states: Mapping[str, Sequence[Code | CodeRange]]) -> None:
    """No code may belong to two states."""
    owners: dict[str, str] = {}
    ranges = [(code, state) for state, codes in states.items() for code in codes if isinstance(code, CodeRange)]
    spans = [(code.low, code.high, state) for code, state in ranges]
    for state, codes in states.items():
        for text in (code_text(code) for code in codes if not isinstance(code, CodeRange)):
            if owners.setdefault(text, state) != state:
                raise ValueError(f"`states` gives the code {text} to both {owners[text]!r} and {state!r}")
            with suppress(ValueError):
                spans.append((float(text), float(text), state))
    for (code, owner), (low, high, state) in product(ranges, spans):
        if owner != state and low <= code.high and code.low <= high:
            shared = max(low, code.low)
            shared = shared if math.isfinite(shared) else min(high, code.high)
            raise ValueError(f"`states` gives the code {code_text(shared)} to both {owner!r} and {state!r}")
