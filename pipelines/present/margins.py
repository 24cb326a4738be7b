"""A model's margins, apart from their curves."""

from collections.abc import Iterator

from sojourn.pipelines.present.blocks import Block, Grid, Line
from sojourn.pipelines.present.numbers import amount, counted, interval, number
from sojourn.pipelines.present.results import Model
from sojourn.pipelines.present.states import stored
from sojourn.warehouse.reading import Warehouse


def margin_tables(warehouse: Warehouse, model: Model, most: int | None) -> Iterator[Block]:
    """Of a curve, only the point at the restricted mean's horizon, or the last before it."""
    if not (rows := stored(warehouse, model, "margins")):
        return
    horizon = f"(SELECT max(time) {rows} AND quantity = 'restricted_mean')"
    found = warehouse.rows(
        f"""SELECT variable, level, quantity, outcome, time, estimate, std_error, conf_low, conf_high {rows}
        AND (time ISNULL OR quantity LIKE 'restricted%' OR time = (
            SELECT max(time) {rows} AND quantity = 'survival' AND time <= {horizon})) ORDER BY rowid"""
    )
    cells = []
    for variable, level, quantity, outcome, time, estimate, error, low, high in found[:most]:
        what = quantity.replace("_", " ") + ("" if outcome is None else f", {model.equation(outcome)}")
        what += "" if time is None else f" {'to' if quantity.startswith('restricted') else 'at'} {amount(time)}"
        names = model.names.variable(variable), "" if level is None else model.names.level(variable, level)
        cells.append([names[0], what, names[1], number(estimate, 4), number(error, 4), interval(low, high, 4)])
    yield Line("Margins: averages over the fitted sample, and differences from each variable's first level.", "note")
    yield Grid(["variable", "quantity", "level", "estimate", "s.e.", "95% interval"], cells, range(3))
    if len(found) > len(cells):
        yield Line(f"{counted(len(found) - len(cells), 'more row')} in results.margins.", "note")
