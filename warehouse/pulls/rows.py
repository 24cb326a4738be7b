"""The rows of a pull, and what is known of each column before the first is written."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.sql import identifier, literal
from sojourn.warehouse.connection import Connection
from sojourn.warehouse.labels import Label

if TYPE_CHECKING:
    import pyarrow as pa

Kind = Literal["boolean", "integer", "decimal", "float", "date", "timestamp", "text", "nested"]
DAY = 86_400
_BATCH_BYTES = 2**24
_KINDS: dict[Kind, str] = {
    "boolean": "BOOLEAN",
    "integer": "U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER",
    "decimal": r"DECIMAL\(\d+, ?\d+\)",
    "float": "FLOAT|DOUBLE",
    "date": "DATE",
    "timestamp": r"TIMESTAMP[\w ]*",
    "nested": r"BLOB|(STRUCT|MAP|UNION|TUPLE)\(.*|.*\]",
}


class CannotHoldError(StudyError):
    """The format has no faithful way to store something."""


@dataclass(frozen=True)
class PullOptions:
    labels: bool = True
    # Value labels in place of their codes.
    decode: bool = False
    # Mend the names that the format forbids.
    rename: bool = False
    # In CSV, leave text that a spreadsheet would take for a formula as it is.
    verbatim: bool = False
    title: str = ""


@dataclass(frozen=True)
class Pulled:
    path: Path
    n_rows: int
    n_columns: int
    # Whatever was changed to suit the format.
    notes: list[str] = field(default_factory=list)
    # The lines of the do-file beside a Stata pull.
    commands: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class PulledColumn:
    name: str
    type: str
    # Its value in the rows' table.
    sql: str
    label: Label
    # Once measured: the range of a number, and the longest text in bytes.
    low: Any = None
    high: Any = None
    width: int = 0

    @property
    def kind(self) -> Kind:
        return next((kind for kind, types in _KINDS.items() if re.fullmatch(types, self.type, re.DOTALL)), "text")

    @property
    def text(self) -> str:
        """SQL for the value as text, with a whole number written as a code is."""
        text = f"{self.sql}::VARCHAR"
        return rf"regexp_replace({text}, '\.0$', '')" if self.kind == "float" else text

    @property
    def plain(self) -> str:
        """SQL for the value as text or a double; a date is the seconds since 1970, in UTC."""
        match self.kind:
            case "text":
                return self.text
            case "date" | "timestamp":
                return f"CASE WHEN isfinite({self.sql}) THEN epoch({self.sql}) WHEN {self.sql} NOTNULL THEN 'inf' END"
            case _:
                return f"nullif({self.sql}::DOUBLE, 'nan')"

    def decoded(self) -> "PulledColumn":
        if not self.label.values:
            return self
        codes, texts = (", ".join(map(literal, part)) for part in (self.label.values, self.label.values.values()))
        sql = f"coalesce([{texts}][list_position([{codes}], {self.text})], {self.text})"
        return PulledColumn(self.name, "VARCHAR", sql, Label(self.label.text))


@dataclass(frozen=True)
class Rows:
    con: Connection
    table: str
    fields: list[PulledColumn]
    options: PullOptions
    notes: list[str] = field(default_factory=list)
    n: int = 0

    def aggregate(self, expressions: Sequence[str]) -> tuple[Any, ...]:
        return (
            self.con.execute(f"SELECT {', '.join(expressions)} FROM {self.table}").fetchall()[0] if expressions else ()
        )

    def batches(self, expressions: Sequence[str]) -> Iterator["pa.RecordBatch"]:
        size = max(_BATCH_BYTES // sum(max(column.width, 8) for column in self.fields), 1)
        columns = ", ".join(f"{expression} AS c{at}" for at, expression in enumerate(expressions))
        with self.con.sql(f"SELECT {columns} FROM {self.table}").to_arrow_reader(size) as reader:
            yield from reader

    def refuse(self, columns: Sequence[PulledColumn], problem: str, mend: str) -> None:
        if columns:
            raise CannotHoldError(f"{problem}: {listing(repr(column.name) for column in columns)}. {mend}")

    @contextmanager
    def settled(self, scratch: Path, program: str, most_rows: int, most_columns: int) -> Iterator["Rows"]:
        """A copy on disk to measure and then write, since a query may give other rows the second time."""
        if len(self.fields) > most_columns:
            raise CannotHoldError(f"{program} holds {most_columns:,} columns, not {len(self.fields):,}. Use --columns.")
        nested = [column for column in self.fields if column.kind == "nested"]
        self.refuse(nested, f"{program} holds no lists, structs or blobs", "Cast them to VARCHAR, or use .parquet.")
        self.con.execute(f"ATTACH {literal(scratch / 'rows.duckdb')} AS sojourn_pull (TYPE duckdb)")
        try:
            columns = ", ".join(f"{column.sql} AS c{at}" for at, column in enumerate(self.fields))
            copy = f"CREATE TABLE sojourn_pull.rows AS SELECT {columns} FROM {self.table} LIMIT {most_rows + 1}"
            self.con.execute(copy)
            fields = [replace(column, sql=f"c{at}") for at, column in enumerate(self.fields)]
            rows = replace(self, table="sojourn_pull.rows", fields=fields)
            if (n := rows.aggregate(["count(*)"])[0]) > most_rows:
                raise CannotHoldError(
                    f"{program} holds {most_rows:,} rows, and there are more. Use --where, or .parquet."
                )
            yield replace(rows, n=n)
        finally:
            self.con.execute("DETACH sojourn_pull")

    def with_codes_as_numbers(self) -> "Rows":
        """States are text, but Stata and SPSS label numbers: labelled text that holds only codes becomes them."""
        labelled = [column for column in self.fields if column.kind == "text" and column.label.values]
        whole = self.aggregate([f"bool_and(regexp_full_match({c.text}, '0|-?[1-9][0-9]{{0,8}}'))" for c in labelled])
        codes = {column.name for column, found in zip(labelled, whole, strict=True) if found is not False}
        fields = [replace(c, type="INTEGER", sql=f"{c.text}::INTEGER") if c.name in codes else c for c in self.fields]
        return replace(self, fields=fields)

    def measured(self, program: str, largest_whole: int) -> "Rows":
        """With ranges and widths. Numbers that a double would change are refused."""
        expressions = []
        for column in self.fields:
            if column.kind == "text":
                tests = [f"max(strlen({column.text}))", "NULL", f"bool_or(contains({column.text}, chr(0)))"]
            elif column.kind in ("integer", "decimal"):
                changed = f"TRY_CAST({column.sql}::DOUBLE::VARCHAR AS {column.type}) IS DISTINCT FROM {column.sql}"
                fraction = f"bool_or({changed})" if column.kind == "decimal" else "false"
                tests = [f"min({column.sql})", f"max({column.sql})", fraction]
            else:
                tests = [f"min({column.plain})", f"max({column.plain})", f"bool_or(abs({column.plain}) >= 2.0 ^ 1023)"]
            expressions += tests
        found, fields = self.aggregate(expressions), []
        faults: dict[Kind, list[PulledColumn]] = {"text": [], "integer": [], "float": []}
        for at, column in enumerate(self.fields):
            low, high, faulty = found[3 * at : 3 * at + 3]
            fields.append(
                replace(column, width=low or 0) if column.kind == "text" else replace(column, low=low, high=high)
            )
            if column.kind in ("integer", "decimal"):
                faults["integer"] += [column] * bool(faulty or max(abs(low or 0), abs(high or 0)) > largest_whole)
            elif faulty:
                faults["text" if column.kind == "text" else "float"].append(column)
        self.refuse(faults["integer"], f"{program} would lose digits of", "Cast to VARCHAR, or to DOUBLE to round.")
        self.refuse(faults["float"], f"{program} has no infinite value", "Leave those rows out, or use .parquet.")
        self.refuse(faults["text"], f"{program} cannot hold the NUL character", "Remove it, or use .parquet.")
        return replace(self, fields=fields)

    def with_names(self, rule: str, is_valid: Callable[[str], bool], most_bytes: int) -> "Rows":
        wrong = [column for column in self.fields if not is_valid(column.name)]
        if not self.options.rename:
            self.refuse(wrong, rule, "Name the columns with AS in a query, or add --rename.")
        taken, names = {column.name.casefold() for column in self.fields}, {}
        for column in wrong:
            stem = re.sub(r"\W+", "_", column.name.replace("->", "_to_")).strip("_")
            stem = shortened(stem, most_bytes, "")
            stem = stem if is_valid(stem) else shortened("v" + re.sub(r"\W", "_", stem, flags=re.A), most_bytes, "")
            name, number = stem, 1
            while name.casefold() in taken:
                number += 1
                name = f"{shortened(stem, most_bytes - 1 - len(str(number)), '')}_{number}"
            taken.add(name.casefold())
            names[column.name] = name
        if names:
            self.notes.append(f"Renamed {listing(f'{old} to {new}' for old, new in names.items())}.")
        fields = [
            replace(c, name=names[c.name], label=Label(c.label.text or c.name, c.label.values))
            if c.name in names
            else c
            for c in self.fields
        ]
        return replace(self, fields=fields)


def fields_of(names: Sequence[str], types: Sequence[object], labels: Mapping[str, Label]) -> list[PulledColumn]:
    by_case = {name.casefold(): label for name, label in labels.items()}
    return [
        PulledColumn(name, str(type), identifier(name), by_case.get(name.casefold(), Label()))
        for name, type in zip(names, types, strict=True)
    ]


def require_distinct(names: Sequence[str]) -> None:
    if repeated := [name for name, n in Counter(name.casefold() for name in names).items() if n > 1]:
        raise StudyError(f"The query has more than one column named {listing(repeated)}. Name them with AS.")


def shortened(text: str, most_bytes: int, mark: str = "...") -> str:
    encoded = text.encode()
    return text if len(encoded) <= most_bytes else encoded[: most_bytes - len(mark)].decode(errors="ignore") + mark
