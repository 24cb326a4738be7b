"""SPSS syntax: DATA LIST, VARIABLE LABELS, VALUE LABELS and MISSING VALUES."""

import math
import re
from collections.abc import Iterator

from sojourn.schemas.limits import MAX_COLUMNS
from sojourn.schemas.study.section import as_number
from sojourn.warehouse.readers.dictionaries.layout import SEVERAL_LINES, Field, Layout
from sojourn.warehouse.readers.dictionaries.tokens import NUMBER, Statement, Token, unquoted

_TOKEN = re.compile(
    r"""(?P<skip>\s+|/\*.*?(?:\*/|$))|(?P<string>"(?:[^"]|"")*+"?|'(?:[^']|'')*+'?)"""
    rf"|{NUMBER}|(?P<name>(?:[^\W\d]|[@#$])(?:[\w@#$]|\.(?=\w))*+)|(?P<mark>.)"
)
_COMMENT = re.compile(r"\s*(\*|comment\b)", re.IGNORECASE)
_FORMAT = re.compile(r"([a-z]*)([0-9]{0,9})(?:\.([0-9]{1,9}))?")


def _statements(text: str, layout: Layout) -> Iterator[Statement]:
    tokens: list[Token] = []
    in_comment = False
    for line, content in enumerate(text.split("\n"), 1):
        if re.match(r"data list\s.*[/=]", content, re.IGNORECASE):
            tokens, in_comment = [], False  # a heading with no full stop must not swallow the columns
        elif in_comment or (not tokens and _COMMENT.match(content)):
            in_comment = bool(content.strip()) and not content.rstrip().endswith(".")
            continue
        for found in _TOKEN.finditer(content):
            if found.lastgroup != "skip":
                word = unquoted(found[0]) if found.lastgroup == "string" else found[0]
                tokens.append(Token(found.lastgroup or "mark", word, line))
        if tokens and tokens[-1][:2] == ("mark", "."):
            if len(tokens) > 1:
                yield Statement(tokens[:-1], layout)
            tokens = []
    if tokens:
        if [token.text.lower() for token in tokens[:2]] == ["data", "list"]:
            raise layout.fault(tokens[-1].line, "DATA LIST does not end with a full stop")
        yield Statement(tokens, layout)


def parse_spss(text: str, layout: Layout) -> None:
    for statement in _statements(text, layout):
        statement.takes("add")
        if statement.takes("file"):
            if statement.takes("type"):
                raise layout.fault(statement.line, SEVERAL_LINES)
            while statement:
                if statement.next().text.lower() == "lrecl" and statement.takes("="):
                    layout.record_length = statement.whole("the record's length")
        elif statement.takes("data") and statement.takes("list"):
            _data_list(statement, layout)
        elif statement.takes_short("variables", 3) and statement.takes_short("labels", 3):
            while statement:
                name = statement.next()
                if name.kind == "name" and statement.peek().kind == "string":
                    layout.labels[name.text.casefold()] = _joined(statement).strip()
        elif statement.takes_short("values", 3) and statement.takes_short("labels", 3):
            _value_labels(statement, layout)
        elif statement.takes_short("missing", 3) and statement.takes_short("values", 3):
            _missing_values(statement, layout)
        elif statement.takes("compute"):
            layout.assign(statement.line, statement.rest())
        elif statement.takes("recode", "if", "select"):
            layout.skip(statement.line)


def _data_list(statement: Statement, layout: Layout) -> None:
    layout.begin(statement.line)
    free = False
    while not statement.takes("/"):
        if not statement:
            raise statement.unexpected("a / before the variables")
        if statement.takes("records"):
            statement.takes("=")
            if statement.whole("the number of records") != 1:
                raise layout.fault(statement.line, SEVERAL_LINES)
        elif statement.takes("skip"):
            statement.takes("=")
            layout.first_line = statement.whole("the number of lines") + 1
        elif statement.takes("file"):
            statement.takes("=")
            statement.next()
        else:
            free |= statement.sees("free", "list")
            statement.next()
    statement.takes("1")
    column = 1
    while statement:
        if statement.sees("/"):
            raise layout.fault(statement.line, SEVERAL_LINES)
        line, names = statement.line, _new_names(statement)
        columns = statement.columns() if not free and not statement.sees("(") else None
        kind, width, decimals = _format(statement, layout)
        if columns:
            column, (width, uneven) = columns[0], divmod(columns[1] - columns[0] + 1, len(names))
            if uneven:
                raise layout.fault(line, f"columns {columns[0]} to {columns[1]} do not divide among {len(names)} names")
        for name in names:
            first, last = (None, None) if free else (column, column + width - 1)
            layout.add(
                line, Field(name, first, last, decimals=0 if free else decimals, is_text=kind not in ("", "f", "n"))
            )
            column += width


