"""The staged table: the terms that a study uses, under fixed names, sorted by person."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import duckdb
import polars as pl

from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.study import Study
from sojourn.transforms.expressions.binding import VALUE_FAULTS
from sojourn.transforms.expressions.dates import date_sql
from sojourn.transforms.queries import queries
from sojourn.transforms.staging.source import SourceView, Term

STAGED = "sojourn_staged"


@dataclass(frozen=True)
class Cut:
    """A batch: a range of the staged rows that holds whole persons."""

    first_row: int
    n_rows: int
    first_person: int
    n_persons: int


@dataclass
class Stage:
    study: Study
    source: SourceView
    terms: dict[str, Term] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # The table that holds each link's file.
    linked: Mapping[str, str] = field(default_factory=dict)
    # The keys that were worked out on the grid, by their place, and those of them that draw on later waves.
    variables: dict[str, Term] = field(default_factory=dict)
    looking_ahead: set[str] = field(default_factory=set)
    tally: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    # What the study compiles to.
    script: list[str] = field(default_factory=list)

    @property
    def one_row_each(self) -> bool:
        """Whether the layout gives every person just one row."""
        return self.study.source.layout == "wide" or not self.source.ids

    def dates(self, terms: Sequence[Term]) -> list[Term]:
        """The terms as dates if they spell dates, and as numbers if not."""
        relation = self.source.relation(" ".join(term.sql for term in terms))
        place = ", ".join([terms[0].place, *list(dict.fromkeys(term.place.split()[-1] for term in terms))[1:]])
        for term in terms:
            self.source.fetch(self.source.select(f"count({term.sql})"), term.place)
        read = date_sql(self.source.con, relation, [t.sql for t in terms], self.study.source.date_format, place)
        kinds = self.source.con.execute(f"DESCRIBE SELECT {', '.join(read)} FROM {relation}").fetchall()
        return [
            Term(sql, kind, term.place).cast("DATE" if kind == "DATE" else "DOUBLE")
            for sql, term, (_, kind, *_) in zip(read, terms, kinds, strict=True)
        ]

    def note(self, title: str, statement: str) -> None:
        self.script.append(f"-- {' '.join(title.split())}\n{statement.strip()};")

    def run(self, title: str, statement: str) -> None:
        self.source.con.execute(statement)
        self.note(title, statement)

    def build(self, *order: str) -> None:
        """Sort the terms by person, and within a person by `order`."""
        named = (f'{term.sql} AS "{name}"' for name, term in self.terms.items())
        columns = ",\n        ".join(["__id AS person_id", "__row AS source_row", *named])
        keys = ", ".join(["length(person_id)", "person_id", *order])
        staging = queries("staging")["staged"].format(columns=columns, rows=self.source.relation(columns), keys=keys)
        try:
            self.run("What the study uses, by person. States are numbered from 0", staging)
        except VALUE_FAULTS:
            for term in self.terms.values():
                self.source.fetch(f"SELECT count(v) FROM ({self.source.select(f'{term.sql} AS v')})", term.place)
            raise

    def fetch(self, query: str) -> list[tuple[Any, ...]]:
        """Run a query in which `staged` is the staged table."""
        return _fetch(self.source.con, query)

    def holds(self, condition: str) -> bool:
        """Whether no staged row fails the condition."""
        return not self.fetch(f"SELECT 1 FROM staged WHERE NOT ({condition}) LIMIT 1")

    def refuse(self, condition: str, fault: str, mend: str, value: str = "NULL", rows: str = "staged") -> None:
        """Refuse the data if any row meets the condition, naming the persons and, for each, a `value`."""
        found = self.fetch(queries("staging")["at_fault"].format(value=value, rows=rows, condition=condition))
        if found:
            names = [person if shown is None else f"{person} ({_shown(shown)})" for person, shown, _ in found]
            raise DataError(f"{fault} for {persons(names, found[0][2])}. {mend}")

    def refuse_changing(self, name: str, mend: str) -> None:
        """Refuse a term that has two values for one person."""
        if not self.one_row_each:
            rows = f"({queries('staging')['person_range'].format(name=name)})"
            fault = f"{self.terms[name].place}: the value changes from row to row"
            shown = "NULL" if self.terms[name].columns else "low || ' and ' || high"
            self.refuse("low <> high", fault, mend, shown, rows)


def _fetch(con: duckdb.DuckDBPyConnection, query: str) -> list[tuple[Any, ...]]:
    return con.execute(f"WITH staged AS NOT MATERIALIZED (SELECT rowid AS place, * FROM {STAGED}) {query}").fetchall()


def date_literal(text: str) -> str:
    """A bare 2020-12-31 as the date that is meant, and not as a subtraction."""
    if not re.fullmatch(r"\d{4}-\d\d?(-\d\d?)?", text):
        return text
    return f"CAST('{text}' AS DATE)" if text.count("-") == 2 else f"last_day(CAST('{text}-01' AS DATE))"


def span_sql(start: str, end: str) -> str:
    """Two times as text for a message, whole numbers without a fraction."""
    return rf"regexp_replace({start} || ' to ' || {end}, '\.0\b', '', 'g')"


def persons(names: Sequence[str], total: int) -> str:
    more = f" and {total - len(names):,} more" if total > len(names) else ""
    return f"{'person' if total == 1 else 'persons'} {listing(names)}{more}"


def _shown(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def cut(con: duckdb.DuckDBPyConnection, row_size: str, one_row_each: bool, batch_rows: int) -> list[Cut]:
    """Batches of about `batch_rows`, where `row_size` is SQL for what one staged row grows into."""
    sizes = queries("staging")["row_sizes" if one_row_each else "person_sizes"].format(size=row_size)
    starts = _fetch(con, queries("staging")["batch_starts"].format(sizes=sizes, batch_rows=batch_rows))
    ((n_rows,),) = con.execute(f"SELECT count(*) FROM {STAGED}").fetchall()
    cuts, person = [], 1
    for (first, n_persons), (end, _) in zip(starts, [*starts[1:], (n_rows, 0)], strict=True):
        cuts.append(Cut(first, end - first, person, n_persons))
        person += n_persons
    return cuts


def read_batches(con: duckdb.DuckDBPyConnection, cuts: Sequence[Cut], together: int = 4) -> Iterator[pl.DataFrame]:
    """The staged rows of each cut, with `person_no`. A query has a fixed cost, so several cuts share one."""
    for at in range(0, len(cuts), together):
        group = cuts[at : at + together]
        first, end = group[0].first_row, group[-1].first_row + group[-1].n_rows
        query = f"SELECT * EXCLUDE (source_row) FROM {STAGED} WHERE rowid >= {first} AND rowid < {end}"
        number = (pl.col("person_id").rle_id() + group[0].first_person).cast(pl.Int32)
        frame = con.sql(query).pl().rechunk().with_columns(person_no=number)
        for one in group:
            yield frame.slice(one.first_row - first, one.n_rows)
