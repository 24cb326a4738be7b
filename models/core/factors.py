"""The code of a formula's factors, read into nodes. Whatever would not work row by row is refused."""

import ast
import builtins
import keyword
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from sojourn.models.core.meaning import Node, as_meant
from sojourn.schemas.errors import StudyError, nearest

_BUILTINS = {"abs", "round", "int", "float", "str", "bool", "range", "list"}
_FUNCTIONS = {**TRANSFORMS, **{name: getattr(builtins, name) for name in _BUILTINS}}
# Anything else, such as x.mean() or lag(x), would look across the rows of whichever batch it met.
_ROW_WISE = (
    {name for name in dir(np) if isinstance(np.__dict__.get(name), np.ufunc)} - {"matmul", "vecdot"}
    | set(TRANSFORMS) - {"lag", "hashed"}
    | _BUILTINS
    | {"where", "select", "clip", "nan_to_num", "digitize", "interp", "isin", "arange", "linspace", "array"}
    | {"fillna", "isna", "notna", "isnull", "notnull", "astype", "between", "map", "replace", "mask"}
    | {"startswith", "endswith", "contains", "lower", "upper", "eq", "ne", "lt", "le", "gt", "ge"}
)
_FROM_R = {"factor": "C(x)", "ifelse": "np.where(test, yes, no)", "relevel": "C(x, contr.treatment(level))"}
# Where a function takes a type or a coding, these names mean one. Anywhere else they are columns.
_SETTINGS = {"int", "float", "str", "bool", "Treatment", "Poly", "Sum", "Helmert", "Diff"}
_OPERATORS = {
    **{"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "FloorDiv": "floordiv", "Mod": "mod", "Pow": "pow"},
    **{"BitAnd": "and_", "BitOr": "or_", "Invert": "invert", "LShift": "lshift", "RShift": "rshift"},
    **{"USub": "neg", "UAdd": "pos", "Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"},
}
_TEXT = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_RESERVED = "|".join(sorted(set(keyword.kwlist) - {"True", "False", "None"}))
# A name in backticks, or one of Python's own words where only a value can stand.
_AWKWARD = re.compile(
    rf"{_TEXT}|%in%|`(?P<quoted>[^`]+)`"
    rf"|(?P<before>(?:^|(?<=[-+*/%(\[{{,:<>=&|~]))\s*)(?P<word>{_RESERVED})(?=\s*(?:$|[-+*/%)\]}},:<>=!&|.]))"
)


def with_aliases(text: str) -> tuple[str, dict[str, str]]:
    """The formula with an identifier in place of each name that Python cannot read, and the names by identifier."""
    aliases: dict[str, str] = {}
    taken = set(re.findall(r"\w+", text))

    def alias(match: re.Match[str]) -> str:
        name = match["quoted"] or match["word"]
        if name is None or (name.isidentifier() and not keyword.iskeyword(name)):
            return match[0]
        word = re.sub(r"[^\w]|[²³¹¼½¾]", "_", name)
        word = "_" + word if word[0].isdigit() else word
        while word in taken or aliases.get(word, name) != name:
            word += "_"
        aliases[word] = name
        return (match["before"] or "") + word

    return _AWKWARD.sub(alias, text), aliases


def as_written(code: str, aliases: Mapping[str, str]) -> str:
    def name(match: re.Match[str]) -> str:
        found = aliases.get(match[0])
        return match[0] if found is None else found if found.isidentifier() else f"`{found}`"

    return re.sub(rf"{_TEXT}|\w+", name, code)


def bracketed(code: str) -> str:
    """With the brackets that make comparisons bind before & and |, as they do in R and Stata and not in Python."""
    words = {"&": " and ", "|": " or "}
    tree = ast.parse(re.sub(rf"{_TEXT}|&+|\|+", lambda found: words.get(found[0][0], found[0]), code), mode="eval")
    return ast.unparse(_Logic(code).visit(tree))


@dataclass
class _Logic(ast.NodeTransformer):
    code: str

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        match node:
            case ast.BoolOp(ast.And(), [ast.Name() as flags, ast.Compare(ast.Constant() as mask, signs, others)]) if (
                all(isinstance(other, ast.Constant) for other in others)
            ):
                # In flags & 4 > 0 only Python's reading makes sense.
                return ast.Compare(ast.BinOp(flags, ast.BitAnd(), mask), signs, others)
        plain = [isinstance(value, ast.Constant) for value in node.values]
        tests = [value for value in node.values if isinstance(value, ast.Compare)]
        if (any(plain) and tests) or any(not any(isinstance(n, ast.Name) for n in ast.walk(test)) for test in tests):
            raise StudyError(
                f"formula: in {self.code!r} each side of & and | must be a whole comparison, as in (x == 1) | (x == 2)."
            )
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        joined: ast.expr = reduce(lambda left, right: ast.BinOp(left, sign, right), map(self.visit, node.values))
        return joined

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(ast.Invert() if isinstance(node.op, ast.Not) else node.op, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if isinstance(node.left, ast.UnaryOp) and isinstance(node.left.op, ast.Invert):
            return ast.UnaryOp(ast.Invert(), self.visit(ast.Compare(node.left.operand, node.ops, node.comparators)))
        return self.generic_visit(node)


@dataclass(frozen=True)
class FactorReader:
    factor: str
    aliases: Mapping[str, str]
    # Keep NumPy's meaning, for a stored model that was fitted under it.
    plain: bool

    def read(self, node: ast.expr | None) -> Node:
        match node:
            case None:
                return _constant(None)
            case ast.Constant(value):
                return _constant(value)
            case ast.Name(name):
                return Node(self.aliases.get(name, name))
            case ast.List([ast.Starred(values)]):
                return Node("list", list, (self.read(values),))
            case ast.List(items) | ast.Set(items) | ast.Tuple(items):
                collect = tuple if isinstance(node, ast.Tuple) else list
                return Node("list", lambda *values: collect(values), tuple(map(self.read, items)))
            case ast.Dict(keys, values):
                pairs = tuple(map(self.read, [*keys, *values]))
                return Node("dict", lambda *found: dict(zip(found, found[len(keys) :], strict=False)), pairs)
            case ast.BinOp(op=ast.BitXor()):
                # R's and Stata's power is Python's exclusive or, which whole numbers would pass without a word.
                raise StudyError(
                    f"formula: ^ is not a power in {self.factor!r}. Write ** in its place, as in I(age**2)."
                )
            case ast.BinOp(left, sign, right):
                return self._operation(sign, self.read(left), self.read(right))
            case ast.UnaryOp(sign, operand):
                return self._operation(sign, self.read(operand))
            case ast.Compare(left, signs, others):
                sides = [self.read(side) for side in (left, *others)]
                return reduce(partial(self._operation, ast.BitAnd()), map(self._operation, signs, sides, sides[1:]))
            case ast.Attribute(ast.Name("np" | "contr" as module), name) if hasattr(TRANSFORMS[module], name):
                return _constant(getattr(TRANSFORMS[module], name))
            case ast.Attribute(owner, "str" | "values" as name):
                return Node(name, operator.attrgetter(name), (self.read(owner),))
            case ast.Attribute() if re.fullmatch(r"[\w.]+", name := ast.unparse(node)):
                return Node(name)
            case ast.Subscript(owner, index) if self.plain or not isinstance(owner, ast.Name):
                return Node("item", operator.getitem, (self.read(owner), self.read(index)))
            case ast.Slice(start, stop, step):
                return Node("slice", slice, tuple(map(self.read, (start, stop, step))))
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return Node(str(name))
            case ast.Call():
                return self._call(node)
        raise self._not_by_row(as_written(ast.unparse(node), self.aliases))

    def _operation(self, sign: ast.AST, *operands: Node) -> Node:
        if isinstance(sign, ast.In | ast.NotIn):
            within = Node("isin", self._meant("isin", partial(_method, "isin")), operands)
            return within if isinstance(sign, ast.In) else self._operation(ast.Invert(), within)
        if (name := _OPERATORS.get(type(sign).__name__)) is None:
            raise self._not_by_row(type(sign).__name__.lower())
        return Node(name, self._meant(name, getattr(operator, name)), operands)

    def _call(self, node: ast.Call) -> Node:
        name, function, owner = self._called(node.func)
        if isinstance(function, np.ufunc) and len(node.args) > function.nin and not self.plain:
            # NumPy would take the next one as the place to write its result.
            raise StudyError(f"formula: np.{name} in {self.factor!r} takes {function.nin} value(s). Nest the calls.")

        def argument(given: ast.expr, setting: bool) -> Node:
            if setting and isinstance(given, ast.Name) and given.id in _SETTINGS:
                return _constant(_FUNCTIONS[given.id])
            return self.read(given)

        first = {"astype": 0, "map": 0, "C": 1, "array": 1}.get(name, len(node.args))
        arguments = [argument(given, position >= first) for position, given in enumerate(node.args)]
        keywords = {str(given.arg): argument(given.value, True) for given in node.keywords}
        learns = ast.unparse(node) if getattr(function, "__is_stateful_transform__", False) else None
        return Node(name, self._meant(name, function), (*owner, *arguments), keywords, learns)

    def _called(self, called: ast.expr) -> tuple[str, Callable[..., Any], list[Node]]:
        """A function's name, the function, and its owner if it is a method."""
        name = called.attr if isinstance(called, ast.Attribute) else getattr(called, "id", "")
        module = getattr(getattr(called, "value", None), "id", None)
        if module == "contr" and hasattr(TRANSFORMS["contr"], name):
            return name, getattr(TRANSFORMS["contr"], name), []
        if isinstance(called, ast.Name) and name not in _FUNCTIONS:
            usable = [*(known for known in TRANSFORMS if known in _ROW_WISE), "np.log"]
            offer = f"Did you mean 'np.{name}'?" if name in _ROW_WISE else nearest(name, usable)
            offer = f"Write {_FROM_R[name]}." if name in _FROM_R else offer
            raise StudyError(f"formula: unknown function {name!r} in {self.factor!r}. {offer}")
        if name not in _ROW_WISE:
            raise self._not_by_row(name)
        if not isinstance(called, ast.Attribute):
            return name, _FUNCTIONS[name], []
        if module == "np" and hasattr(np, name):
            return name, getattr(np, name), []
        return name, partial(_method, name), [self.read(called.value)]

    def _meant(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        return function if self.plain else as_meant(name, function)

    def _not_by_row(self, what: str) -> StudyError:
        return StudyError(
            f"formula: {what!r} in {self.factor!r} is not a function known to work row by row. Use center(x) or "
            "scale(x) for a mean or spread, np.where(test, yes, no) for a choice, and `lag` under [covariates] for "
            "an earlier wave."
        )


def _constant(value: Any) -> Node:
    return Node("constant", lambda: value)


def _method(name: str, owner: Any, *arguments: Any, **keywords: Any) -> Any:
    owner = pd.Series(owner) if isinstance(owner, np.ndarray) and not hasattr(owner, name) else owner
    return getattr(owner, name)(*arguments, **keywords)
