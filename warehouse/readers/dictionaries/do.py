"""Stata do-files, as PSID and IPUMS write them: `infix`, `label` and `replace x = x / 100`."""

import re
from collections.abc import Iterator

from sojourn.warehouse.readers.dictionaries.layout import SEVERAL_LINES, Field, Layout
from sojourn.warehouse.readers.dictionaries.tokens import NUMBER, Statement, Token

STORAGE_TYPE = re.compile(r"byte|int|long|float|double|str(\d{0,4}|L)")

_TOKEN = re.compile(
    r"(?P<skip>[^\S\n]+|/\*(?s:.*?)(?:\*/|\Z)|(?<!\S)///.*\n?|(?<!\S)//.*)|(?P<newline>\n)"
    r"|(?P<delimit>#d[elimt]*[ \t]*(?:;|cr).*)"
    r"""|`"(?P<compound>.*?)(?:"'|$)|"(?P<string>[^"\n]*)"?"""
    rf"|{NUMBER}|(?P<name>[^\W\d]\w*)|(?P<mark>.)",
    re.MULTILINE,
)
_COMMENTS = {"\n": re.compile(r"(?:[^\n/]+|///.*\n?|/)*+"), ";": re.compile(r"[^;]*")}
_CHANGES = ("recode", "mvdecode", "drop", "keep")


def statements(text: str, layout: Layout, line: int = 1) -> Iterator[Statement]:
    tokens: list[Token] = []
    at, end = 0, "\n"
    while found := _TOKEN.match(text, at):
        kind = found.lastgroup or "mark"
        if kind == "mark" and found[0] == "*" and not tokens:
            found, kind = _COMMENTS[end].match(text, at) or found, "skip"
        if kind == "delimit":
            end = ";" if ";" in found[0].split("/")[0] else "\n"
        elif kind in ("mark", "newline") and found[0] == end:
            if tokens:
                yield Statement(tokens, layout)
            tokens = []
        elif kind not in ("skip", "newline"):
            tokens.append(Token(kind.replace("compound", "string"), found[kind], line))
        at, line = found.end(), line + found[0].count("\n")
    if tokens:
        yield Statement(tokens, layout)


def parse_do(text: str, layout: Layout) -> None:
    if found := re.search(r"MAX_REC_LENGTH *: *([0-9]{1,9})", text):  # PSID's heading
        layout.record_length = int(found[1])
    for statement in statements(text, layout):
        while statement.takes_short("quietly", 3) or statement.takes_short("capture", 3) or statement.takes(":"):
            pass
        if statement.takes("infix"):
            if not statement.sees("using"):
                layout.begin(statement.line)
                read_infix(statement, layout)
                if not statement.sees("using"):
                    raise statement.unexpected("`using` after the variables")
                if "if" in statement.rest():
                    layout.skip(statement.line)
        elif statement.takes_short("label", 2):
            _label(statement, layout)
        elif statement.takes("replace"):
            layout.assign(statement.line, statement.rest())
        elif statement.takes(*_CHANGES):
            layout.skip(statement.line)


def read_infix(statement: Statement, layout: Layout) -> None:
    while statement and not statement.sees("using"):
        if statement.peek().kind == "number":
            count = statement.whole()
            if statement.takes_short("firstlineoffile", 5):
                layout.first_line = max(count, 1)
            elif count != 1 or not statement.takes("lines", ":"):
                raise layout.fault(statement.line, SEVERAL_LINES)
            continue
        is_text = False
        if STORAGE_TYPE.fullmatch(statement.peek().text) and statement.peek(1).kind == "name":
            is_text = statement.name().startswith("str")
        line, name = statement.line, statement.name()
        if statement.peek(1).text == ":":
            if statement.whole() != 1:
                raise layout.fault(line, SEVERAL_LINES)
            statement.next()
        layout.add(line, Field(name, *statement.columns(), is_text=is_text))


def _label(statement: Statement, layout: Layout) -> None:
    if statement.takes_short("variable", 3):
        name = statement.next().text
        layout.labels[name.casefold()] = " ".join(statement.rest()).strip()
    elif statement.takes_short("define", 2):
        label_set = statement.next().text
        while statement and not statement.sees(","):
            code = statement.code() if statement.peek().kind != "string" else None
            label = statement.next()
            if code is not None and label.kind in ("string", "name"):
                layout.label_value(label_set, code, label.text)
            elif label.text == "`":  # a loop's macro: only Stata knows its value
                return
    elif statement.takes_short("values", 3):
        words = [word.casefold() for word in statement.rest()]
        words = words[: words.index(",")] if "," in words else words
        layout.label_set_of.update(dict.fromkeys(words[:-1], words[-1] if words else ""))
