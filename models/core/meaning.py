"""What the arithmetic in a formula's factor means: a statistician's reading, where NumPy's would differ.

formulaic hands a factor to Python's `eval`, where whole numbers overflow, a sum of comparisons is their `or`, and a
column hides the function of its name. So factors are worked out here, and formulaic codes and crosses them.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from sojourn.schemas.study.section import code_text

Columns = Mapping[str, Any] | pd.DataFrame

_HANDLES_MISSING = {"nan_to_num", "isnan", "isfinite", "fillna", "isna", "notna", "isnull", "notnull"}
COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
# These give an answer for a value that is no number, as if it were known.
_HIDES_MISSING = {*COMPARISONS, "isin", "between", "digitize", "and_", "or_", "invert", "C"}
_MAY_OVERFLOW = {"add", "sub", "mul", "pow", "subtract", "multiply", "power", "square", "reciprocal"}
_LOGICAL = {"and_": np.logical_and, "or_": np.logical_or, "invert": np.logical_not}
_LOGICAL |= {"bitwise_and": np.logical_and, "bitwise_or": np.logical_or}
_SIGNED = {"neg", "pos", "truediv", "floordiv", "mod"}


@dataclass(frozen=True)
class Node:
    """A column, or a function of other nodes. A method's first argument is its owner."""

    name: str
    function: Callable[..., Any] | None = None
    arguments: tuple["Node", ...] = ()
    keywords: Mapping[str, "Node"] = field(default_factory=dict)
    # For a transform such as center(x): the key of what it learned.
    learns: str | None = None

    @property
    def children(self) -> list["Node"]:
        return [*self.arguments, *self.keywords.values()]

    @property
    def learning(self) -> bool:
        return self.learns is not None or any(child.learning for child in self.children)

    @property
    def may_be_undefined(self) -> bool:
        """Whether a row may be missing although it has every column."""
        return bool(self._checked or self._levels) or any(child.may_be_undefined for child in self.children)

    def uses(self, guarded: bool = False) -> Iterator[tuple[str, bool]]:
        """Each use of a column, and whether the code around it provides for a missing value."""
        if self.function is None:
            yield self.name, guarded
        for position, child in enumerate(self.children):
            yield from child.uses(guarded or self.name in _HANDLES_MISSING or (self._chooses and position > 0))

    def value(self, columns: Columns, state: dict[str, Any]) -> Any:
        if self.function is None:
            return columns[self.name]
        keywords = {name: node.value(columns, state) for name, node in self.keywords.items()}
        if self.learns is not None:
            keywords["_state"] = state.setdefault(self.learns, {})
        return self.function(*(node.value(columns, state) for node in self.arguments), **keywords)

    def missing(self, columns: Columns, undefined: bool) -> Any:
        """Where it needs a value that is missing or, with `undefined`, such as 0 / 0 or a level that is not listed."""
        if self.function is None:
            return np.asarray(pd.isna(columns[self.name]))
        parts = [child.missing(columns, undefined) for child in self.children]
        if self.name in _HANDLES_MISSING:
            # What fills a hole may itself be missing.
            return parts[0] & parts[1] if len(parts) > 1 else np.False_
        if self._chooses and not self.arguments[0].learning:
            return parts[0] | np.where(self.arguments[0].value(columns, {}), *parts[1:])
        if undefined:
            parts += [np.asarray(pd.isna(node.value(columns, {}))) for node in self._checked]
            if self._levels:
                found = pd.Series(self.arguments[0].value(columns, {}))
                parts.append(~found.isin(list(self._levels.value(columns, {}))).to_numpy())
        return reduce(np.logical_or, parts, np.False_)

    @property
    def _chooses(self) -> bool:
        return self.function is np.where and len(self.arguments) == 3

    @property
    def _checked(self) -> list["Node"]:
        nodes = self.arguments if self.name in _HIDES_MISSING else (self,) if self.name == "map" else ()
        return [node for node in nodes if self.function and node.function and any(node.uses()) and not node.learning]

    @property
    def _levels(self) -> "Node | None":
        return self.keywords.get("levels") if self.name == "C" and not self.learning else None


def as_meant(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """An operator, a NumPy function or a method of a column, by its name."""
    if name in _LOGICAL:
        return partial(_logical, _LOGICAL[name], function)
    if name in _MAY_OVERFLOW:
        return partial(_exact, function)
    if name in COMPARISONS or name == "isin":
        return partial(_compared, function)
    if name in _SIGNED or (isinstance(function, np.ufunc) and not name.startswith(("logical", "bitwise"))):
        keeps_truth = name in ("maximum", "minimum", "fmax", "fmin", "absolute", "abs")
        return function if keeps_truth else lambda *values, **keys: function(*map(_counted, values), **keys)
    if getattr(function, "__is_stateful_transform__", False):
        return lambda value, *others, **keys: function(as_float(value), *others, **keys)
    # formulaic's raises x to the tenth power.
    return partial(np.power, 10.0) if name == "exp10" else function


def as_float(value: Any) -> Any:
    """Whole numbers and truth values as floats, whose products cannot overflow."""
    return value * 1.0 if _kind(value) in "biu" else value


def _kind(value: Any) -> str:
    if isinstance(value, bool | int | float | str):
        return {bool: "b", int: "i", str: "U"}.get(type(value), "f")
    return str(getattr(getattr(value, "dtype", None), "kind", "?"))


def _counted(value: Any) -> Any:
    return value * 1 if _kind(value) == "b" else value


def _exact(function: Callable[..., Any], *values: Any) -> Any:
    """Whole numbers stay whole while they fit, so that C(age + 1) names its levels as C(age) does."""
    kinds = {_kind(value) for value in values}
    if not kinds <= set("biuf") or (kinds == {"b"} and function in (operator.mul, np.multiply)):
        return function(*values)
    result = function(*map(as_float, values))
    if "f" in kinds or not np.all((np.abs(result) < 2**53) & (result == np.floor(result))):
        return result
    return result.astype(np.int64) if hasattr(result, "astype") else int(result)


def _logical(logical: Callable[..., Any], bitwise: Callable[..., Any], *values: Any) -> Any:
    """Any number but 0 is true. Against a plain number, as in `flags & 4`, only bits can be meant."""
    if any(_kind(value) in "OU" for value in values):
        raise TypeError("&, | and ~ need comparisons or numbers, not text")
    return (bitwise if any(type(value) is int for value in values) else logical)(*values)


def _compared(function: Callable[..., Any], one: Any, other: Any) -> Any:
    """States are text, so that state == 2 would hold for no one."""
    if function in (operator.lt, operator.le, operator.gt, operator.ge):
        return function(one, other)
    return function(_like(one, other), _like(other, one))


def _like(value: Any, column: Any) -> Any:
    if not np.ndim(column) or isinstance(column, list | tuple | set | range):
        return value
    if isinstance(value, list | tuple | set | range):
        return [_like(item, column) for item in value]
    text = _kind(column) in "OU"
    if text and isinstance(value, int | float):
        return code_text(value)
    if not text and isinstance(value, str):
        with suppress(ValueError):
            return float(value)
        raise TypeError(f"a number is compared with the text {value!r}")
    return value
