"""A study file under construction, with a comment on each guess."""

import json
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence

_ORDER = ["source", "panel", "durations", "periods", "episodes", "covariates", "spells", "design"]
_WIDTH = 116

# Puts a question with its options to the user, and returns the index of the one chosen.
Ask = Callable[[str, Sequence[str]], int]


class Draft:
    def __init__(self, name: str, ask: Ask | None = None, saw_all: bool = True) -> None:
        self.name, self._ask = name, ask
        self.saw_all = saw_all  # whether every row was read
        self.guesses: list[str] = []
        self._doubts: list[tuple[str, str]] = []  # each with the key that it is about
        self._tables: dict[str, list[tuple[str, list[str]]]] = {}

    def say(self, guess: str) -> None:
        self.guesses.append(_one_line(guess).removesuffix(".") + ".")

    def checked(self, fact: str) -> None:
        self.say(f"Checked: {fact}")

    def check(self, key: str, doubt: str) -> None:
        """Leave a doubt to the user: in what is printed, and above `key` in the study."""
        self.say(f"CHECK: {doubt}")
        self._doubts.append((key, self.guesses[-1]))

    @property
    def n_doubts(self) -> int:
        return len(self._doubts)

    def choose(self, key: str, question: str, options: Sequence[str], flag: str = "") -> int:
        """The option that the user picks. With nobody to ask it is the first, marked as a doubt."""
        if len(options) > 1 and self._ask:
            return self._ask(_one_line(question), [_one_line(option) for option in options])
        if len(options) > 1:
            others = "; ".join(options[1:]) + (f" ({flag} chooses)" if flag else "")
            self.check(key, f"{question} Taken: {options[0]}. Or else: {others}")
        return 0

    def set(self, table: str, key: str, value: object, comment: str = "", *, active: bool = True) -> None:
        """An inactive key is written as a comment, for the user to turn on."""
        if key == "join" and isinstance(value, list):
            joins = [[line for pair in join.items() for line in _assignment(*pair)] for join in value]
            self._tables["source.join"] = [(key, ["", "[[source.join]]", *lines]) for lines in joins]
            return
        lines = _assignment(key, value) if active else [f"{key} = {_toml(value)}"]
        above = _comment(comment)
        if len(lines) == 1 and len(above) == 1 and len(lines[0]) + len(above[0]) < _WIDTH:
            above, lines = [], [f"{lines[0]}  {above[0]}"]
        self._tables.setdefault(table, []).append((key, above + [line if active else f"# {line}" for line in lines]))

    @property
    def text(self) -> str:
        doubts = list(self._doubts)

        def marks(key: str | None) -> list[str]:
            about = [doubt for doubt in doubts if key in (None, doubt[0])]
            doubts[:] = [doubt for doubt in doubts if doubt not in about]
            return [line for _, text in about for line in _comment(text)]

        body = []
        for table in sorted(
            self._tables, key=lambda name: [*_ORDER, name.partition(".")[0]].index(name.partition(".")[0])
        ):
            body += [] if table == "source.join" else ["", f"[{table}]"]
            body += [line for key, lines in self._tables[table] for line in (*marks(key), *lines)]
        heading = "# Written by `sojourn init`. Each setting is a guess: check it against the codebook."
        return "\n".join([heading, *marks(None), "", *_assignment("name", self.name), *body]) + "\n"


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(_one_line(text), _WIDTH)]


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
