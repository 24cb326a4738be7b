"""The column that says whether a spell ended, and which of its codes does."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import polars as pl

from sojourn.pipelines.init.codes import read_codes
from sojourn.pipelines.init.draft import code_value
from sojourn.pipelines.init.excerpt import Excerpt
from sojourn.pipelines.init.notes import Notes, in_sql
from sojourn.schemas.errors import listing
from sojourn.schemas.sql import literal

_NAMES = (
    r"event status d delta fail\w* died dead death \w*event\w* \w*cens(or\w*|\d*) ended exit(ed)?"
    r" (fu?|vital_?)?stat(us)? outcome y"
)
# Names that say "event" even where no column says "duration".
PLAINLY_EVENT = re.compile(r"event|cens|fail|died|dea[dt]|delta", re.IGNORECASE)
_NO_EVENT = re.compile(r"0|no|n|false|alive|living|ongoing|none|(right.?)?cens\w*|no event", re.IGNORECASE)


@dataclass(frozen=True)
class Ending:
    """The rows in which `column` is `censored` did not end. With `is_sure`, the codes leave no doubt of it."""

    column: str
    values: list[str]
    censored: str
    is_sure: bool

    def ended(self, excerpt: Excerpt) -> pl.Series:
        text = excerpt.text(self.column)
        return (text.is_in(self.values) & (text != self.censored)).fill_null(False)

    @property
    def sql(self) -> str:
        if self.values == ["0", "1"] and self.censored == "0":
            return self.column
        others = [value for value in self.values if value != self.censored]
        sign, code = ("=", others[0]) if len(others) == 1 else ("<>", self.censored)
        return f"{in_sql(self.column)} {sign} {code if isinstance(code_value(code), int) else literal(code)}"


def ending_of(excerpt: Excerpt, name: str) -> Ending | None:
    codes = read_codes(excerpt, [name])
    if codes is None or not 2 <= len(codes.states) <= 6:
        return None
    values = codes.states
    named = [value for value in values if _NO_EVENT.fullmatch(codes.labels.get(value, value))]
    worded = [value for value in named if re.search(r"[a-z]{5}", codes.labels.get(value, value).lower())]
    worded = [value for value in worded if value.lower() != "false"]
    if not named and values not in (["0", "1"], ["1", "2"]):
        return None
    # censor1, censor2, ... are usually one flag for each way of leaving.
    if not worded and len(values) == 2 and re.fullmatch(r"\D*cens\D*", name, re.IGNORECASE):
        return Ending(name, values, next(value for value in values[::-1] if value not in named), False)
    return Ending(name, values, (worded or named or values)[0], bool(named))


def named_endings(excerpt: Excerpt, used: Collection[str] = ()) -> list[Ending]:
    return [found for name in excerpt.matching(_NAMES) if name not in used and (found := ending_of(excerpt, name))]


def settle_ending(notes: Notes, table: str, ending: Ending, times: pl.Series | None = None) -> Ending:
    """Write the event. Where follow-up stops at one time for many, the code that they share is censoring."""
    draft, excerpt, name = notes.draft, notes.excerpt, ending.column
    text = excerpt.text(name)
    if not ending.is_sure:
        options = [ending.censored, *(value for value in ending.values if value != ending.censored)]
        longest = text.filter(times == times.max()).drop_nulls() if times is not None else text.clear()
        share = {value: (longest == value).sum() / max(len(longest), 1) for value in options}
        heaped = [value for value in options if share[value] > max(0.8, (text == value).sum() / len(text))]
        if len(longest) >= 10 and heaped:
            options.sort(key=lambda value: value not in heaped)
            draft.checked(f"most of the {len(longest):,} longest spells have {name} = {options[0]}, as if censored")
        at = draft.choose("event", "Which spells are censored?", [f"those with {name} = {value}" for value in options])
        ending = Ending(name, ending.values, options[at], True)
    ends = [value for value in ending.values if value != ending.censored]
    meaning = f"{name} = {listing(ends)} was taken to mean that the spell ended; the other rows are censored"
    draft.set(table, "event", ending.sql, meaning)
    draft.say(f"Event: {meaning}")
    if len(ends) > 1:
        draft.set(table, "next_state", f"CASE WHEN {ending.sql} THEN {in_sql(name)} END", "the ways of leaving")
    if n_unknown := int((~text.is_in(ending.values).fill_null(False)).sum()):
        notes.missing([name], [value for value in excerpt.counts(name) if value not in ending.values])
        notes.only(f"{in_sql(name)} IS NOT NULL", f"{name} is missing", n_unknown)
    return ending
