"""A model's expected times in each state, and its shares and flows."""

from collections.abc import Iterator
from typing import Any

from sojourn.pipelines.present.blocks import Block, Grid, Line
from sojourn.pipelines.present.numbers import amount, counted, interval, number
from sojourn.pipelines.present.results import Model
from sojourn.schemas.sql import literal
from sojourn.warehouse.reading import Warehouse

_NUMBERS = "estimate, std_error, conf_low, conf_high"


def stored(warehouse: Warehouse, model: Model, table: str) -> str | None:
    """SQL for a model's rows in a table that an older warehouse may lack. None if there are none."""
    if not any((found.schema, found.name) == ("results", table) for found in warehouse.tables()):
        return None
    rows = f"FROM results.{table} WHERE model = {literal(model.name)}"
    return rows if warehouse.rows(f"SELECT 1 {rows} LIMIT 1") else None


def state_tables(warehouse: Warehouse, model: Model, most: int | None) -> Iterator[Block]:
    if rows := stored(warehouse, model, "expectancies"):
        yield from _expectancies(warehouse, model, rows, most)
    if rows := stored(warehouse, model, "flows"):
        yield from _flows(warehouse, model, rows, most)


def _expectancies(warehouse: Warehouse, model: Model, rows: str, most: int | None) -> Iterator[Block]:
    found = warehouse.rows(
        f"""SELECT profile, start, state, time.estimate, time.std_error, conf_low, conf_high, ever.estimate,
        ever.std_error FROM (SELECT rowid AS place, * {rows} AND quantity = 'time') AS time
        JOIN (SELECT profile, start, state, estimate, std_error {rows} AND quantity = 'ever') AS ever
        USING (profile, start, state) ORDER BY start <> 'all', place"""
    )
    first, last = model.spec["span"]
    yield Line(
        f"Expected time in each state from {model.spec['clock']} {first:g} to {last:g}, and the chance of ever being "
        "in it, by the state at the start:",
        "note",
    )
    cells = []
    for profile, start, state, time, error, low, high, *ever in found[:most]:
        names = profile, model.names.state(start), model.names.state(state)
        cells.append([*names, number(time, 2), number(error, 2), interval(low, high, 2), *map(number, ever)])
    yield _grouped(["profile", "start", "state", "time", "s.e.", "95% interval", "ever", "s.e."], cells, 3)
    if len(found) > len(cells):
        yield Line(f"{counted(len(found) - len(cells), 'more row')} in results.expectancies.", "note")


def _flows(warehouse: Warehouse, model: Model, rows: str, most: int | None) -> Iterator[Block]:
    by = ", ".join(map(model.names.variable, model.spec.get("by", []))) or "stratum"
    about = {
        "share": ("The share of observed waves in each state:", ["state"]),
        "probability": ("Of the periods that start in a state, the share that end in each:", ["state", "next_state"]),
    }
    for quantity, (note, keys) in about.items():
        own = f"{rows} AND quantity = '{quantity}' AND n > 0"
        if total := warehouse.rows(f"SELECT count(*) {own}")[0][0]:
            found = warehouse.rows(
                f"SELECT stratum, {', '.join(keys)}, n, {_NUMBERS} {own} ORDER BY rowid LIMIT {most or total}"
            )
            cells = []
            for stratum, *states, n, estimate, error, low, high in found:
                names = model.stratum(stratum), *map(model.names.state, states)
                cells.append([*names, amount(n), number(estimate, 4), number(error, 4), interval(low, high, 4)])
            header = [by, *(key.replace("_", " ") for key in keys), "n", quantity, "s.e.", "95% interval"]
            yield Line(note, "note")
            yield _grouped(header, cells, len(keys) + 1)
            if total > len(cells):
                yield Line(f"{counted(total - len(cells), 'more row')} in results.flows.", "note")


def _grouped(header: list[str], rows: list[list[Any]], keys: int) -> Grid:
    """Without a first column that only says 'all'."""
    skip = int(all(row[0] == "all" for row in rows))
    return Grid(header[skip:], [row[skip:] for row in rows], range(keys - skip))
