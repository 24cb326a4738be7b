"""The people and spells of a study, described: the first table of a paper."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sojourn.pipelines.present.names import Names
from sojourn.pipelines.present.tables.paper import Cell, PaperTable, TableRow
from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import identifier, literal
from sojourn.schemas.study import Study
from sojourn.schemas.study.section import code_text
from sojourn.warehouse.reading import Warehouse

_MOST_LEVELS = 12


@dataclass(frozen=True)
class _Describer:
    warehouse: Warehouse
    names: Names
    # SQL for the rows of each column.
    columns: Sequence[str]
    weight: str
    min_cell: int
    digits: int
    flat: bool

    def row(
        self, label: str, rows: str, value: str, basis: str = "true", form: str = "{}", digits: int = 0
    ) -> TableRow:
        """`value` is an aggregate over the rows of each column. It rests on the people of those that pass `basis`."""
        cells = []
        for column in self.columns:
            query = f"SELECT {value}, count(DISTINCT person_no) FILTER ({basis}) FROM {rows} WHERE {column}"
            found, people = self.warehouse.rows(query)[0]
            cells.append(Cell.of(None if 0 < people < self.min_cell else found, digits, form=form))
        return TableRow(label, cells, "inner")

    def share(self, label: str, rows: str, test: str) -> TableRow:
        """A share also tells of those who are not in it."""
        value = f"100 * {self.mean(f'({test})::INTEGER')}"
        inside, outside = (self.row(label, rows, value, basis, digits=1) for basis in (test, f"NOT ({test})"))
        cells = [
            one if other.value is not None else other for one, other in zip(inside.cells, outside.cells, strict=True)
        ]
        return TableRow(f"{label} (%)", cells, "inner")

    def mean(self, of: str) -> str:
        return f"sum({self.weight} * {of}) / nullif(sum({self.weight}) FILTER (({of}) NOTNULL), 0)"

    def covariate(self, rows: str, name: str, kind: str) -> Iterator[TableRow]:
        column, label = identifier(name), self.names.variable(name)
        known = f"{column} NOTNULL"
        values = _levels(self.warehouse, rows, name)
        coded = all(code_text(value) != self.names.level(name, code_text(value)) for value in values)
        if len(values) <= _MOST_LEVELS and (kind == "VARCHAR" or coded):
            for value in values:
                level = self.names.level(name, code_text(value))
                yield self.share(f"{label}: {level}", rows, f"{column} = {literal(str(value))}")
        elif set(values) <= {0, 1}:
            yield self.share(label, rows, f"{column} = 1")
        elif isinstance(values[0], int | float):
            number, n = f"{column}::DOUBLE", f"count({column}) FILTER ({self.weight} > 0)"
            yield self.row(f"{label}, mean", rows, self.mean(number), known, digits=self.digits)
            # About the overall mean, so that large values lose no digits.
            away = f"({number} - (SELECT avg({number}) FROM {rows}))"
            variance = f"({self.mean(f'{away} * {away}')} - pow({self.mean(away)}, 2)) * {n} / nullif({n} - 1, 0)"
            spread = f"CASE WHEN {n} > 1 THEN sqrt(greatest({variance}, 0)) END"
            label_under, form = (f"{label}, standard deviation", "{}") if self.flat else ("", "({})")
            yield self.row(label_under, rows, spread, known, form, self.digits)
        if self.warehouse.rows(f"SELECT count(*) FROM {rows} WHERE NOT {known}")[0][0]:
            yield self.row(f"{label}: missing", rows, f"count(*) FILTER (NOT {known})", f"NOT {known}")

    def spells(self) -> Iterator[TableRow]:
        states = _levels(self.warehouse, "spells", "state")
        for state in states if len(states) <= _MOST_LEVELS else [None]:
            rows = "spells" if state is None else f"(FROM spells WHERE state = {literal(state)})"
            named = f" in {self.names.level('state', str(state))}" if state is not None and len(states) > 1 else ""
            yield TableRow(f"Spells{named}", role="heading")
            yield self.row("Number", rows, "count(*)")
            yield self.share("Ended in an exit", rows, "event = 1")
            if self.warehouse.rows(f"SELECT count(*) FROM {rows} WHERE left_censored = 1")[0][0]:
                yield self.share("Left-censored", rows, "left_censored = 1")
            yield self.row("Time observed, mean", rows, self.mean("(duration - entry)"), digits=self.digits)


def sample_table(warehouse: Warehouse, study: Study, by: str | None, digits: int, flat: bool) -> PaperTable:
    names, least = Names.of(warehouse), study.report.min_cell or 0
    kinds = {name: kind for name, kind, _ in warehouse.columns("persons") if name in study.covariates.fixed}
    header, columns = ["All"], ["true"]
    if by is not None:
        if by not in kinds:
            raise StudyError(f"--by: {by!r} is not a fixed covariate. {nearest(by, kinds)}")
        if len(levels := _levels(warehouse, "persons", by)) > _MOST_LEVELS:
            raise StudyError(f"--by: {by} has more than {_MOST_LEVELS} values. Group them in a covariate of their own.")
        header += [names.level(by, code_text(level)) for level in levels]
        columns += [f"{identifier(by)} = {literal(str(level))}" for level in levels]
    weighted = study.design.weight is not None
    describer = _Describer(warehouse, names, columns, "weight" if weighted else "1", least, digits, flat)
    table = PaperTable(header, groups=[("", 1), (names.variable(by), len(header) - 1)] if by else ())
    table.rows += [TableRow("People", role="heading"), describer.row("Number", "persons", "count(*)")]
    table.rows += [
        row for name, kind in kinds.items() if name != by for row in describer.covariate("persons", name, kind)
    ]
    if any(found.label == "spells" for found in warehouse.tables()):
        table.rows += describer.spells()
    weighting = "Means and percentages are weighted; numbers are not. " * weighted
    table.notes.append(f"{weighting}Standard deviations are in parentheses. Time observed includes censored spells.")
    table.notes += [f"A dash hides a figure that rests on fewer than {least} people."] * bool(least)
    return table


def _levels(warehouse: Warehouse, rows: str, name: str) -> list[str | float]:
    """One more than a table has room for, if there are more."""
    query = f"SELECT DISTINCT {identifier(name)} AS x FROM {rows} WHERE x NOTNULL ORDER BY 1 LIMIT {_MOST_LEVELS + 1}"
    return [value for (value,) in warehouse.rows(query)]
