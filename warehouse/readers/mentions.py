"""Which source columns a study mentions, known before any file is opened."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Self

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import mentioned
from sojourn.schemas.study import Study
from sojourn.schemas.study.episodes import roster_names
from sojourn.schemas.study.section import Code, code_text
from sojourn.schemas.study.series import is_pattern, pattern_regex

_TABLES = {"panel", "durations", "episodes", "periods", "covariates", "spells", "recurrence", "design"}
# Keys whose text is a code or a choice, not a column.
_NOT_COLUMNS = {
    "panel": {"states", "event_codes"},
    "episodes": {"unit", "priority", "between"},
    "spells": {"first_spell", "absorbing", "last_period", "attrition", "smooth"},
    "design": {"weight_at", "lonely_psu", "method"},
}


@dataclass(frozen=True)
class Mentions:
    """Names, expressions and patterns (`texts`), and runs of columns in file order (`ranges`)."""

    texts: tuple[str, ...] = ()
    ranges: tuple[tuple[str, str], ...] = ()
    # Of an NLS variable list, in lower case.
    questions: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study) -> Self:
        source = study.source
        given = [
            study.model_dump(include=_TABLES, exclude=_NOT_COLUMNS, exclude_defaults=True),
            [source.id, source.where, list(source.missing) if isinstance(source.missing, dict) else []],
            [list(join.on) for join in source.join],
            [*study.series.values(), *study.groups.values(), *study.derive.values()],
            [[*link.on.values(), *(() if link.path else link.on)] for link in study.links.values()],
        ]
        return cls.within(given)

    @classmethod
    def within(cls, given: object) -> Self:
        """Those in some keys' values."""
        found = set(_leaves(given))
        for text in [item for item in found if isinstance(item, str) and "{n}" in item]:
            # An expression over a roster's entry names series, and may name plain columns beside them.
            found |= {*roster_names(text), text.replace("{n}", "0")}
        texts = sorted(item for item in found if isinstance(item, str))
        pairs = sorted(item for item in found if isinstance(item, tuple))
        questions = (last.casefold() for first, last in pairs if not first)
        return cls(tuple(texts), tuple(pair for pair in pairs if pair[0]), tuple(questions))

    @cached_property
    def _patterns(self) -> list[re.Pattern[str]]:
        return [pattern_regex(text) for text in self.texts if is_pattern(text)]

    def among(self, columns: Sequence[str], questions: Mapping[str, str | None] | None = None) -> set[str]:
        """Those of `columns` that are mentioned. `questions` has the question that each answers, if known."""
        position = {column.casefold(): at for at, column in enumerate(columns)}
        plain = [text.strip() for text in self.texts if not is_pattern(text)]
        found = {columns[position[text.casefold()]] for text in plain if text.casefold() in position}
        for expression in plain:
            if expression.casefold() not in position and not expression.isidentifier():
                found.update(mentioned(expression, columns))
        found.update(name for name, asked in (questions or {}).items() if str(asked).casefold() in self.questions)
        for pattern in self._patterns:
            found.update(filter(pattern.fullmatch, columns))
        for first, last in self.ranges:
            ends = [position[end] for end in (first.strip().casefold(), last.strip().casefold()) if end in position]
            if ends:
                found.update(columns[min(ends) : max(ends) + 1])
        return found


def _leaves(value: object) -> Iterator[str | tuple[str, str]]:
    """Each text, each range as its two ends, and each question as a range with no first end."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping) and set(value) == {"question"} and isinstance(value["question"], str):
        yield from (value["question"], ("", value["question"]))
    elif isinstance(value, Mapping | list):
        if isinstance(value, Mapping) and set(value) == {"from", "to"}:
            yield str(value["from"]), str(value["to"])
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(item)


def matching(entry: str, columns: Iterable[str]) -> list[str]:
    """The columns that an entry of `columns` asks for: a name, a series such as `emp{wave}`, or a glob."""
    if is_pattern(entry):
        return list(filter(pattern_regex(entry).fullmatch, columns))
    wanted = entry.strip().casefold()
    is_glob = "*" in wanted or "?" in wanted
    return [name for name in columns if name.casefold() == wanted or (is_glob and fnmatchcase(name.casefold(), wanted))]


def asked_for(entries: Sequence[str], columns: Sequence[str], place: str) -> set[str]:
    for entry in entries:
        if not matching(entry, columns):
            raise StudyError(f"{place}: no column matches {entry!r}. {nearest(entry, columns)}")
    return {name for entry in entries for name in matching(entry, columns)}


def state_codes(study: Study) -> list[str]:
    """The codes that the study gives a meaning, so that `NA` stays North America where a study says so."""
    states = study.panel.states if study.panel and study.panel.states else {}
    return sorted({code_text(code) for codes in states.values() for code in codes if isinstance(code, Code)} - {""})


def state_mentions(study: Study) -> Mentions:
    """The columns that the state or the event is read from."""
    panel, episodes = study.panel, study.episodes
    given = [panel and panel.state, panel and panel.event, episodes and episodes.state]
    return Mentions.within([study.series_named(value) for value in given if value])


def missing_words(study: Study) -> dict[str, list[str]]:
    """The `missing` codes that are words, by column or series (`*` is every column)."""
    missing = study.source.missing
    by_entry = missing if isinstance(missing, dict) else {"*": missing}
    words = {
        entry: [code for code in codes if isinstance(code, str) and not re.fullmatch(r"[+-]?\d+\.?\d*", code)]
        for entry, codes in by_entry.items()
    }
    return {entry: codes for entry, codes in words.items() if codes}
