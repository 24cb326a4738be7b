"""A study file under construction, with a comment on each guess."""

import json
import re
import textwrap
from collections.abc import Mapping

_ORDER = ["source", "panel", "durations", "episodes", "covariates", "spells", "design"]
_WIDTH = 116


class Draft:
    def __init__(self, name: str) -> None:
        self.name = name
        self.guesses: list[str] = []
        self._tables: dict[str, list[str]] = {}

    def say(self, guess: str) -> None:
        self.guesses.append(_one_line(guess).removesuffix(".") + ".")

    def set(self, table: str, key: str, value: object, comment: str = "", *, active: bool = True) -> None:
        """An inactive key is written as a comment, for the user to turn on."""
        lines = _assignment(key, value) if active else [f"{key} = {_toml(value)}"]
        above = [f"# {line}" for line in textwrap.wrap(_one_line(comment), _WIDTH)]
        if len(lines) == 1 and len(above) == 1 and len(lines[0]) + len(above[0]) < _WIDTH:
            above, lines = [], [f"{lines[0]}  {above[0]}"]
        self._tables.setdefault(table, []).extend(above + [line if active else f"# {line}" for line in lines])

    @property
    def text(self) -> str:
        lines = ["# Written by `sojourn init`. Each setting is a guess: check it against the codebook.", ""]
        lines += _assignment("name", self.name)
        for table in sorted(self._tables, key=lambda name: _ORDER.index(name) if name in _ORDER else len(_ORDER)):
            lines += ["", f"[{table}]", *self._tables[table]]
        return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())


def _assignment(key: str, value: object) -> list[str]:
    line = f"{key} = {_toml(value)}"
    if len(line) <= _WIDTH:
        return [line]
    if isinstance(value, Mapping):  # an inline table may not break across lines
        return [line for inner, item in value.items() for line in _assignment(f"{key}.{_key(inner)}", item)]
    return [f"{key} = [", *(f"    {_toml(item)}," for item in value), "]"] if isinstance(value, list) else [line]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def code_value(code: str) -> int | str:
    return int(code) if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", code) else code
