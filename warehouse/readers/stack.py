"""Files stacked into one table.

A file is normally read once. It is read a second time when a late value shows that earlier ones were converted
wrongly: a word in a column of numbers, or a decimal comma after values such as 1.234.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl
from duckdb import DuckDBPyConnection

from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.ingested import Count, Ingested, SourceFile
from sojourn.schemas.limits import MAX_COLUMNS
from sojourn.schemas.sql import identifier
from sojourn.warehouse.readers.base import Reader, Request
from sojourn.warehouse.readers.files import data_files
from sojourn.warehouse.readers.formats import open_reader
from sojourn.warehouse.readers.table import GrowingTable
from sojourn.warehouse.readers.values import BLANKS, ERRORS, NOT_A_NUMBER, Converter, as_text, without_codes


@dataclass
class StoragePlan:
    """What to store of a stack, by the stack's own spelling of each name."""

    keep: list[str]
    as_written: Collection[str] = ()  # ids and keys: text, and required in every file
    used: Collection[str] = ()  # doubts about other columns are not worth a message
    meaningful: Collection[str] = ()  # text that is a value although it looks like a missing one
    missing_words: Mapping[str, Collection[str]] = field(default_factory=dict)
    states: Mapping[str, Collection[str]] = field(default_factory=dict)  # the state's columns, with the named codes
    enough_rows: int | None = None  # stop after about this many rows of a file
    most_rows: int | None = None  # raise `TooManyRowsError` past this many in all


class TooManyRowsError(Exception):
    pass


@dataclass
class Variable:
    name: str
    origin: str
    label: str | None = None
    value_labels: Mapping[str, str] = field(default_factory=dict)
    question: str | None = None
    year: str | None = None


class Stack:
    """Columns are matched across files by name, in any letter case and any order."""

    def __init__(self, request: Request) -> None:
        self.request = request
        files = [request.only] if request.only else data_files(request.options, request.folder, request.place)
        self.readers = [open_reader(file, request) for file in files]
        self.variables: dict[str, Variable] = {}
        spellings = {"rowid": "rowid_"}  # DuckDB's name for a row's position, which a column would hide
        self.doubtful: set[str] = set()  # once stored: the columns that may get a message if a study uses them
        self._own_names: list[dict[str, str]] = []
        for reader in self.readers:
            own = {spellings.setdefault(name.casefold(), name): name for name in reader.names}
            self._own_names.append(own)
            for number, (name, own_name) in enumerate(own.items(), 1):
                variable = self.variables.setdefault(name, Variable(name, f"Column {number} of {reader.file}"))
                variable.label = variable.label or reader.labels.get(own_name)
                variable.value_labels = {**reader.value_labels.get(own_name, {}), **variable.value_labels}
                variable.question, variable.year = reader.questions.get(own_name, (variable.question, variable.year))
        self.names = list(self.variables)
        if len(self.names) > MAX_COLUMNS:
            raise DataError(f"{listing(files)}: {len(self.names):,} columns are past the limit of {MAX_COLUMNS:,}.")

    def __str__(self) -> str:
        return listing((reader.file for reader in self.readers), 3)

    def store(self, con: DuckDBPyConnection, table: str, plan: StoragePlan, report: Ingested) -> list[Variable]:
        """Create `table`, add to `report`, and return the variables that were stored."""
        self._check_columns(plan, report)
        columns = [self._columns(reader, own, plan) for reader, own in zip(self.readers, self._own_names, strict=True)]
        while True:
            target = GrowingTable(con, table, plan.keep, [name for name in plan.keep if name in plan.as_written])
            rows = [self._read(at, columns, target, plan) for at in range(len(self.readers))]
            for reader, of_file in zip(self.readers, columns, strict=True):
                _settle_marks(reader, of_file, plan)
            if not target.conflicts and not any(column.stale for of_file in columns for column in of_file.values()):
                break
            for of_file in columns:
                for name, column in of_file.items():
                    column.is_text |= name in target.conflicts
                    column.dtype, column.stale, column.n_words = pl.Null(), False, 0
        target.flush()
        for reader, of_file, n_rows in zip(self.readers, columns, rows, strict=True):
            _report(reader, of_file, n_rows, plan, report)
            self.doubtful |= {name for name in plan.keep if _is_doubtful(reader, name, of_file.get(name))}
        # A delimiter at the end of each line makes a column with no name and no value.
        unnamed = {name for reader in self.readers for name in reader.unnamed}
        empty = [name for name in plan.keep[1:] if name in unnamed and target.types[name] == pl.Null]
        for name in empty:
            con.execute(f"ALTER TABLE {table} DROP COLUMN {identifier(name)}")
        return [self.variables[name] for name in plan.keep if name not in empty]

    def _check_columns(self, plan: StoragePlan, report: Ingested) -> None:
        for reader, own in zip(self.readers, self._own_names, strict=True):
            lacking = [name for name in plan.keep if name not in own]
            needed = lacking if len(lacking) == len(plan.keep) else [n for n in lacking if n in plan.as_written]
            if needed:
                raise DataError(f"{reader.file}: it has no column {listing(needed)}, which the other files have.")
            if used := [name for name in lacking if name in plan.used]:
                report.warnings.append(f"{reader.file} has no column {listing(used)}: missing in all of its rows.")

    def _columns(self, reader: Reader, own: Mapping[str, str], plan: StoragePlan) -> dict[str, Converter]:
        blanks, words = BLANKS.difference(plan.meaningful), NOT_A_NUMBER.difference(plan.meaningful)
        return {
            name: Converter(
                is_text=name in plan.as_written,
                is_key=name in plan.as_written,
                marks=self.request.options.decimal or ".,",
                points_may_group=reader.points_may_group,
                blanks=blanks,
                errors=ERRORS.difference(plan.meaningful),
                not_a_number=words.union(plan.missing_words[name]) if name in plan.missing_words else words,
            )
            for name in plan.keep
            if name in own
        }

    def _read(self, at: int, columns: Sequence[dict[str, Converter]], target: GrowingTable, plan: StoragePlan) -> int:
        reader, own, of_file = self.readers[at], self._own_names[at], columns[at]
        wanted = {own[name] for name in of_file}
        labelled = [name for name in of_file if self.variables[name].value_labels and name not in plan.as_written]
        numbers: dict[str, pl.DataType] = {}
        n_rows = 0
        for batch in reader.batches([name for name in reader.names if name in wanted], numbers):
            converted = {}
            for name, column in of_file.items():
                codes = reader.missing.get(own[name], [])
                converted[name] = column.convert(without_codes(batch[own[name]], codes, plan.states.get(name, ())))
            for name in labelled if self.request.options.labels else ():
                converted[name] = as_text(converted[name]).replace(dict(self.variables[name].value_labels))
            stale = any(column.stale for others in columns for column in others.values())
            target.add(batch.height, converted, store=not stale)
            n_rows += batch.height
            if plan.most_rows and target.n_rows > plan.most_rows:
                raise TooManyRowsError
            numbers.clear()
            numbers.update({own[name]: dtype for name, column in of_file.items() if (dtype := column.parsed_as)})
            if plan.enough_rows and n_rows >= plan.enough_rows:
                break
        if not n_rows:
            raise DataError(f"{reader.file}: the file names its columns but has no rows of data.")
        return n_rows


