"""A formula as text: which columns it uses, and whether it can be worked out batch by batch."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from sojourn.schemas.errors import StudyError, nearest

_LEARNING = {name for name, call in TRANSFORMS.items() if getattr(call, "__is_stateful_transform__", False)} - {"Q"}
_BUILTINS = {"abs", "round", "int", "float", "str", "bool", "range", "list"}
# Anything else, such as x.mean() or lag(x), would look across the rows of whichever batch it met.
_ROW_WISE = (
    {name for name in dir(np) if isinstance(np.__dict__.get(name), np.ufunc)}
    | set(TRANSFORMS) - {"lag", "hashed"}
    | _BUILTINS
    | {"where", "select", "clip", "nan_to_num", "digitize", "interp", "isin", "arange", "linspace", "array"}
    | {"fillna", "isna", "notna", "isnull", "notnull", "astype", "between", "map", "replace", "mask"}
    | {"startswith", "endswith", "contains", "lower", "upper", "eq", "ne", "lt", "le", "gt", "ge"}
)
_FROM_R = {"factor": "C(x)", "ifelse": "np.where(test, yes, no)", "relevel": "C(x, contr.treatment(level))"}
_HANDLES_MISSING = {"nan_to_num", "isnan", "isfinite", "fillna", "isna", "notna", "isnull", "notnull"}


@dataclass(frozen=True)
class Parsed:
    formula: SimpleFormula
    # The columns in each factor.
    factors: dict[str, list[str]]
    # Factors such as center(x), which learn from the rows they see.
    learning: list[str]
    # Columns whose every use provides for missing values, as in np.nan_to_num(x).
    lenient: list[str]
    # Calls of np.where, which pass a missing value on from the branch they take: code, and the columns by alias.
    choices: list[tuple[str, dict[str, str]]]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.factors.values() for name in names))

    def missing(self, frame: pl.DataFrame) -> pl.Series:
        """Rows that lack a value which the formula needs."""
        incomplete = {name for name in self.variables if name in frame and frame[name].has_nulls()}
        missing = pl.repeat(False, frame.height, eager=True)
        for name in incomplete - set(self.lenient):
            missing = missing | frame[name].is_null()
        for code, columns in self.choices:
            if lacking := incomplete & set(columns.values()):
                data = as_pandas(frame, columns.values(), self.lenient)
                with np.errstate(all="ignore"):
                    value = eval(code, {**TRANSFORMS, **{alias: data[name] for alias, name in columns.items()}})
                some_null = frame.select(pl.any_horizontal(pl.col(lacking).is_null())).to_series()
                missing = missing | (pl.Series(np.asarray(pd.isna(value))) & some_null)
        return missing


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
def parse(text: str) -> Parsed:
    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise StudyError(f"formula: cannot read {text!r}: {str(error).splitlines()[0]}") from None
    if not isinstance(formula, SimpleFormula):
        raise StudyError(f"formula: give the right-hand side alone, with no `~` or `|`, not {text!r}")
    _refuse_idle_powers(text)
    factors: dict[str, list[str]] = {}
    learning, strict, choices = [], set(), []
    for factor in dict.fromkeys(factor for term in formula for factor in term.factors):
        if factor.eval_method is not Factor.EvalMethod.PYTHON:
            factors[factor.expr] = [factor.expr] if factor.eval_method is Factor.EvalMethod.LOOKUP else []
            strict.update(factors[factor.expr])
            continue
        aliases: dict[str, str] = {}
        try:
            tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases).strip(), mode="eval").body
        except SyntaxError as error:
            raise StudyError(f"formula: cannot read {factor.expr!r}: {error.msg}") from None
        if _LEARNING & set(_checked_calls(tree, factor.expr)):
            learning.append(factor.expr)
        uses = [(aliases.get(name, name), guarded) for name, guarded in _uses(tree, guarded=False)]
        factors[factor.expr] = list(dict.fromkeys(name for name, _ in uses))
        strict.update(name for name, guarded in uses if not guarded)
        for call in _choices(tree):
            choices.append((ast.unparse(call), {name: aliases.get(name, name) for name, _ in _uses(call, False)}))
    lenient = sorted({name for names in factors.values() for name in names} - strict)
    return Parsed(formula, factors, learning, lenient, choices)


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


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return node.func.attr if isinstance(node.func, ast.Attribute) else getattr(node.func, "id", "")


def _module(node: ast.AST) -> str | None:
    """`np` for np.log(x)."""
    owner = getattr(getattr(node, "func", None), "value", None)
    return owner.id if isinstance(owner, ast.Name) and owner.id in ("np", "contr") else None


def _checked_calls(tree: ast.AST, factor: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            # R's and Stata's power is Python's exclusive or, which whole numbers would pass without a word.
            raise StudyError(f"formula: ^ is not a power in {factor!r}. Write ** in its place, as in I(age**2).")
        name = _called(node)
        if name is None or _module(node) == "contr":
            continue
        bare = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        if bare and name not in {*TRANSFORMS, *_BUILTINS}:
            usable = [*(known for known in TRANSFORMS if known in _ROW_WISE), "np.log"]
            offer = f"Did you mean 'np.{name}'?" if name in _ROW_WISE else nearest(name, usable)
            offer = f"Write {_FROM_R[name]}." if name in _FROM_R else offer
            raise StudyError(f"formula: unknown function {name!r} in {factor!r}. {offer}")
        if name not in _ROW_WISE:
            raise StudyError(
                f"formula: {name!r} in {factor!r} is not a function known to work row by row. Use center(x) or "
                "scale(x) for a mean or spread, and `lag` under [covariates] for an earlier wave."
            )
        yield name


def _uses(node: ast.AST, guarded: bool) -> Iterator[tuple[str, bool]]:
    """Each use of a column, and whether the code around it provides for a missing value."""
    if isinstance(node, ast.Name):
        if node.id not in {"np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "int", "float", "str", "bool"}:
            yield node.id, guarded
    elif isinstance(node, ast.Call):
        name = _called(node)
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield str(node.args[0].value), guarded
        guarded = guarded or name in _HANDLES_MISSING
        if isinstance(node.func, ast.Attribute):
            yield from _uses(node.func.value, guarded)
        choice = name == "where" and _module(node) == "np"
        for position, argument in enumerate([*node.args, *node.keywords]):
            yield from _uses(argument, guarded or (choice and position > 0))
    else:
        for child in ast.iter_child_nodes(node):
            yield from _uses(child, guarded)


def _choices(node: ast.AST) -> Iterator[ast.AST]:
    if _called(node) == "where" and _module(node) == "np":
        yield node
    elif _called(node) not in _HANDLES_MISSING:
        for child in ast.iter_child_nodes(node):
            yield from _choices(child)
