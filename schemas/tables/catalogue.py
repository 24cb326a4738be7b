"""Every declared table by its name in the warehouse, and its pandera schema for a user's own checks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.tables.declaration import Declaration
from sojourn.schemas.tables.derived import Shape, declare, fullest
from sojourn.schemas.tables.diagnostics import DIAGNOSTICS
from sojourn.schemas.tables.meta import META, with_history
from sojourn.schemas.tables.montecarlo import MONTECARLO
from sojourn.schemas.tables.results import RESULTS


def table_schema(name: str, library: Literal["polars", "pandas"] = "polars") -> Any:
    """The pandera DataFrameSchema of a table, such as "spells" or "results.coefficients", for any study's pull of it.

    >>> table_schema("spells").validate(pl.read_csv("spells.csv"), lazy=True)
    """
    from sojourn.schemas.tables.validation import pull_schema

    if library not in ("polars", "pandas"):
        raise StudyError(f'library should be "polars" or "pandas", not {library!r}.')
    # Whole times pass as DOUBLE too.
    derived = declare(replace(fullest(), clock="DOUBLE", recurrence_clock="DOUBLE", width="DOUBLE"))
    results = RESULTS | DIAGNOSTICS | MONTECARLO
    history = {key: with_history(table) for key, table in results.items()}
    groups: dict[str, Mapping[str, Declaration]] = {
        "history": history,
        "meta": META,
        "results": results,
        "main": derived,
    }
    tables = {f"{schema}.{key}": table for schema, group in groups.items() for key, table in group.items()}
    tables |= {key: table for group in groups.values() for key, table in group.items()}
    if name not in tables:
        raise StudyError(f"no table {name!r} is declared. {nearest(name, tables)}")
    table = tables[name]
    in_every_study = declare(Shape()).get(table.name, table).names
    return pull_schema(table, set(table.names) - set(in_every_study), library)
