"""A formula as text: its factors, the columns they use, and the rows that lack what they need."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term, Token

from sojourn.models.core.factors import FactorReader, as_written, bracketed, with_aliases
from sojourn.models.core.meaning import Node
from sojourn.schemas.errors import FitError, StudyError

# What code may raise on values that it does not suit.
FAULTS = (ArithmeticError, AttributeError, FormulaicError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class Parsed:
    # Its factors are mere names, under which formulaic looks up the values of `nodes`.
    formula: SimpleFormula
    nodes: dict[str, Node]
    # The columns in each factor.
    factors: dict[str, list[str]]
    # Columns whose every use provides for missing values, as in np.nan_to_num(x).
    lenient: list[str]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.factors.values() for name in names))

    @property
    def learning(self) -> list[str]:
        """Factors such as center(x), which learn from the rows they see."""
        return [factor for factor, node in self.nodes.items() if node.learning]

    def values(self, factors: Iterable[str], frame: pl.DataFrame, state: dict[str, Any]) -> dict[str, Any]:
        """Those transforms that find nothing in `state` learn from these rows, and add to it."""
        nodes = {factor: self.nodes[factor] for factor in factors if factor in self.nodes}
        columns = as_pandas(frame, {name for factor in nodes for name in self.factors[factor]}, self.lenient)
        values = {}
        for factor, node in nodes.items():
            try:
                with np.errstate(all="ignore"):
                    values[factor] = node.value(columns, state)
            except FAULTS as error:
                raise unworkable(factor, error) from None
        return values

    def missing(self, frame: pl.DataFrame, *, undefined: bool = True) -> pl.Series:
        """Rows that lack a value which the formula needs; with `undefined`, also those it has no level or truth for."""
        incomplete = {name for name in self.variables if name in frame and frame[name].has_nulls()}
        missing = pl.repeat(False, frame.height, eager=True)
        for name in incomplete - set(self.lenient):
            missing = missing | frame[name].is_null()
        for factor, node in self.nodes.items():
            names = set(self.factors[factor])
            doubtful = names & incomplete & set(self.lenient) or (undefined and node.may_be_undefined)
            if doubtful and names <= set(frame.columns):
                rows = np.flatnonzero(~missing.to_numpy())
                columns = as_pandas(frame.select(*names)[rows], names, self.lenient)
                try:
                    with np.errstate(all="ignore"):
                        lacking = np.broadcast_to(node.missing(columns, undefined), len(rows))
                except FAULTS as error:
                    raise unworkable(factor, error) from None
                missing = missing.scatter(rows[lacking], True)
        return missing


def unworkable(what: str, error: Exception) -> FitError:
    return FitError(f"{what} cannot be worked out on these rows: {str(error).partition(chr(10))[0]}")


def as_pandas(frame: pl.DataFrame, names: Iterable[str], lenient: Iterable[str] = ()) -> pd.DataFrame:
    """Columns as formulaic should see them: the same type in every batch, and wide enough not to overflow."""
    nullable, columns = set(lenient), {}
    for name in names:
        column = frame[name]
        if column.dtype.is_numeric() or column.dtype == pl.Boolean:
            whole = (column.dtype.is_integer() or column.dtype == pl.Boolean) and name not in nullable
            columns[name] = pd.Series(column.cast(pl.Int64 if whole else pl.Float64).to_numpy(), copy=False)
        else:
            columns[name] = column.cast(pl.String).to_pandas()
    return pd.DataFrame(columns, index=pd.RangeIndex(frame.height), copy=False)


@cache
def parse(text: str, plain: bool = False) -> Parsed:
    """With `plain`, operators mean what they do in NumPy, as they did when an older stored model was fitted."""
    code, aliases = with_aliases(text)
    try:
        for token in [] if plain else reversed(list(tokenize(code))):
            if token.kind is Token.Kind.PYTHON:
                start = code.index(token.token, token.source_start)
                code = code[:start] + bracketed(token.token.strip()) + code[start + len(token.token) :]
        formula = Formula(code)
    except (FormulaicError, SyntaxError, ValueError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else str(error).splitlines()[0]
        raise StudyError(f"formula: cannot read {text!r}: {cause}") from None
    if not isinstance(formula, SimpleFormula):
        raise StudyError(f"formula: give the right-hand side alone, with no `~` or `|`, not {text!r}")
    _refuse_idle_powers(text)
    nodes: dict[str, Node] = {}

    def named(factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            name = aliases.get(factor.expr, factor.expr)
            nodes[name] = Node(name)
        else:
            name = as_written(factor.expr, aliases)
            nodes[name] = FactorReader(name, aliases, plain).read(ast.parse(factor.expr, mode="eval").body)
        return Factor(name, eval_method="lookup")

    formula = SimpleFormula([Term([named(factor) for factor in term.factors]) for term in formula])
    if "Intercept" in nodes and "1" in map(str, formula):
        raise StudyError("formula: a covariate cannot be named Intercept. Rename it under [covariates].")
    uses = {factor: list(node.uses()) for factor, node in nodes.items()}
    strict = {name for found in uses.values() for name, guarded in found if not guarded}
    factors = {
        factor.expr: list(dict.fromkeys(name for name, _ in uses.get(factor.expr, ())))
        for term in formula
        for factor in term.factors
    }
    return Parsed(formula, nodes, factors, sorted({name for names in factors.values() for name in names} - strict))


def _refuse_idle_powers(text: str) -> None:
    """In the grammar of formulas x^2 and x*x cross x with itself, which gives x again and not its square."""
    tokens = list(tokenize(text))
    words = [token.token for token in tokens]
    is_factor = [token.kind in (Token.Kind.NAME, Token.Kind.PYTHON) for token in tokens]
    for at in range(1, len(tokens) - 1):
        if is_factor[at]:
            continue
        if words[at] in ("^", "**"):
            start, depth = at, 0
            while start == at or (depth and start):
                start -= 1
                depth += (words[start] == ")") - (words[start] == "(")
            crossed, power = {words[i] for i in range(start, at) if is_factor[i]}, words[at + 1]
        elif words[at] in ("*", ":") and is_factor[at - 1] and words[at - 1] == words[at + 1]:
            in_product = words[at] == "*" and ":" in (*words[max(at - 2, 0) : at], *words[at + 2 : at + 3])
            crossed, power = set() if in_product else {words[at - 1]}, "2"
        else:
            continue
        if len(crossed) == 1:
            name = crossed.pop()
            raise StudyError(
                f"formula: {text!r} crosses {name} with itself, which adds no term. "
                f"For a power, write I({name}**{power})."
            )
