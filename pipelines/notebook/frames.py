"""Fits and derived tables of a data frame, with no study file and no warehouse."""

from collections.abc import Mapping
from typing import Any

from sojourn import models, transforms
from sojourn.models.bare import as_polars
from sojourn.pipelines.notebook.result import Fit, cautions, warn
from sojourn.schemas.derived import Tables
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study


def fit(
    data: Any,
    *,
    kind: str,
    formula: str | None = None,
    duration: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    id: str | None = None,
    weight: str | None = None,
    design: Mapping[str, Any] | None = None,
    **keys: Any,
) -> Fit:
    """Fit one model to a Polars, pandas or Arrow frame, or to the tables of `derive_tables`.

    `duration`, `event`, `entry`, `id` and `weight` name columns, as do `state`, `next_state`, `lower`, `upper`,
    `period` and `wave`. `design` takes the keys of a study's `[design]`, and `keys` those of a `[models.*]` table.
    Raises `FitError` if there is no estimate.
    """
    named = {"formula": formula, "duration": duration, "event": event, "entry": entry, "id": id, "weight": weight}
    keys |= {key: value for key, value in named.items() if value is not None}
    fitted = models.fit(data, kind=kind, design=design, **keys)
    warn(cautions(fitted))
    return Fit(fitted.name, fitted.spec, fitted.tables)


def fit_models(data: Any, specs: Mapping[str, Mapping[str, Any]], **keys: Any) -> dict[str, Fit]:
    """Fit several models, which may be compared with each other. `keys` are `fit`'s `design` and its columns.

    A model that fails is returned too, with the status 'failed' and a warning.
    """
    found = models.fit_models(data, specs, **keys)
    warn(f"{name}: {line}" for name, fitted in found.items() for line in cautions(fitted))
    return {name: Fit(name, fitted.spec, fitted.tables) for name, fitted in found.items()}


def derive_tables(frame: Any, study: Study | None = None, **keys: Any) -> Tables:
    """Persons, spells, periods and recurrence times from a frame in any layout, given a study or its tables as keys.

    >>> sj.derive_tables(frame, source={"id": "id"}, panel={"state": "emp{wave}"})["spells"]
    """
    linked = {name: as_polars(rows) for name, rows in keys.pop("linked", {}).items()}
    tables_given = {key: value for key, value in keys.items() if key != "batch_rows"}
    parsed, read = study or Study.parse(tables_given), Ingested()
    for name in (name for name, link in parsed.links.items() if link.path and name not in linked):
        from sojourn.warehouse.readers.linked import read_link

        linked[name] = read_link(name, parsed, read)
    tables = transforms.derive_tables(as_polars(frame), study, linked=linked, **keys)
    tables.derived.warnings[:0] = read.warnings
    warn(tables.derived.warnings)
    return tables
