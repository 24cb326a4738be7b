"""The words of one statement, read from left to right."""

import re
from typing import NamedTuple

from sojourn.schemas.errors import DataError
from sojourn.schemas.limits import MAX_COLUMNS
from sojourn.warehouse.readers.dictionaries.layout import Layout

NUMBER = r"(?P<number>[0-9]+\.[0-9]+|\.[0-9]+|[0-9]+)"


class Token(NamedTuple):
    kind: str  # name, number, string or mark
    text: str
    line: int


class Statement:
    def __init__(self, tokens: list[Token], layout: Layout) -> None:
        self._tokens, self._layout, self._at = tokens, layout, 0

    def __bool__(self) -> bool:
        return self._at < len(self._tokens)

    @property
    def line(self) -> int:
        return self._tokens[min(self._at, len(self._tokens) - 1)].line

    def peek(self, ahead: int = 0) -> Token:
        at = self._at + ahead
        return self._tokens[at] if at < len(self._tokens) else Token("end", "", self.line)

    def next(self) -> Token:
        token = self.peek()
        self._at += 1
        return token

    def rest(self) -> list[str]:
        return [token.text for token in self._tokens[self._at :]]

    def sees(self, *words: str) -> bool:
        return self.peek().kind != "string" and self.peek().text.lower() in words

    def takes(self, *words: str) -> bool:
        found = self.sees(*words)
        self._at += found
        return found

    def takes_short(self, word: str, least: int) -> bool:
        """A keyword, or its first `least` letters or more."""
        return self.takes(*(word[:length] for length in range(least, len(word) + 1)))

    def unexpected(self, wanted: str) -> DataError:
        found = repr(self.peek().text[:40]) if self else "the end of the statement"
        return self._layout.fault(self.line, f"expected {wanted}, found {found}")

    def name(self) -> str:
        if self.peek().kind != "name":
            raise self.unexpected("a variable's name")
        return self.next().text

    def whole(self, wanted: str = "a column number") -> int:
        if self.peek().kind != "number" or not re.fullmatch(r"[0-9]{1,9}", self.peek().text):
            raise self.unexpected(wanted)
        return int(self.next().text)

    def columns(self) -> tuple[int, int]:
        """`5 - 7`, or `5`."""
        first = self.whole()
        return first, self.whole() if self.takes("-") else first

    def code(self) -> str | None:
        """A value, if one comes next: a number with its sign, or quoted text."""
        if self.sees("-") and self.peek(1).kind == "number":
            return self.next().text + self.next().text
        return self.next().text if self.peek().kind in ("number", "string") else None

    def numbered(self, first: str, last: str) -> list[str]:
        """The names from x01 to x12."""
        stem = first.rstrip("0123456789")
        low, high = first[len(stem) :], last[len(stem) :]
        fits = last.casefold().startswith(stem.casefold()) and re.fullmatch(r"[0-9]{1,9} [0-9]{1,9}", f"{low} {high}")
        if not fits or not 0 <= int(high) - int(low) < MAX_COLUMNS:
            raise self._layout.fault(self.line, f"{first} to {last} is not a run of numbered names")
        return [f"{stem}{n:0{len(low)}}" for n in range(int(low), int(high) + 1)]


def unquoted(text: str) -> str:
    """The content of a string in which a doubled quote stands for one."""
    quote = text[0]
    return text[1:].removesuffix(quote).replace(2 * quote, quote)
