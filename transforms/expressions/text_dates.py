"""Text that spells dates is read as dates wherever an expression orders it or counts with it."""

import re
from collections.abc import Iterator

import duckdb

from sojourn.schemas.errors import DataError
from sojourn.transforms.expressions.dates import EPOCHS, date_sql, looks_like_dates
from sojourn.transforms.expressions.syntax import Node, Syntax, arguments, walk

_ORDERING = {"COMPARE_LESSTHAN", "COMPARE_GREATERTHAN", "COMPARE_LESSTHANOREQUALTO", "COMPARE_GREATERTHANOREQUALTO"}
_TAKES_DATES = re.compile(
    r"[-+]|least|greatest|min|max|median|age|date_?(add|diff|part|sub|trunc)|(iso)?(year|dow)|quarter|month(name)?"
    r"|week(ofyear|day)?|year(week)?|day(of\w+|name)?|last_day|epoch|julian|strftime"
)
_PASSES_ON = re.compile(r"lag|lead|(first|last|nth|any)(_value)?|nullif|ifnull|if")
_PICKS_BY = re.compile(r"arg_?m(in|ax)|m(in|ax)_by")
_GIVES_TEXT = re.compile(r"[lr]?trim|replace|substr(ing)?|left|right|split_part|upper|lower")


def with_dates(
    con: duckdb.DuckDBPyConnection, syntax: Syntax, relation: str, date_format: str | None, place: str, binds: bool
) -> str:
    """The expression with such text as dates. If it `binds` as it is, ISO text stays: its order is already right."""
    operands = list(_operands(syntax.tree, False))
    own = [node for node in operands if syntax.span(node)[0] < len(syntax.text.encode())]
    spelled = None if date_format in EPOCHS else date_format
    examples = {
        text: example
        for text in dict.fromkeys(map(syntax.written, own))
        if (example := looks_like_dates(con, relation, text, spelled)) is not None
    }
    dated = [node for node in own if syntax.written(node) in examples]
    others = [text for text, example in examples.items() if not _is_iso(example, spelled)]
    if all(node["class"] == "CONSTANT" for node in dated) or (binds and not others):
        return syntax.text

    def read(texts: list[str], spelling: str | None) -> dict[str, str]:
        return dict(zip(texts, date_sql(con, relation, texts, spelling, f"{place} ({', '.join(texts)})"), strict=True))

    dates: dict[str, str] = {}
    try:
        # Together, so that one column's 25th tells which of the other's numbers is the day.
        dates |= read(others, spelled) if others else {}
    except DataError:
        for text in others:
            dates |= read([text], spelled)
    for text in examples.keys() - others:
        dates |= read([text], None)
    return syntax.edited((*syntax.span(node), dates[syntax.written(node)]) for node in dated)


def _is_iso(example: str, date_format: str | None) -> bool:
    return re.match(r"\d{4}-\d\d(-\d\d|$)", example) is not None and not (date_format or "").startswith("%Y-%d")


def _operands(node: Node, wanted: bool) -> Iterator[Node]:
    """The columns and texts that stand where dates are `wanted`."""
    kind, name = node.get("class"), node.get("function_name", "")
    if kind in ("COLUMN_REF", "CONSTANT") or (wanted and _GIVES_TEXT.fullmatch(name) and not _has_window(node)):
        if wanted and (kind != "CONSTANT" or node["literal"]["kind"] == "STRING"):
            yield node
        return
    if kind == "SUBQUERY" or (kind == "CAST" and node["child"]["class"] == "CONSTANT"):
        return
    for child, is_wanted in _children(node, wanted):
        yield from _operands(child, is_wanted)


def _children(node: Node, wanted: bool) -> Iterator[tuple[Node, bool]]:
    kind, name = node.get("class"), node.get("function_name", "")
    orders = node["type"] in _ORDERING or kind == "BETWEEN" if kind else False
    casts = kind == "CAST" and node["type_expr"].get("type_name", "").lower().startswith(("date", "timestamp"))
    for at, argument in enumerate(arguments(node)):
        if _PICKS_BY.fullmatch(name):
            yield argument, wanted or at > 0
        else:
            yield argument, bool(_TAKES_DATES.fullmatch(name) or (wanted and _PASSES_ON.fullmatch(name)))
    for key, value in node.items():
        passes = key in ("then_expr", "else_expr", "case_checks") or node.get("type") == "OPERATOR_COALESCE"
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, dict) and key != "arguments":
                yield child, orders or casts or (wanted and passes) or (key == "expression" and "null_order" in node)


def _has_window(node: Node) -> bool:
    return any(part.get("class") == "WINDOW" for part in walk(node))
