"""One batch of whole persons, from staged rows to tables. Pure, so that any worker can run it."""

from collections.abc import Mapping

import polars as pl

from sojourn.schemas.tables.declaration import Declaration
from sojourn.schemas.tables.storage import LENDERS
from sojourn.schemas.tables.validation import batch_schema, check_frame, polars_schema
from sojourn.transforms.histories.durations import duration_tables
from sojourn.transforms.histories.periods import panel_periods
from sojourn.transforms.histories.person_periods import period_tables
from sojourn.transforms.histories.persons import carried, person_columns, persons, replicate_weights
from sojourn.transforms.histories.recurrence import panel_recurrence, reported_recurrence
from sojourn.transforms.histories.spells import mark_spells, panel_spells
from sojourn.transforms.histories.waves import observed_waves
from sojourn.transforms.plan import CHECKED_AT_ONCE, Piece, Plan


def derive_batch(batch: pl.DataFrame, plan: Plan) -> Piece:
    """The rows that these persons add to each table. `batch` holds their staged rows, in order, with `person_no`."""
    people = person_columns(batch, plan).rechunk()
    piece, reported, waves = Piece(people.select("person_no", "person_id")), plan.recurrence.reported, None
    frames = piece.frames
    if plan.outline.is_panel:
        waves = frames["person_wave"] = mark_spells(observed_waves(batch, plan, piece), plan, piece)
        spells = frames["spells"] = panel_spells(waves, plan, piece)
        frames["person_spell_period"] = panel_periods(waves, spells, plan, piece)
        for direction in ("backward", "forward"):
            if reported is None or reported.direction != direction:
                frames[f"{direction}_recurrence"] = panel_recurrence(direction, waves, spells, plan, piece)
    elif plan.outline.layout == "durations":
        duration_tables(batch, plan, piece)
    elif plan.outline.layout == "periods":
        period_tables(batch, plan, piece)
    if reported is not None:
        frames[f"{reported.direction}_recurrence"] = reported_recurrence(reported.direction, batch, waves, plan, piece)
    frames["persons"] = persons(people, waves, plan, piece)
    if plan.shape.n_replicates:
        frames["replicate_weights"] = replicate_weights(batch, waves, plan)

    for name, rows in frames.items():
        table = plan.tables[name].own
        columns = _own_columns(rows, table, plan)
        if name == "persons":
            columns |= people.to_dict()
        elif name == "spells" and "batch_row" in rows:
            # In the durations layout a person's values may differ between their spells.
            columns |= batch.select("person_no", *carried(batch, plan))[rows["batch_row"]].to_dict()
        frames[name] = _typed(table, columns)
        if rows.height >= CHECKED_AT_ONCE:
            check_frame(table, frames[name])
    piece.tables = list(frames)
    if "spells" in frames:
        piece.destinations = set(frames["spells"]["next_state"].drop_nulls().unique())
    return piece


def as_declared(frames: Mapping[str, pl.DataFrame], name: str, plan: Plan) -> pl.DataFrame:
    """A batch's rows of a table as users see them, with what other tables lend it."""
    rows, storage = frames[name], plan.tables[name]
    for lender, key in LENDERS.items():
        if lent := [column for column, holder in storage.lent.items() if holder == lender]:
            rows = rows.join(frames[lender].select(*key, *lent), on=key, how="left", maintain_order="left")
    return rows.select(storage.table.names).cast(polars_schema(storage.table))


def _own_columns(rows: pl.DataFrame, table: Declaration, plan: Plan) -> dict[str, pl.Series]:
    """The table's columns that are not a person's, under their names in it."""
    staged = {name: f"varying_{at}" for at, name in enumerate(plan.outline.varying)}
    if "wave_weight" in rows:
        staged["weight"] = "period_weight" if "period_weight" in rows and table.name != "person_wave" else "wave_weight"
    return {name: rows[staged.get(name, name)] for name in table.names if staged.get(name, name) in rows}


def _typed(table: Declaration, columns: dict[str, pl.Series]) -> pl.DataFrame:
    """In the table's order and types, with the name of each state for its code."""

    def typed(column: pl.Series, kind: pl.DataType) -> pl.Series:
        return pl.Series(kind.categories, dtype=kind)[column.cast(pl.UInt32)] if isinstance(kind, pl.Enum) else column

    return pl.DataFrame({name: typed(columns[name], kind).cast(kind) for name, kind in batch_schema(table).items()})
