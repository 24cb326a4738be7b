"""One batch of whole persons, from staged rows to checked tables. Pure, so that any worker can run it."""

import numpy as np
import polars as pl

from sojourn.schemas.tables.validation import check_frame
from sojourn.transforms.histories.arrays import Array, Columns, assemble, labels, locate, nulls, take
from sojourn.transforms.histories.durations import duration_tables
from sojourn.transforms.histories.observations import Observations, observe
from sojourn.transforms.histories.people import People, people_of, replicate_weights
from sojourn.transforms.histories.periods import panel_periods
from sojourn.transforms.histories.recurrence import panel_recurrence, reported_recurrence
from sojourn.transforms.histories.spells import build_spells, find_runs
from sojourn.transforms.plan import Piece, Plan


def derive_batch(batch: pl.DataFrame, plan: Plan) -> Piece:
    """The rows that these persons add to each table. `batch` holds their staged rows, in order, with `person_no`."""
    piece, people = Piece(), people_of(batch, plan)
    seen, spell_owners = None, np.empty(0, dtype=np.int32)
    if plan.outline.is_panel:
        seen = observe(batch, people, plan, piece)
        spell_owners = _panel_tables(batch, seen, people, plan, piece)
    elif plan.outline.layout == "durations":
        spell_owners = duration_tables(batch, people, plan, piece)
    if (reported := plan.recurrence.reported) is not None:
        table = reported_recurrence(reported.direction, batch, seen, people, plan, piece)
        piece.frames[f"{reported.direction}_recurrence"] = table
    piece.frames["persons"] = _persons(seen, spell_owners, people, plan, piece)
    if plan.shape.n_replicates:
        piece.frames["replicate_weights"] = replicate_weights(batch, people, plan)
    if "spells" in piece.frames:
        piece.destinations.update(piece.frames["spells"]["next_state"].drop_nulls().unique())
    for name, frame in piece.frames.items():
        check_frame(plan.tables[name], frame)
        piece.checked.append(name)
    return piece


def _panel_tables(batch: pl.DataFrame, seen: Observations, people: People, plan: Plan, piece: Piece) -> Array:
    own: Columns = {"wave": seen.wave, "state": labels(plan.shape.states, seen.state), **seen.values.to_dict()}
    piece.frames["person_wave"] = assemble(plan.tables["person_wave"], take(people.columns, seen.who), own)
    runs = find_runs(seen, batch.get_column("elapsed", default=None), plan)
    spells = build_spells(seen, runs, people, plan, piece)
    piece.frames["spells"] = spells.table
    piece.frames["person_spell_period"] = panel_periods(seen, runs, spells, plan, piece)
    reported = plan.recurrence.reported
    for direction in ("backward", "forward"):
        if reported is None or reported.direction != direction:
            piece.frames[f"{direction}_recurrence"] = panel_recurrence(direction, seen, runs, people, plan, piece)
    owners: Array = seen.who[runs.start]
    return owners


def _persons(seen: Observations | None, spell_owners: Array, people: People, plan: Plan, piece: Piece) -> pl.DataFrame:
    n_spells = np.bincount(spell_owners, minlength=len(people))
    columns: Columns = {"n_spells": n_spells, "n_waves": np.zeros_like(n_spells)}
    if seen is None:
        columns |= dict.fromkeys(("first_wave", "last_wave"), nulls(len(people)))
    else:
        first = locate(seen.who, np.arange(len(people), dtype=np.int32))
        n_waves = np.bincount(seen.who, minlength=len(people))
        columns["n_waves"] = n_waves
        columns |= take(pl.DataFrame({"first_wave": seen.wave}), first)
        columns |= take(pl.DataFrame({"last_wave": seen.wave}), first + np.maximum(n_waves - 1, 0))
        if "weight" in seen.values.columns and "weight" not in plan.outline.varying:
            columns["weight"] = take(seen.values.select("weight"), first)["weight"]
    if plan.outline.layout == "cross_section":
        piece.count("persons", "persons", {"kept": len(people)})
    else:
        none = "never observed" if plan.outline.is_panel else "with no usable spell"
        piece.count("persons", "persons", {"with a spell": n_spells > 0, none: n_spells == 0})
    return assemble(plan.tables["persons"], people.columns.to_dict(), columns)