def _new_names(statement: Statement) -> list[str]:
    names = [statement.name()]
    while statement.peek().kind == "name" and len(names) <= MAX_COLUMNS:
        names += statement.numbered(names.pop(), statement.name()) if statement.takes("to") else [statement.name()]
    return names


def _format(statement: Statement, layout: Layout) -> tuple[str, int, int]:
    """The kind, width and decimals of (A), (2), (F,2) or (F8.2)."""
    if not statement.takes("("):
        return "", 0, 0
    line, text = statement.line, ""
    while not statement.takes(")"):
        if not statement or len(text) > 20:
            raise statement.unexpected("a closing bracket")
        text += statement.next().text.lower()
    found = _FORMAT.fullmatch(f".{text}" if text.isdigit() else re.sub(r"^([a-z]+),", r"\1.", text))
    if not found or found[1] not in ("", "f", "n", "a", "date", "adate", "edate", "sdate"):
        raise layout.fault(line, f"the format ({text}) cannot be read. Use plain columns, with (A) or decimals")
    return found[1], int(found[2] or 0), int(found[3] or 0)


def _joined(statement: Statement) -> str:
    parts = [statement.next().text]
    while statement.sees("+") and statement.peek(1).kind == "string":
        statement.next()
        parts.append(statement.next().text)
    return "".join(parts)


def _known_names(statement: Statement, layout: Layout) -> list[str]:
    """Names of variables, where `a TO b` follows the file's order."""
    names: list[str] = []
    while statement.peek().kind == "name":
        if statement.takes("all"):
            names = list(layout.fields)
        elif names and statement.takes("to"):
            order, ends = list(layout.fields), (names[-1], statement.name().casefold())
            if not set(ends) <= set(layout.fields) or len(names) > MAX_COLUMNS:
                raise layout.fault(statement.line, f"{ends[0]} TO {ends[1]} is not a run of the file's variables")
            names += order[order.index(ends[0]) + 1 : order.index(ends[1]) + 1]
        else:
            names.append(statement.name().casefold())
        statement.takes(",")
    return names


def _value_labels(statement: Statement, layout: Layout) -> None:
    while statement:
        names = _known_names(statement, layout)
        label_set = layout.label_set_of.get(names[0], names[0]) if names else ""
        layout.label_set_of.update(dict.fromkeys(names, label_set))
        while (code := statement.code()) is not None and statement.peek().kind == "string":
            layout.label_value(label_set, code, _joined(statement))
        if statement.peek().kind != "name":
            statement.next()


def _missing_values(statement: Statement, layout: Layout) -> None:
    while statement:
        names = _known_names(statement, layout)
        if not statement.takes("("):
            raise statement.unexpected("missing values in brackets")
        codes: list[str | tuple[float, float]] = []
        while not statement.takes(")"):
            if statement.peek().kind == "string":
                text = statement.next().text.strip()
                codes.append(text if (value := as_number(text)) is None else (value, value))
            else:
                low = _bound(statement)
                codes.append((low, _bound(statement) if statement.takes("thru") else low))
            statement.takes(",")
        layout.missing.update(dict.fromkeys(names, codes))
        statement.takes("/")


def _bound(statement: Statement) -> float:
    if statement.takes("lo", "lowest"):
        return -math.inf
    if statement.takes("hi", "highest"):
        return math.inf
    value = as_number(statement.code() or "")
    if value is None:
        raise statement.unexpected("a missing value")
    return value
