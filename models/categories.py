"""pandas' categories and intervals, whose meaning is lost on the way to Polars."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from sojourn.models.core.factors import as_written, with_aliases
from sojourn.models.core.formula import parse


def with_intervals_as_text(data: pd.DataFrame) -> pd.DataFrame:
    """Those of pd.cut would otherwise arrive as pairs of numbers."""
    return data.assign(**{name: _as_text(data[name]) for name in _columns(data, _is_interval)})


def with_factors(keys: Mapping[str, Any], data: pd.DataFrame) -> Mapping[str, Any]:
    """A model's keys with C() around each category of numbers, which would otherwise get one slope."""
    formula, coded = keys.get("formula"), _columns(data, _is_coded)
    if not (coded and isinstance(formula, str)):
        return keys
    parse(formula)  # refuses one that cannot be read
    code, aliases = with_aliases(formula)
    for token in reversed(list(tokenize(code))):
        if token.kind is Token.Kind.NAME and aliases.get(token.token, token.token) in coded:
            start = code.index(token.token, token.source_start)
            code = f"{code[:start]}C({token.token}){code[start + len(token.token) :]}"
    return {**keys, "formula": as_written(code, aliases)}


def _columns(data: pd.DataFrame, wanted: Callable[[Any], bool]) -> list[str]:
    return [name for name, dtype in data.dtypes.items() if isinstance(name, str) and wanted(dtype)]


def _is_interval(dtype: Any) -> bool:
    return isinstance(dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype, pd.IntervalDtype)


def _as_text(intervals: pd.Series) -> pd.Series:
    return intervals.astype("category").cat.rename_categories(str)


def _is_coded(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iuf"
