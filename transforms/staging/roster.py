"""A roster: a row for each person, with a set of columns for each episode, such as `married{n}` and `ended{n}`."""

from collections.abc import Sequence

from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.sql import identifier
from sojourn.schemas.study.episodes import ROSTER_NAME, roster_names
from sojourn.schemas.study.series import pattern_regex
from sojourn.transforms.expressions.binding import NUMBERS
from sojourn.transforms.staging.source import SourceView, Term


class Roster:
    """Its entries are the numbers that `start` has columns for. A file with a row for each episode has none."""

    def __init__(self, source: SourceView, start: str) -> None:
        self._source = source
        names = self._names(start)
        self.numbers = list(source.resolve(names[0], "[episodes] start")) if names else []

    def entries(self, text: str, place: str) -> list[Term]:
        """The expression for each entry; without a roster, for the row."""
        if not self.numbers:
            if "{n}" in text and self._names(text):
                raise StudyError(f"{place}: {{n}} numbers a roster's entries, so [episodes] start must have it too.")
            return [self._source.expression(text, place)]
        columns = {name: self._source.resolve(name, place) for name in self._names(text)}
        for name, found in columns.items():
            if lacking := [number for number in self.numbers if number not in found]:
                raise StudyError(f"{place}: {name!r} has no column for the entries {listing(lacking)} of `start`.")
            if extra := [column for number, column in found.items() if number not in self.numbers]:
                raise StudyError(f"{place}: [episodes] start has no column to go with {listing(extra)}.")

        def entry(number: int) -> str:
            if text in columns:
                return columns[text][number]
            named = {name: identifier(found[number]) for name, found in columns.items()}
            return ROSTER_NAME.sub(lambda m: named.get(m[0].strip('"'), m[0]), text).replace("{n}", str(number))

        return [self._source.expression(entry(number), place) for number in self.numbers]

    def listed(self, entries: Sequence[Term]) -> Term:
        """The entries as one term: a list, for a roster."""
        place = entries[0].place
        if not self.numbers:
            return entries[0]
        # A column with no value has no type of its own.
        (filled,) = self._source.fetch(self._source.select(", ".join(f"count({t.sql})" for t in entries)), place)
        kinds = {term.type for term, n in zip(entries, filled, strict=True) if n} or {entries[0].type}
        kind = max(kinds, key=NUMBERS.index) if kinds <= set(NUMBERS) else kinds.pop() if len(kinds) == 1 else "VARCHAR"
        cells = (term.cast(kind).sql if n else f"NULL::{kind}" for term, n in zip(entries, filled, strict=True))
        return Term(f"[{', '.join(cells)}]", kind, place, tuple(f"of entry {number}" for number in self.numbers))

    def _names(self, text: str) -> list[str]:
        """The text itself if it names columns, whatever their spelling, and else the names in it that have {n}."""
        whole = "{n}" in text and any(map(pattern_regex(text).fullmatch, self._source.names))
        return [text] if whole else roster_names(text)
