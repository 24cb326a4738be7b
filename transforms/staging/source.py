"""The study's expressions and series as SQL over the source, with its missing codes and `where` applied."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import duckdb

from sojourn.schemas.errors import DataError, StudyError, nearest
from sojourn.schemas.sql import identifier, literal, mentioned
from sojourn.schemas.study import Study
from sojourn.schemas.study.section import Code, code_text
from sojourn.schemas.study.series import find_column, is_pattern, resolve

# Faults of a value, which only show when a query runs.
VALUE_FAULTS = (duckdb.DataError, duckdb.InvalidInputException)

_TYPES = {
    **dict.fromkeys(
        ("BOOLEAN", "TINYINT", "UTINYINT", "SMALLINT", "USMALLINT", "INTEGER", '"NULL"', "NULL"), "INTEGER"
    ),
    **dict.fromkeys(("UINTEGER", "BIGINT"), "BIGINT"),
    **dict.fromkeys(("UBIGINT", "HUGEINT", "UHUGEINT", "FLOAT", "DOUBLE", "DECIMAL"), "DOUBLE"),
    **dict.fromkeys(("VARCHAR", "ENUM", "UUID", "TIME"), "VARCHAR"),
    **dict.fromkeys(("DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"), "DATE"),
}
_NUMBERS = ("INTEGER", "BIGINT", "DOUBLE")


@dataclass(frozen=True)
class Term:
    """SQL for one value a row or, if it has `columns`, for a list of one value a wave."""

    sql: str
    type: str
    # The study key that it comes from.
    place: str
    columns: tuple[str | None, ...] | None = None

    @property
    def is_number(self) -> bool:
        return self.type in _NUMBERS

    @property
    def values(self) -> str:
        """SQL for its values, one to a row."""
        return self.sql if self.columns is None else f"unnest({self.sql})"

    @property
    def places(self) -> str:
        """SQL for the index of each of `values` in its list."""
        return "0" if self.columns is None else f"unnest(range({len(self.columns)}))"

    def map(self, before: str, after: str, kind: str) -> "Term":
        """Wrap each value in the SQL `before` and `after`."""
        if self.columns is None:
            return replace(self, sql=f"{before}{self.sql}{after}", type=kind)
        return replace(self, sql=f"list_transform({self.sql}, lambda __v: {before}__v{after})", type=kind)

    def cast(self, kind: str) -> "Term":
        return self if kind == self.type else self.map("CAST(", f" AS {kind})", kind)


@dataclass(frozen=True)
class Culprit:
    """A value at fault, and where it first stands."""

    value: Any
    person: str
    column: str | None

    def __str__(self) -> str:
        value = repr(self.value) if isinstance(self.value, str) else code_text(self.value)
        return f"{value} ({f'column {self.column}, ' if self.column else ''}person {self.person})"


class SourceView:
    """Queries name the source's columns, `__id` and `__row`; each sees only the columns that it mentions."""

    def __init__(self, con: duckdb.DuckDBPyConnection, study: Study, table: str) -> None:
        self.con, self.table = con, table
        self.types = {name: kind for name, kind, *_ in con.execute(f"DESCRIBE {table}").fetchall()}
        self.names = list(self.types)
        self.ids = [find_column(name, self.names, "[source] id") for name in study.source.id]
        self._codes = self._missing_codes(study)
        self._defined: dict[str, str] = {}
        self.where: Term | None = None
        if study.source.where is not None:
            self.where = self.number(self.expression(study.source.where, "[source] where"))

    def expression(self, text: str, place: str) -> Term:
        used = mentioned(text, self.names)
        for name in used:
            if name not in self._defined:
                self._defined[name] = self._cleaned([name], place, listed=False).sql
        is_column = len(used) == 1 and used[0].casefold() == text.casefold()
        sql = identifier(used[0]) if is_column else f"({text}\n)"
        if not is_column and re.search(r"\b(random|uuid\w*|gen_random_uuid)\s*\(", text, re.IGNORECASE):
            raise StudyError(
                f"{place}: {text!r} would differ each time it is worked out. "
                "For a sample that repeats, write hash(id) % 10 = 0."
            )
        try:
            if len(self.con.extract_statements(f"SELECT {sql}")) > 1:
                raise StudyError(f"{place}: {text!r} should be one expression.")
            described = self.con.execute(f"DESCRIBE SELECT __row, {sql} FROM {self._rows(sql)}").fetchall()
        except duckdb.Error as error:
            raise StudyError(f"{place}: {self._explain(error, text)}") from None
        given = described[-1][1]
        kind = None if given.endswith("]") else _TYPES.get(re.split(r"[( ]", given)[0])
        if kind is None or len(described) != 2:
            raise StudyError(f"{place}: {text!r} gives {given}, and should give one number, text or date.")
        return Term(sql, given, place).cast(kind)

    def series(self, columns: Sequence[str | None], place: str, may_mix: bool = False) -> Term:
        """The columns as one list, so that a query costs the same however many waves there are."""
        term = self._cleaned(columns, place, listed=True, may_mix=may_mix)
        alias = f"__series_{len(self._defined)}"
        self._defined[alias] = term.sql
        return replace(term, sql=alias)

    def number(self, term: Term) -> Term:
        """The term as a number; text is refused unless all of it spells numbers."""
        if term.is_number:
            return term
        if found := self.find(term, "TRY_CAST(CAST(v AS VARCHAR) AS DOUBLE) IS NULL"):
            raise DataError(f"{term.place}: {found} is not a number. Mend it, or list it under [source] missing.")
        return term.cast("VARCHAR").cast("DOUBLE")

    def relation(self, mentions: str, every_row: bool = False) -> str:
        """The kept rows, with the columns that this SQL mentions."""
        if self.where is None or every_row:
            return self._rows(mentions)
        where = self.where.sql
        return f"(FROM (SELECT *, {where} AS __kept FROM {self._rows(f'{mentions} {where}')}) WHERE __kept <> 0)"

    def select(self, columns: str, every_row: bool = False) -> str:
        return f"SELECT {columns} FROM {self.relation(columns, every_row)}"

    def fetch(self, query: str, place: str) -> list[tuple[Any, ...]]:
        try:
            return self.con.execute(query).fetchall()
        except VALUE_FAULTS as error:
            raise DataError(f"{place}: {first_line(error)}") from None

    def find(self, term: Term, condition: str, only: Term | None = None) -> Culprit | None:
        """The first value `v`, not NULL, that meets the condition. `only` says which of the values count."""
        cells = self.select(
            f"__row, __id, {term.values} AS v, {term.places} AS i, {only.values if only else 'true'} AS o"
        )
        query = (
            f"SELECT v, __id, i FROM ({cells}) WHERE o AND v IS NOT NULL AND ({condition}) ORDER BY __row, i LIMIT 1"
        )
        for value, person, at in self.fetch(query, term.place):
            return Culprit(value, person, term.columns[at] if term.columns else None)
        return None

    def _rows(self, mentions: str) -> str:
        # A column named rowid hides DuckDB's own.
        row = "row_number() OVER () - 1" if any(name.casefold() == "rowid" for name in self.names) else "rowid"
        parts = [self.id_part(name) for name in self.ids] or [f"CAST({row} + 1 AS VARCHAR)"]
        person = " || '-' || ".join(parts)
        used = (f"{self._defined[name]} AS {identifier(name)}" for name in mentioned(f"({mentions})", self._defined))
        return f"(SELECT {', '.join([f'{row} AS __row', f'{person} AS __id', *used])} FROM {self.table})"

    def id_part(self, name: str) -> str:
        text = f"CAST({identifier(name)} AS VARCHAR)"
        return f"nullif({text}, '')" if self.types[name] == "VARCHAR" else rf"regexp_replace({text}, '\.0+$', '')"

    def _missing_codes(self, study: Study) -> dict[str, tuple[Code, ...]]:
        missing = study.source.missing
        codes: dict[str, tuple[Code, ...]] = {}
        if isinstance(missing, list):
            codes = dict.fromkeys(self.names, tuple(missing))
        else:
            for key, listed in missing.items():
                place = "[source] missing"
                names = resolve(key if is_pattern(key) else [key], self.names, place).values()
                codes |= {name: (*codes.get(name, ()), *listed) for name in names}
        return {name: listed for name, listed in codes.items() if name not in self.ids}

    def _cleaned(self, columns: Sequence[str | None], place: str, listed: bool, may_mix: bool = False) -> Term:
        """SQL over the source's table for a column, or a list of columns, without its missing codes."""
        names = [name for name in columns if name is not None]
        kinds = {_TYPES.get(re.split(r"[( ]", self.types[name])[0], self.types[name]) for name in names}
        kind = max(kinds, key=_NUMBERS.index) if kinds <= set(_NUMBERS) else "VARCHAR"
        kind = kinds.copy().pop() if len(kinds) == 1 else kind
        codes = [set(self._codes.get(name, ())) for name in names]
        shared = set.intersection(*codes)

        def cell(name: str | None) -> str:
            if name is None:
                return "NULL"
            own = set(self._codes.get(name, ())) - shared
            same = self.types[name] == kind or not (listed or own or shared)
            return _without(identifier(name) if same else f"CAST({identifier(name)} AS {kind})", own, kind)

        if not listed:
            term = Term(_without(cell(names[0]), shared, kind), kind, place)
        else:
            cells = f"[{', '.join(map(cell, columns))}]"
            cleaned = _without("__v", shared, kind)
            sql = cells if cleaned == "__v" else f"list_transform({cells}, lambda __v: {cleaned})"
            term = Term(sql, kind, place, tuple(columns))
        has_words = any(as_number(code) is None for code in set.union(*codes))
        if kind == "VARCHAR" and (has_words or len(kinds) > 1):
            return self._retyped(term, must=bool(kinds & set(_NUMBERS)) and not may_mix)
        return term

    def _retyped(self, term: Term, must: bool) -> Term:
        """Text that is all numbers once its missing codes are gone is a number."""
        # Unnested from a subquery, or every cell would drag all of the table's columns along.
        own = replace(term, sql="cleaned")
        cells = f"(SELECT {own.values} AS v, {own.places} AS i FROM (SELECT {term.sql} AS cleaned FROM {self.table}))"
        words = f"FROM {cells} WHERE v IS NOT NULL AND TRY_CAST(v AS DOUBLE) IS NULL LIMIT 1"
        for word, at in self.con.execute(words).fetchall():
            if must and term.columns:
                raise DataError(
                    f"{term.place}: column {term.columns[at]} holds {word!r}, and the series' other columns hold "
                    "numbers. Mend it, or list it under [source] missing."
                )
            return term
        numbers = f"SELECT CAST(v AS DOUBLE) AS n FROM {cells}"
        whole = not self.con.execute(f"FROM ({numbers}) WHERE n <> floor(n) OR NOT abs(n) < 1e15 LIMIT 1").fetchall()
        return term.cast("DOUBLE").cast("BIGINT" if whole else "DOUBLE")

    def _explain(self, error: duckdb.Error, text: str) -> str:
        message = first_line(error)
        if unknown := re.search(r'Referenced (?:column|table) "(.+?)" (?:was )?not found', message):
            name = text if re.fullmatch(r"[^\W\d][\w.]*", text) else unknown[1]
            return f"the source has no column {name!r}. {nearest(name, self.names)}"
        if "GROUP BY" in message:
            return f"{text!r} sums up many rows. For a value on each row, add OVER (), as in avg(age) OVER ()."
        if is_pattern(text):
            return f"{text!r} is a series, and this key takes a column or an expression."
        ids = [name for name in mentioned(text, self.ids) if "VARCHAR" in message]
        hint = f" The id is text: write CAST({ids[0]} AS BIGINT)." if ids else ""
        if isinstance(error, duckdb.ParserException):
            hint = f" If it is meant as a column: {nearest(text, self.names)}"
        return f"{text!r} is not a column, and fails as an expression: {message}{hint}"


def first_line(error: duckdb.Error) -> str:
    return re.sub(r"^[\w ]+ Error: ", "", str(error).splitlines()[0]).rstrip(".!") + "."


def as_number(code: Code) -> float | None:
    try:
        number = float(code)
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in str(code) else None


def _without(value: str, codes: Iterable[Code], kind: str) -> str:
    # list_contains, since DuckDB turns a long IN list into a join.
    numbers = sorted({number for code in codes if (number := as_number(code)) is not None})
    words = sorted({literal(str(code).strip().lower()) for code in codes if as_number(code) is None})
    tests = []
    if numbers and kind in (*_NUMBERS, "VARCHAR"):
        listed = ", ".join(literal(number) for number in numbers)
        tests.append(f"list_contains(CAST([{listed}] AS DOUBLE[]), TRY_CAST({value} AS DOUBLE))")
    if words and kind not in _NUMBERS:
        tests.append(f"list_contains([{', '.join(words)}], lower(trim(CAST({value} AS VARCHAR))))")
    return f"CASE WHEN {' OR '.join(tests)} THEN NULL ELSE {value} END" if tests else value
