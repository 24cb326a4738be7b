"""The time since the last event and until the next, from a reference wave or a survey question (Allison 1985)."""

import numpy as np
import polars as pl

from sojourn.transforms.histories.arrays import (
    Array,
    Columns,
    Flags,
    assemble,
    following,
    labels,
    locate,
    running_count,
    take,
    where_known,
)
from sojourn.transforms.histories.observations import Observations
from sojourn.transforms.histories.people import People
from sojourn.transforms.histories.spells import Runs
from sojourn.transforms.plan import Piece, Plan


def panel_recurrence(
    direction: str, seen: Observations, runs: Runs, people: People, plan: Plan, piece: Piece
) -> pl.DataFrame:
    backward, at = direction == "backward", plan.recurrence.at
    if at is not None:
        row = np.flatnonzero(np.isin(plan.outline.calendar, at)[seen.position])
    else:
        row = runs.end[following(runs.is_first, True)] if backward else runs.start[runs.is_first]
    spell = np.searchsorted(runs.start, row, side="right") - 1
    wave, start, end = seen.wave[row], runs.start[spell], runs.end[spell]
    if backward:
        start_seen = runs.start_seen[spell]
        lower = runs.entry[spell] + (wave - seen.wave[start])
        upper = np.where(start_seen, wave - seen.wave[start - 1], lower + 1)
        event = start_seen | runs.elapsed_known[spell]
        values = take(seen.values, np.where(start_seen, start - 1, -1))
        if "weight" in values and "weight" not in plan.outline.varying:
            values |= take(seen.values.select("weight"), row)
    else:
        lower, upper = seen.wave[end] - wave, seen.wave.take(end + 1, mode="clip") - wave
        event = runs.end_seen[spell] & ~runs.absorbing[spell]
        values = take(seen.values, row)
    counted = runs.start_seen & ~np.roll(runs.absorbing, 1)
    columns: Columns = {
        **take(people.columns, seen.who[row]),
        **values,
        "wave": wave,
        "state": labels(plan.shape.states, seen.state[row]),
        "prior_events": running_count(counted, runs.is_first)[spell],
    }
    table = _table(direction, lower, upper, event, columns, plan, piece)
    absent = len(people) * (len(set(at)) if at else 1) - len(row)
    piece.count(f"{direction}_recurrence", "rows", {"left out: not observed at the reference wave": absent})
    return table


def reported_recurrence(
    direction: str, batch: pl.DataFrame, seen: Observations | None, people: People, plan: Plan, piece: Piece
) -> pl.DataFrame:
    """A survey question, which staging has turned into a bracket."""
    who = np.flatnonzero((batch["reported_lower"].is_not_null() & batch["reported_state"].is_not_null()).to_numpy())
    answers = batch.select(r"^reported_.*$")[who]
    own_waves = plan.outline.calendar or [1]
    wave = (plan.recurrence.at or own_waves)[-1 if direction == "backward" else 0]
    columns: Columns = {
        **take(people.columns, who),
        "wave": np.full(len(who), wave),
        "state": labels(plan.shape.states, answers["reported_state"].to_numpy()),
        "prior_events": answers["reported_prior_events"],
    }
    if seen is not None:
        there = np.flatnonzero(seen.wave == wave)
        found = locate(seen.who[there], who) if direction == "forward" else np.full(len(who), -1)
        columns |= take(seen.values, np.append(there, -1)[found])
    lower, upper = answers["reported_lower"].to_numpy(), answers["reported_upper"].to_numpy()
    table = _table(direction, lower, upper, ~np.isnan(upper), columns, plan, piece)
    piece.count(f"{direction}_recurrence", "rows", {"left out: no answer": len(people) - len(who)})
    return table


def _table(
    direction: str,
    lower: Array,
    upper: Array,
    event: Flags,
    columns: Columns,
    plan: Plan,
    piece: Piece,
) -> pl.DataFrame:
    name, within = f"{direction}_recurrence", event
    if (horizon := plan.recurrence.horizon) is not None:
        within = event & (upper <= horizon)
        lower = np.minimum(lower, horizon)
    outcomes = {"with an event": within, "censored": ~event, "censored: event past the horizon": event & ~within}
    piece.count(name, "rows", outcomes)
    times: Columns = {
        "lower": lower,
        "upper": where_known(upper, within),
        "time": np.where(within, lower / 2 + upper / 2, lower),
        "event": within,
    }
    return assemble(plan.tables[name], columns, times)
