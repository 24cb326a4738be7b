"""The members of a series among the source's columns, with what is odd about them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from functools import cached_property
from itertools import pairwise

import duckdb

from sojourn.schemas.errors import StudyError, listing, nearest
from sojourn.schemas.study import Study
from sojourn.schemas.study.series import Series, is_pattern, pattern_regex, question_of, resolve, year_pivot


class Members:
    def __init__(self, con: duckdb.DuckDBPyConnection, study: Study, table: str, names: Sequence[str]) -> None:
        self._con, self._study, self._table, self._names = con, study, table, names
        self._doubts: dict[str, list[str]] = {}

    @property
    def warnings(self) -> list[str]:
        return [doubt for doubts in self._doubts.values() for doubt in doubts]

    def columns(self, series: Series, place: str) -> dict[int, str]:
        """The column of each number."""
        question = question_of(series)
        if question is not None and self._questions:
            series = self._asked(question, place)
        return resolve(series, self._names, place)

    def resolve(self, series: Series, place: str) -> dict[int, str]:
        """The column of each wave, in order."""
        columns = self.columns(series, place)
        if not isinstance(series, str):
            return columns
        pivot = self._pivot if _has_two_digits(series, columns) else None
        if series not in self._doubts:
            self._doubts[series] = list(self._left_out(series, columns, place))
        if pivot is None:
            return columns
        return dict(sorted((year + (2000 if year < pivot else 1900), name) for year, name in columns.items()))

    @cached_property
    def _pivot(self) -> int | None:
        """Where emp97 to emp02 are 1997 to 2002, every series of two digits is read likewise."""
        panel = self._study.panel
        for series in (panel and (panel.state or panel.event), *self._study.series.values()):
            if (
                isinstance(series, str)
                and is_pattern(series)
                and any(map(pattern_regex(series).fullmatch, self._names))
            ):
                columns = resolve(series, self._names, series)
                if _has_two_digits(series, columns) and (pivot := year_pivot(list(columns))) is not None:
                    return (pivot + max(year for year in columns if year < pivot) + 1) // 2
        return None

    def _left_out(self, pattern: str, columns: dict[int, str], place: str) -> Iterator[str]:
        """Columns that the pattern just misses, and failing those, holes in an even run of waves."""
        steps = [later - earlier for earlier, later in pairwise(columns)]
        usual = min(steps, default=1)
        if steps and (near := list(_near_misses(self._names, columns, usual))):
            yield (
                f"{place}: {listing(near)} looks like a member of {pattern!r} and does not match it, so its wave is "
                "left out. If it is one, rename it, or name each wave's column."
            )
            return
        holes = [
            wave + usual
            for at, wave in enumerate(list(columns)[:-1])
            if steps[at] == 2 * usual and 0 < at < len(steps) - 1 and steps[at - 1] == steps[at + 1] == usual
        ]
        if len(holes) == 1 and Counter(steps)[usual] == len(steps) - 1 >= 4:
            yield (
                f"{place}: {pattern!r} has no column for wave {holes[0]}, and its other waves are evenly spaced. "
                "If there was no such wave, name each wave's column to say so."
            )

    @cached_property
    def _questions(self) -> list[tuple[str, str, str]]:
        """Each column's question and survey year, as the variable list gave them."""
        if self._table != "raw.source":
            return []
        try:
            return self._con.execute(
                "SELECT variable, question, year FROM raw.variables WHERE question <> ''"
            ).fetchall()
        except (duckdb.CatalogException, duckdb.BinderException):
            return []

    def _asked(self, question: str, place: str) -> dict[str, str]:
        found = [(name, year) for name, asked, year in self._questions if asked.casefold() == question.casefold()]
        if not found:
            known = dict.fromkeys(asked for _, asked, _ in self._questions)
            raise StudyError(f"{place}: the variable list has no question {question!r}. {nearest(question, known)}")
        years: dict[str, str] = {}
        for name, year in found:
            if not re.fullmatch(r"\d{4}", str(year)):
                raise StudyError(f"{place}: {name} has the year {year!r}, which is no wave. Name each wave's column.")
            if years.setdefault(str(year), name) != name:
                raise StudyError(
                    f"{place}: both {years[str(year)]} and {name} ask {question!r} in {year}. Name each wave's column."
                )
        return years


def _has_two_digits(pattern: str, columns: dict[int, str]) -> bool:
    found = (pattern_regex(pattern).fullmatch(name) for name in columns.values())
    return all(match is not None and len(match[1]) == 2 for match in found)


def _near_misses(names: Sequence[str], columns: dict[int, str], step: int) -> Iterator[str]:
    """The columns that would fill a hole in the series, or continue it, but for a slip in their names."""
    members, first, last = set(columns.values()), min(columns), max(columns)
    stems = {name: re.sub(r"\d+", "#", name.casefold()) for name in names}
    sizes, usual = Counter(stems.values()), stems[columns[first]]
    # A column with fellows is a member of another series.
    for name, stem in ((name, stem) for name, stem in stems.items() if sizes[stem] < 3 and name not in members):
        lacking = [int(digits) for digits in re.findall(r"(?<!\d)\d{1,9}(?!\d)", name) if int(digits) not in columns]
        if re.sub(r"[\W_]", "", stem) == re.sub(r"[\W_]", "", usual):
            yield from [name] * any(first - step <= wave <= last + step for wave in lacking)
        elif any(first < wave < last for wave in lacking):
            yield from [name] * (sorted(stem) == sorted(usual) or SequenceMatcher(None, stem, usual).ratio() >= 0.75)
