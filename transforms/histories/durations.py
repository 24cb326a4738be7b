"""The durations layout: each row is a spell already, and whole times are cut into periods one unit wide."""

import numpy as np
import polars as pl

from sojourn.transforms.histories.arrays import (
    Array,
    Columns,
    assemble,
    expand,
    labels,
    locate,
    nulls,
    number_within,
    opens_run,
    take,
    where_known,
)
from sojourn.transforms.histories.people import People, carried, varying_at
from sojourn.transforms.histories.periods import period_table
from sojourn.transforms.plan import Piece, Plan

NEEDED = ("duration", "event", "entry", "state", "left_censored")


def duration_tables(batch: pl.DataFrame, people: People, plan: Plan, piece: Piece) -> Array:
    """Add `spells` and `person_spell_period` to the piece, and return the person of each spell."""
    states = plan.shape.states
    # Spells are numbered before any is left out, so that the numbers still count real repetitions.
    number = batch["spell"].to_numpy() if "spell" in batch.columns else number_within(people.who)
    codes = batch["state"].fill_null(len(states)).to_numpy()
    episode = number if len(states) == 1 else number_within(people.who.astype(np.int64) * (len(states) + 1) + codes)
    usable = np.ones(batch.height, dtype=bool)
    for name in NEEDED:
        lacking = usable & batch[name].is_null().to_numpy()
        piece.count("spells", "spells", {f"left out: missing {name}": lacking})
        usable &= ~lacking
    row = np.flatnonzero(usable)
    who, number, given = people.who[row], number[row], batch.select(*NEEDED, "lower", "next_state")[row]
    duration, event, entry, state, left_censored = (given[name].to_numpy() for name in NEEDED)
    event, left_censored = event == 1, left_censored == 1
    destination = np.where(event, given["next_state"].fill_null(-1).to_numpy(), -1)
    follows = ~opens_run(who) & (number == np.roll(number, 1) + 1)
    columns: Columns = {
        **take(carried(batch, plan), row),
        **_varying(batch, plan, row, entry + 1),
        "spell": number,
        "state": labels(states, state),
        "episode": episode[row],
        **dict.fromkeys(("start_wave", "end_wave", "censor_reason"), nulls(len(row))),
        "entry": entry,
        "duration": duration,
        "lower": np.maximum(duration - event, 0) if plan.grouped else given["lower"],
        "upper": where_known(duration, event),
        "event": event,
        "next_state": labels(plan.shape.next_states, destination),
        "left_censored": left_censored,
        "after_gap": np.zeros_like(event),
        "prev_state": labels(states, np.where(follows, np.roll(state, 1), -1)),
        "prev_duration": where_known(np.roll(duration, 1), follows),
    }
    spells = piece.frames["spells"] = assemble(plan.tables["spells"], columns)
    piece.count("spells", "spells", {"completed": event, "censored": ~event})
    late = ~left_censored & (entry > 0)
    starts = {"start seen": ~left_censored & ~late, "delayed entry": late, "left-censored": left_censored}
    piece.count("spell starts", "spells", starts)
    piece.oddities["instant"] = spells["person_id"].filter(event & (duration == entry)).to_list()
    if plan.outline.destinations:
        piece.oddities["no_destination"] = spells["person_id"].filter(event & (destination < 0)).to_list()
    if plan.outline.has_periods:
        lengths = (duration - entry).astype(np.int64)
        period, spell = expand(entry.astype(np.int64) + 1, lengths)
        own = {"wave": period, "t_start": period - 1, "t_stop": period, "width": np.ones_like(period)}
        columns = {**own, **_varying(batch, plan, row[spell], period)}
        piece.frames["person_spell_period"] = period_table(spells, lengths, spell, destination, columns, plan, piece)
    return who


def _varying(batch: pl.DataFrame, plan: Plan, row: Array, period: Array) -> dict[str, pl.Series]:
    """Period k takes the value of wave k - lag."""
    values = {}
    for name, lag in plan.outline.varying.items():
        waves = np.array(plan.series_waves[name])
        column = locate(waves, period.astype(np.int64) - lag)
        values[name] = varying_at(batch, plan, name, np.where(column >= 0, row * len(waves) + column, -1))
    return values
