"""A table or a query, written to a file for another program."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from duckdb import DuckDBPyRelation

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import identifier
from sojourn.warehouse.labels import Labels
from sojourn.warehouse.output import inputs, replacing
from sojourn.warehouse.pulls.formats import format_of, write
from sojourn.warehouse.pulls.ranges import in_order
from sojourn.warehouse.pulls.rows import Pulled, PullOptions, require_distinct
from sojourn.warehouse.pulls.stset import do_file, stset_lines
from sojourn.warehouse.reading import Table, Warehouse, query_faults

__all__ = ["Pulled", "pull"]


def pull(
    warehouse: Warehouse,
    source: str,
    output: str | os.PathLike[str],
    *,
    where: str | None = None,
    columns: Sequence[str] = (),
    labels: bool = True,
    decode: bool = False,
    rename: bool = False,
    verbatim: bool = False,
    stset: bool = False,
) -> Pulled:
    """Write a table or a query in the format that the suffix of `output` names, as `sojourn pull` does."""
    path = Path(output).expanduser()
    suffix = format_of(path)
    if stset and suffix != ".dta":
        raise StudyError(f"--stset is for Stata, and {path} does not end in .dta.")
    table = None if warehouse.select(source) == source else warehouse.table(source)
    known = Labels(warehouse).of_table(table) if table else Labels(warehouse).of_query(source)
    options = PullOptions(labels, decode, rename, verbatim, title=table.label if table else "query")
    protected = inputs(warehouse)
    with query_faults(), ExitStack() as stack:
        narrowed = partial(_narrowed, where=where, columns=columns)
        relation = narrowed(warehouse.relation(source))
        commands = []
        if stset:
            absorbing = _has_absorbing(warehouse, table)
            commands = stset_lines(table, _names(warehouse, table), relation.columns, path, absorbing=absorbing)
            stack.enter_context(replacing(do_file(path), protected)).write_text("\n".join([*commands, ""]), "utf-8")
        if table:
            relation = stack.enter_context(in_order(warehouse, table, narrowed))
        pulled = write(warehouse.connection, relation, path, known, options, protected)
    return replace(pulled, commands=commands)


def _names(warehouse: Warehouse, table: Table | None) -> list[str]:
    return [name for name, _, _ in warehouse.columns(f"{table.schema}.{table.name}")] if table else []


def _has_absorbing(warehouse: Warehouse, table: Table | None) -> bool:
    query = "SELECT 1 FROM spells WHERE censor_reason = 'absorbing' LIMIT 1"
    return table is not None and table.label == "spells" and bool(warehouse.rows(query))


def _narrowed(relation: DuckDBPyRelation, where: str | None, columns: Sequence[str]) -> DuckDBPyRelation:
    require_distinct(relation.columns)
    by_case = {name.casefold(): name for name in relation.columns}
    for name in columns:
        if name.casefold() not in by_case:
            raise StudyError(f"--columns: there is no column {name!r}. {nearest(name, by_case.values())}")
    if where is not None:
        try:
            with query_faults():
                relation = relation.filter(where)
                relation.limit(0).fetchall()
        except StudyError as error:
            raise StudyError(f"--where: {str(error).partition('LINE ')[0].strip()}") from None
    chosen = dict.fromkeys(by_case[name.casefold()] for name in columns)
    return relation.select(", ".join(map(identifier, chosen))) if chosen else relation
