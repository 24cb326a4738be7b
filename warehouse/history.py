"""The runs of a warehouse, and what moved between two of them."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.tables.meta import PUBLISHED, RUNS
from sojourn.warehouse.reading import Warehouse
from sojourn.warehouse.store.previous import LastRun
from sojourn.warehouse.store.workspace import RunRecord, Workspace, since


def list_runs(path: Path) -> list[RunRecord]:
    """Every run, oldest first: those in `meta.runs`, then those that have published nothing since."""
    space = Workspace(path)
    # The journal is read first, since a run that ends meanwhile moves it into the warehouse.
    journal = space.journal()
    if journal and journal[-1].seconds is None and space.is_running():
        journal[-1] = replace(journal[-1], status="running", message=None)
    if not path.exists():
        return journal
    columns = ", ".join("started_at::VARCHAR" if name == "started_at" else name for name in RUNS.names)
    with Warehouse(path) as warehouse:
        stored = [RunRecord(*row) for row in warehouse.rows(f"SELECT {columns} FROM meta.runs ORDER BY run_id")]
        return stored + since(LastRun.of(warehouse.connection), journal)


def pick_runs(runs: list[RunRecord], old: int | None, new: int | None) -> tuple[RunRecord, RunRecord]:
    """The two runs to compare: by default the last one that ended well, and the one before it."""
    standing: dict[int, RunRecord] = {}
    for run in runs:
        if run.status in PUBLISHED:
            standing[run.run_id] = run
        elif run.status == "unchanged" and standing:
            standing[run.run_id] = standing[max(standing)]
    for asked in (old, new):
        if asked is not None and asked not in standing:
            raise StudyError(f"Run {asked} published nothing. The runs that did: {listing(reversed(standing), 20)}.")
    new = max(standing, default=0) if new is None else new
    old = max((run_id for run_id in standing if run_id < new), default=None) if old is None else old
    if old is None:
        raise StudyError("There is only one published run, so there is nothing to compare it with.")
    return standing[old], standing[new]


@dataclass(frozen=True)
class Change:
    """One row of a table in two runs. A side is None where that run has no such row."""

    key: tuple[Any, ...]
    old: tuple[Any, ...] | None
    new: tuple[Any, ...] | None


def changes(warehouse: Warehouse, table: str, key: list[str], values: list[str], old: int, new: int) -> list[Change]:
    """The rows that differ, beyond the rounding of sums, between two runs of a table in `meta` or `history`."""
    query = f"SELECT {', '.join(key + values)} FROM {table} WHERE run_id = ? ORDER BY rowid"
    before, after = ({row[: len(key)]: row[len(key) :] for row in warehouse.rows(query, [run])} for run in (old, new))
    found = (Change(name, before.get(name), after.get(name)) for name in after | before)
    return [row for row in found if row.old is None or row.new is None or not all(map(_same, row.old, row.new))]


def _same(old: object, new: object) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-9, abs_tol=1e-12) or (math.isnan(old) and math.isnan(new))
    return old == new
