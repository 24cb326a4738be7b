"""Users' names and text, written into SQL as names and text."""

import re
from collections.abc import Iterable

_TOKEN = re.compile(r"""'(?:[^']|'')*'|"((?:[^"]|"")*)"|([^\W\d][\w$]*)""")


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def mentioned(expression: str, columns: Iterable[str]) -> list[str]:
    """The columns that an expression may use: itself if it is a column's name, else those named in it."""
    by_case = {column.casefold(): column for column in columns}
    if expression.casefold() in by_case:
        return [by_case[expression.casefold()]]
    words = ((quoted.replace('""', '"') or bare).casefold() for quoted, bare in _TOKEN.findall(expression))
    return list(dict.fromkeys(by_case[word] for word in words if word in by_case))