def _is_doubtful(reader: Reader, name: str, column: Converter | None) -> bool:
    if column is None or name.casefold() in map(str.casefold, [*reader.faults, *reader.doubts]):
        return True
    has_comma = bool(column.marked) and (column.marks != "." or reader.delimiter == ";" or "," in str(column.marked))
    # Text in a file of fixed widths may be numbers out of line.
    return bool(
        column.stray
        or column.n_words
        or column.error
        or has_comma
        or (column.is_text and reader.format == "fixed width")
    )


def _settle_marks(reader: Reader, columns: Mapping[str, Converter], plan: StoragePlan) -> None:
    """A column of values such as 1,234 or 1.234 follows the decimal mark of the file's other columns."""
    marked = {name: column for name, column in columns.items() if column.marked and not column.is_text}
    shown = {column.marks for column in marked.values() if len(column.marks) == 1}
    place = reader.request.place
    for name, column in marked.items():
        if len(column.marks) == 1:
            continue
        has_comma, example = "," in str(column.marked), f"{column.marked!r} in the column {name!r}"
        mark = next(iter(shown)) if len(shown) == 1 else None if has_comma else "."
        if mark is None and name in plan.used:
            raise DataError(
                f"{reader.file}: the comma of {example} may mark decimals or thousands. "
                f'Write {place} decimal = "," for decimals, or decimal = "." for thousands.'
            )
        if name in plan.used and not has_comma and ("," in shown or (not shown and reader.delimiter == ";")):
            meaning = "thousands, as the file has decimal commas" if mark == "," else "decimals"
            reader.warn(f"{reader.file}: the point of {example} was taken to mark {meaning}. See {place} decimal.")
        column.stale |= mark != column.marks[0]
        column.is_text, column.marks = mark is None, mark or "."


def _report(reader: Reader, columns: Mapping[str, Converter], n_rows: int, plan: StoragePlan, report: Ingested) -> None:
    file, place = reader.file, reader.request.place
    path = str(file.path / file.member if file.member else file.path)
    report.files.append(SourceFile(path=path, format=reader.format, n_rows=n_rows, joined=place != "[source]"))
    for reason, n in reader.skipped.items():
        if n:
            report.counts.append(Count(step="read", unit="lines", outcome=f"{reason}, in {file}", n=n))
    report.warnings += reader.warnings
    used = {name: column for name, column in columns.items() if name in plan.used}
    spelled = {name.casefold() for name in used}
    for name, fault in reader.faults.items():
        if name.casefold() in spelled:
            raise DataError(f"{file}: the column {name} {fault}.")
    doubts = {name: doubt for name, doubt in reader.doubts.items() if name.casefold() in spelled}
    for name, column in used.items():
        if column.error and column.error not in plan.missing_words.get(name, ()):
            doubts[name] = f"has a spreadsheet's error values, such as {column.error}, which were read as missing"
    for name, doubt in list(doubts.items())[:4]:
        report.warnings.append(f"{file}: the column {name} {doubt}.")
    if len(doubts) > 4:
        report.warnings.append(f"{file}: so it is with {listing(list(doubts)[4:])}.")
    if strays := [f"{name} ({column.stray!r})" for name, column in used.items() if column.stray]:
        report.warnings.append(
            f"{file}: read as text, because a value is not a number: {listing(strays, 4)}. "
            "Mend the value, or list it under [source] missing."
        )
    used = {name: column for name, column in used.items() if not column.is_text}
    words = {n: c for n, c in used.items() if c.n_words and c.word not in plan.missing_words.get(n, ())}
    if words:
        report.warnings.append(
            f"{file}: {sum(column.n_words for column in words.values()):,} value(s) such as "
            f"{next(iter(words.values())).word!r} were read as missing, in {listing(words, 4)}."
        )
    commas = [name for name, column in used.items() if column.marks == "," and "," in (column.marked or "")]
    if commas and reader.delimiter == "," and not reader.request.options.decimal:
        report.warnings.append(f"{file}: commas were taken to mark decimals in {listing(commas)}. See {place} decimal.")
