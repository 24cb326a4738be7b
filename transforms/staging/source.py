"""The study's expressions and series as SQL over the source, with its missing codes and `where` applied."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import duckdb

from sojourn.schemas.errors import DataError
from sojourn.schemas.sql import bare_key, identifier, literal, mentioned
from sojourn.schemas.study import Study
from sojourn.schemas.study.section import Code, as_number, code_text
from sojourn.schemas.study.series import find_column, is_series
from sojourn.transforms.expressions.binding import (
    NUMBERS,
    VALUE_FAULTS,
    Binder,
    bracketed,
    storable,
    stored_type,
    types_of,
    value_fault,
)
from sojourn.transforms.expressions.syntax import Syntax, checked
from sojourn.transforms.staging.members import Members

# What the grid adds: values for each row of the source, and rows for waves that a long file lacks.
VALUES, GAPS = "sojourn_values", "sojourn_gaps"


@dataclass(frozen=True)
class Term:
    """SQL for one value a row or, if it has `columns`, for a list of one value a wave."""

    sql: str
    type: str
    # The study key that it comes from.
    place: str
    # For each value of the list its column or, if it was worked out, its wave.
    columns: tuple[str | int | None, ...] | None = None

    @property
    def is_number(self) -> bool:
        return self.type in NUMBERS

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
    column: str | int | None

    def __str__(self) -> str:
        value = repr(self.value) if isinstance(self.value, str) else code_text(self.value)
        at = f"at wave {self.column}, " if isinstance(self.column, int) else f"column {self.column}, "
        return f"{value} ({'' if self.column is None else at}person {self.person})"


class SourceView:
    """Queries name the source's columns, `__id` and `__row`; each sees only the columns that it mentions."""

    def __init__(self, con: duckdb.DuckDBPyConnection, study: Study, table: str) -> None:
        self.con, self.table = con, table
        self.types = types_of(con, table)
        self.names = list(self.types)
        self.ids = [find_column(name, self.names, "[source] id") for name in study.source.id]
        self.binder = Binder(con, study.source.date_format, self.ids)
        self.members = Members(con, study, table, self.names)
        self.resolve = self.members.resolve
        self._codes = self._missing_codes(study)
        # The columns whose codes the study gives one by one.
        self.declared = set(self._codes) if isinstance(study.source.missing, dict) else set()
        self._variables = [*study.series, *study.derive]
        self._attached: list[str] = []
        self._has_gaps = False
        self._defined: dict[str, str] = {}
        self._windows: dict[str, str] = {}
        self.where: Term | None = None
        if study.source.where is not None:
            self.where = self.number(self.expression(study.source.where, "[source] where"))

    def expression(self, text: str, place: str) -> Term:
        used = mentioned(text, self.names)
        for name in used:
            if name not in self._defined:
                self._defined[name] = self._cleaned([name], place, listed=False).sql
        sql = checked(text, place, self.names, self._variables)
        if used and used[0].casefold() == text.casefold():
            kind = types_of(self.con, self._rows(sql))[used[0]]
        else:
            sql, kind = self.binder.bind(sql, self._rows(sql), place, text)
            sql = f"CASE WHEN __row IS NOT NULL THEN {bracketed(sql)} END" if self._has_gaps else bracketed(sql)
        return Term(sql, kind, place).cast(storable(kind, text, place))

    def attach(self, names: Sequence[str], has_gaps: bool) -> None:
        """Let queries name these columns of `VALUES`, and see the rows of `GAPS`."""
        self._attached, self._has_gaps = [*names, "__wave"], has_gaps

    def detach(self) -> None:
        if self._attached:
            self.con.execute(f"DROP TABLE {VALUES}; DROP TABLE IF EXISTS {GAPS}")
        self._attached, self._has_gaps = [], False

    def has_window(self, sql: str) -> bool:
        return bool(Syntax.of(sql, "", (), "").nodes("WINDOW"))

    def id_of(self, row: int) -> str:
        return str(self.con.execute(f"SELECT __id FROM {self._rows('')} WHERE __row = {row}").fetchall()[0][0])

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
        if windows := mentioned(f"({mentions})", self._windows):
            columns = ", ".join(f"{self._windows[name]} AS {name}" for name in windows)
            return f"(SELECT *, {columns} FROM {self._kept(f'{mentions} {columns}', every_row)})"
        return self._kept(mentions, every_row)

    def as_column(self, term: Term) -> Term:
        """A term with a window, worked out beforehand so that it may stand in an aggregate or a filter."""
        if not self.has_window(term.sql):
            return term
        alias = f"__window_{len(self._windows)}"
        self._windows[alias] = term.sql
        return replace(term, sql=alias)

    def _kept(self, mentions: str, every_row: bool) -> str:
        if self.where is None or every_row:
            return self._rows(mentions)
        where, kept = self.where.sql, "__kept <> 0" + " OR __row IS NULL" * self._has_gaps
        return f"(FROM (SELECT *, {where} AS __kept FROM {self._rows(f'{mentions} {where}')}) WHERE {kept})"

    def select(self, columns: str, every_row: bool = False) -> str:
        return f"SELECT {columns} FROM {self.relation(columns, every_row)}"

    def fetch(self, query: str, place: str) -> list[tuple[Any, ...]]:
        try:
            return self.con.execute(query).fetchall()
        except VALUE_FAULTS as error:
            raise DataError(f"{place}: {value_fault(error, query)}") from None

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
        row = "row_number() OVER () - 1" if any(name.casefold() == "rowid" for name in self.names) else "given.rowid"
        parts = [self.id_part(name) for name in self.ids] or [f"CAST({row} + 1 AS VARCHAR)"]
        person = " || '-' || ".join(parts)
        used = (f"{self._defined[name]} AS {identifier(name)}" for name in mentioned(f"({mentions})", self._defined))
        added = mentioned(f"({mentions})", self._attached)
        columns = ",\n            ".join([f"{row} AS __row", f"{person} AS __id", *used, *added])
        rows = (
            f"\n        SELECT\n            {columns}\n        FROM {self.table} AS given"
            + f" POSITIONAL JOIN {VALUES}" * bool(added)
        )
        return (
            f"({rows} UNION ALL BY NAME SELECT {', '.join(['__id', *added])} FROM {GAPS})"
            if self._has_gaps
            else f"({rows})"
        )

    def id_part(self, name: str) -> str:
        text = f"CAST({identifier(name)} AS VARCHAR)"
        return f"nullif({text}, '')" if self.types[name] == "VARCHAR" else rf"regexp_replace({text}, '\.0+$', '')"

    def _missing_codes(self, study: Study) -> dict[str, tuple[Code, ...]]:
        missing, in_source = study.source.missing, set(map(str.casefold, self.names))
        codes: dict[str, tuple[Code, ...]] = {}
        if isinstance(missing, list):
            codes = dict.fromkeys(self.names, tuple(missing))
        else:
            for key, listed in missing.items():
                place = "[source] missing"
                series = [key] if key.strip().casefold() in in_source else study.series_named(key)
                names = self.members.columns(series if is_series(series) else [key], place).values()
                codes |= {name: (*codes.get(name, ()), *listed) for name in names}
        return {name: listed for name, listed in codes.items() if name not in self.ids}

    def _cleaned(self, columns: Sequence[str | None], place: str, listed: bool, may_mix: bool = False) -> Term:
        """SQL over the source's table for a column, or a list of columns, without its missing codes."""
        names = [name for name in columns if name is not None]
        kinds = {stored_type(self.types[name]) or self.types[name] for name in names}
        kind = max(kinds, key=NUMBERS.index) if kinds <= set(NUMBERS) else "VARCHAR"
        kind = kinds.copy().pop() if len(kinds) == 1 else kind
        codes = [set(self._codes.get(name, ())) for name in names]
        shared = set.intersection(*codes)

        def cell(name: str | None) -> str:
            if name is None:
                return "NULL"
            own = set(self._codes.get(name, ())) - shared
            same = self.types[name] == kind or not (listed or own or shared)
            value = identifier(name) if same else f"CAST({identifier(name)} AS {kind})"
            if self.types[name] == "FLOAT":
                value = f"CAST(CAST({identifier(name)} AS VARCHAR) AS {kind})"  # 1.1 as typed, not 1.10000002
            elif self.types[name] == "VARCHAR" and kinds & set(NUMBERS):
                value = bare_key(value)  # the other columns have lost the 0 of 01
            return _without(value, own, kind)

        if not listed:
            sql = _without(cell(names[0]), shared, kind)
            if shared and self.types[names[0]].startswith("TIMESTAMP"):
                # The codes are matched by the day, and the value keeps its time of day.
                sql = f"CASE WHEN {sql} IS NOT NULL THEN {identifier(names[0])} END"
            term = Term(sql, kind, place)
        else:
            cells = f"[{', '.join(map(cell, columns))}]"
            cleaned = _without("__v", shared, kind)
            sql = cells if cleaned == "__v" else f"list_transform({cells}, lambda __v: {cleaned})"
            term = Term(sql, kind, place, tuple(columns))
        has_words = any(as_number(code) is None for code in set.union(*codes))
        if kind == "VARCHAR" and (has_words or len(kinds) > 1):
            return self._retyped(term, must=bool(kinds & set(NUMBERS)) and not may_mix)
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


def _without(value: str, codes: Iterable[Code], kind: str) -> str:
    # list_contains, since DuckDB turns a long IN list into a join.
    numbers = sorted({number for code in codes if (number := as_number(code)) is not None})
    words = sorted({literal(str(code).strip().lower()) for code in codes if as_number(code) is None})
    tests = []
    if numbers and kind in (*NUMBERS, "VARCHAR"):
        listed = ", ".join(literal(number) for number in numbers)
        tests.append(f"list_contains(CAST([{listed}] AS DOUBLE[]), TRY_CAST({value} AS DOUBLE))")
    if words and kind not in NUMBERS:
        tests.append(f"list_contains([{', '.join(words)}], lower(trim(CAST({value} AS VARCHAR))))")
    return f"CASE WHEN {' OR '.join(tests)} THEN NULL ELSE {value} END" if tests else value
