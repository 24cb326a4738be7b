"""Users' names and text, written into SQL as names and text."""

import re
from collections.abc import Iterable

# Text, a comment or a function's name is no column.
_TOKEN = re.compile(r"""'(?:[^']|'')*'|--.*|"((?:[^"]|"")*)"|\w+\s*\(|([^\W\d][\w$]*)""")
_STRUCTURE = re.compile(r"""'(?:[^']|'')*'|--.*|"(?:[^"]|"")*"|[\w$]+|[][()]""")


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def bare_key(text: str) -> str:
    """SQL for a key without the zeros that one format keeps and another drops: 007 and 7.0 are 7."""
    return rf"regexp_replace({text}, '^0*([0-9]+?)(\.0+)?$', '\1')"


def mentioned(expression: str, columns: Iterable[str]) -> list[str]:
    """The columns that an expression may use: itself if it is a column's name, else those named in it."""
    by_case = {column.casefold(): column for column in columns}
    if expression.casefold() in by_case:
        return [by_case[expression.casefold()]]
    words = ((quoted.replace('""', '"') or bare).casefold() for quoted, bare in _TOKEN.findall(expression))
    return list(dict.fromkeys(by_case[word] for word in words if word in by_case))


def conditions(expression: str) -> list[str]:
    """The conditions that AND joins at the top of an expression; the whole of it if OR does too."""
    parts, start, depth, between = [], 0, 0, False
    for token in _STRUCTURE.finditer(expression):
        word = token.group().upper()
        depth += (word in ("(", "[", "CASE")) - (word in (")", "]", "END"))
        if depth:
            continue
        if word == "OR":
            return [expression]
        if word == "AND" and not between:
            parts.append(expression[start : token.start()].strip())
            start = token.end()
        between = word == "BETWEEN" or (between and word != "AND")
    return [*parts, expression[start:].strip()]


def all_of(parts: Iterable[str]) -> str | None:
    # A part may end in a comment.
    return " AND ".join(f"({part}\n)" for part in parts) or None
