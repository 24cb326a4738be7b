"""The end of a run, and the pages of `sojourn show`."""

import shlex
from collections.abc import Iterator, Sequence

from sojourn.pipelines.present import comparison, estimates, sample
from sojourn.pipelines.present.blocks import Block, Grid, Line
from sojourn.pipelines.present.margins import margin_tables
from sojourn.pipelines.present.numbers import amount, counted
from sojourn.pipelines.present.results import Model, chosen_models, load_models, named, unknown_model
from sojourn.pipelines.present.states import state_tables
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.warehouse.reading import Table, Warehouse

# More models than this get a row each at the end of a run.
_BRIEF_MODELS = 12
_ROWS = 200


def run_summary(warehouse: Warehouse, target: str | None) -> Iterator[Block]:
    # Whoever is editing a formula needs its terms' own names.
    run, models = sample.PublishedRun.of(warehouse), list(load_models(warehouse, labelled=False).values())
    yield from sample.brief(run)
    for model in models[:_BRIEF_MODELS]:
        yield from estimates.brief(model)
        yield from state_tables(warehouse, model, estimates.BRIEF_ROWS // 2)
        yield from margin_tables(warehouse, model, estimates.BRIEF_ROWS)
    if rest := models[_BRIEF_MODELS:]:
        yield Line(counted(len(rest), "more model"), "heading")
        yield from _models(rest, 30)
    if target is not None:
        yield from _next(run, models, target)


def show(
    warehouse: Warehouse, names: Sequence[str], target: str, everything: bool = False, width: int | None = None
) -> Iterator[Block]:
    """With no name, the whole warehouse; with one, a model or a table; with more, the models side by side."""
    models, most = load_models(warehouse), None if everything else _ROWS
    if not names:
        yield from contents(warehouse, list(models.values()), everything)
        yield from _next(sample.PublishedRun.of(warehouse), list(models.values()), target)
        return
    if len(names) == 1 and not named(models, names[0]):
        try:
            table = warehouse.table(names[0])
        except StudyError:
            raise unknown_model(warehouse, names[0], [*models, *(t.label for t in warehouse.tables())]) from None
        yield from _table(warehouse, table)
        return
    chosen = chosen_models(warehouse, models, names)
    if len(chosen) > 1 and any(model.coefficients for model in chosen):
        yield Line(listing(model.name for model in chosen), "heading")
        yield from comparison.side_by_side(chosen, fold=not everything, width=width)
        return
    for model in chosen:
        yield from one_model(warehouse, model, most)


def one_model(warehouse: Warehouse, model: Model, most: int | None, fold: bool = False) -> Iterator[Block]:
    yield Line(f"{model.name}: {model.description}", "heading")
    yield from estimates.details(model, fold, most)
    yield from estimates.life_table(warehouse, model, most)
    yield from state_tables(warehouse, model, most)
    yield from margin_tables(warehouse, model, most)


def contents(warehouse: Warehouse, models: Sequence[Model], everything: bool = False) -> Iterator[Block]:
    run = sample.PublishedRun.of(warehouse)
    yield from sample.brief(run)
    yield Line(f"Run at {run.row['started_at']:%Y-%m-%d %H:%M} UTC, and published in {warehouse.path}.", "note")
    if everything:
        yield Line("Accounting", "heading")
        yield sample.accounting(run)
    yield Line("Tables", "heading")
    rows = []
    for table in warehouse.tables():
        n = None if table.is_view else _n_rows(warehouse, table)
        if everything or (table.schema not in ("meta", "history") and run.sizes.get(table.label) != 0):
            rows.append([table.label, "view" if n is None else amount(n), table.comment or ""])
    yield Grid(["table", "rows", "holds"], rows, text=(0, 2))
    if not everything:
        yield Line("--all adds the empty tables, meta.* (each run's record) and history.* (its results).", "note")
    if models:
        yield Line("Models", "heading")
        yield from _models(models, None if everything else _ROWS)


def _models(models: Sequence[Model], most: int | None) -> Iterator[Block]:
    shown = models[:most]
    yield comparison.overview(shown)
    if len(models) > len(shown):
        yield Line(f"{len(models) - len(shown):,} more in results.models.", "note")
    yield from (Line(f"{model.name}: {' '.join(model.messages)}", "error") for model in shown if model.failed)


def _table(warehouse: Warehouse, table: Table) -> Iterator[Block]:
    yield Line(f"{table.label}: {'a view' if table.is_view else counted(_n_rows(warehouse, table), 'row')}", "heading")
    if table.comment:
        yield Line(table.comment)
    columns = warehouse.columns(f"{table.schema}.{table.name}")
    yield Grid(["column", "type", "holds"], [[name, type, about or ""] for name, type, about in columns], (0, 1, 2))


def _n_rows(warehouse: Warehouse, table: Table) -> int:
    rows = warehouse.unsorted(table.name) if table.label in DERIVED_TABLES else table.sql
    return int(warehouse.rows(f"SELECT count(*) FROM {rows}")[0][0])


def _next(run: sample.PublishedRun, models: Sequence[Model], target: str) -> Iterator[Block]:
    target = shlex.quote(target)
    names = [shlex.quote(model.name) for model in models if not model.failed]
    pair = [shlex.quote(model.name) for model in models if model.coefficients][-2:]
    tables = ("spells", "backward_recurrence", "forward_recurrence", *run.sizes)
    table = next((name for name in tables if run.sizes.get(name)), "meta.runs")
    commands = {
        f"show {target} {names[0]}" if names else f"show {target}": "a model in full" if names else "the tables",
        **({f"show {target} {' '.join(pair)}": "side by side"} if len(pair) > 1 else {}),
        f"report {target}": "one page with figures",
        f'sql {target} "FROM {table} LIMIT 10"': "any query",
        f"pull {target} {table} -o {table.rpartition('.')[2]}.dta": "or .parquet .csv .sav .xlsx",
    }
    yield Line("Next", "heading")
    width = max(map(len, commands))
    yield from (Line(f"sojourn {command:<{width}}  # {why}", "code") for command, why in commands.items())
