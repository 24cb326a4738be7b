"""SAS programs: INPUT, LABEL, ATTRIB, FORMAT and the VALUE statements of PROC FORMAT."""

import re
from collections.abc import Iterator

from sojourn.warehouse.readers.dictionaries.layout import SEVERAL_LINES, Field, Layout
from sojourn.warehouse.readers.dictionaries.tokens import NUMBER, Statement, Token, unquoted

_TOKEN = re.compile(
    r"""(?P<skip>\s+|/\*.*?(?:\*/|\Z))|(?P<string>"(?:[^"]|"")*+"?|'(?:[^']|'')*+'?)"""
    rf"|(?P<format>(?:[^\W\d]\w*+\.[0-9]*|[0-9]++\.(?![0-9])))|{NUMBER}|(?P<name>[^\W\d]\w*)|(?P<mark>.)",
    re.DOTALL,
)
_COMMENT = re.compile(r"[^;]*")
_INFORMAT = re.compile(r"([a-z]*)([0-9]{1,9})\.([0-9]{0,9})")


def _statements(text: str, layout: Layout) -> Iterator[Statement]:
    tokens: list[Token] = []
    at, line = 0, 1
    while found := _TOKEN.match(text, at):
        kind = found.lastgroup or "mark"
        if found[0] == "*" and not tokens:
            found = _COMMENT.match(text, at) or found
        elif found[0] == ";":
            if tokens:
                yield Statement(tokens, layout)
            tokens = []
        elif kind != "skip":
            tokens.append(Token(kind, unquoted(found[0]) if kind == "string" else found[0], line))
        at, line = found.end(), line + found[0].count("\n")
    if tokens and tokens[0].text.lower() == "input":
        raise layout.fault(tokens[-1].line, "INPUT does not end with a semicolon")


def parse_sas(text: str, layout: Layout) -> None:
    for statement in _statements(text, layout):
        if statement.peek(1).text == "=":
            layout.assign(statement.line, statement.rest())
        elif statement.takes("input"):
            _input(statement, layout)
        elif statement.takes("infile", "filename"):
            _file_options(statement, layout)
        elif statement.takes("label"):
            while statement:
                name = statement.next()
                if name.kind == "name" and statement.takes("=") and statement.peek().kind == "string":
                    layout.labels[name.text.casefold()] = statement.next().text.strip()
        elif statement.takes("attrib", "format"):
            _attributes(statement, layout)
        elif statement.takes("value"):
            _value_labels(statement, layout)
        elif statement.takes("if", "where"):
            layout.skip(statement.line)


def _file_options(statement: Statement, layout: Layout) -> None:
    while statement:
        option = statement.next().text.lower()
        if option == "lrecl" and statement.takes("="):
            layout.record_length = statement.whole("the record's length")
        elif option == "firstobs" and statement.takes("="):
            layout.first_line = max(1, statement.whole("a line number"))


def _input(statement: Statement, layout: Layout) -> None:
    layout.begin(statement.line)
    column = 1
    while statement:
        line = statement.line
        if statement.takes("#"):
            if statement.whole("a line number") != 1:
                raise layout.fault(line, SEVERAL_LINES)
        elif statement.sees("/") or (statement.sees("@") and statement.peek(1).kind == "end"):
            raise layout.fault(line, SEVERAL_LINES)
        elif statement.takes("@"):
            column = statement.whole()
        elif statement.takes("+"):
            column += statement.whole()
        else:
            name = statement.name()
            if statement.takes("-"):
                for numbered in statement.numbered(name, statement.name()):
                    layout.add(line, Field(numbered))
                continue
            field = _field(statement, layout, name, column)
            layout.add(line, field)
            column = (field.last or 0) + 1


def _field(statement: Statement, layout: Layout, name: str, column: int) -> Field:
    is_text, token = statement.takes("$"), statement.peek()
    if token.kind == "format" or (token.kind == "number" and "." in token.text):
        found = _INFORMAT.fullmatch(statement.next().text.lower())
        if not found or found[1] not in ("", "f", "best", "char"):
            raise layout.fault(
                token.line, f"the informat {token.text[:40]} of {name} cannot be read. Use plain columns"
            )
        return Field(name, column, column + int(found[2]) - 1, int(found[3] or 0), is_text)
    if token.kind != "number":
        return Field(name, is_text=is_text)
    first, last = statement.columns()
    decimals = 0
    if statement.peek().kind == "number":
        if not re.fullmatch(r"\.?[0-9]{1,2}", statement.peek().text):
            raise statement.unexpected(f"the decimals of {name}")
        decimals = int(statement.next().text.lstrip("."))
    return Field(name, first, last, decimals, is_text)


def _attributes(statement: Statement, layout: Layout) -> None:
    """`a b LABEL="..." FORMAT=f.` after ATTRIB, and `a b f.` after FORMAT."""
    names: list[str] = []
    described = False
    while statement:
        token = statement.next()
        if token.kind == "name" and statement.takes("="):
            described = True
            if token.text.lower() == "label":
                layout.labels.update(dict.fromkeys(names, statement.next().text.strip()))
        elif token.kind == "name":
            if described:
                names, described = [], False
            names.append(token.text.casefold())
        elif token.kind in ("format", "number"):
            layout.label_set_of.update(dict.fromkeys(names, token.text.partition(".")[0].casefold()))
            described = True


def _value_labels(statement: Statement, layout: Layout) -> None:
    statement.takes("$")
    label_set = statement.next().text
    codes: list[str] = []
    is_range = False  # a label for 1 - 20 belongs to no single code
    while statement:
        if statement.takes("="):
            label = statement.next()
            for code in codes if label.kind == "string" and not is_range else ():
                layout.label_value(label_set, code, label.text)
            codes, is_range = [], False
        elif (found := statement.code()) is not None:
            codes.append(found)
            is_range |= statement.sees("-", "<")
        else:
            is_range |= statement.next().text.lower() == "low"
