"""Observed waves cut into spells."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from sojourn.schemas.tables.derived import CENSOR_REASONS
from sojourn.transforms.histories.arrays import (
    Array,
    Columns,
    Flags,
    assemble,
    following,
    labels,
    number_within,
    opens_run,
    running_count,
    take,
    where_known,
)
from sojourn.transforms.histories.observations import Observations
from sojourn.transforms.histories.people import People
from sojourn.transforms.plan import Piece, Plan


@dataclass(frozen=True)
class Runs:
    """Arrays with an element for each spell, as the waves show it, before the study's options apply."""

    # The spell's first and last observation.
    start: Array
    end: Array
    # Whether it is the person's first, and whether the change that opens it, or closes it, was seen.
    is_first: Flags
    start_seen: Flags
    end_seen: Flags
    absorbing: Flags
    # Whether the time spent in the state before the first wave is known; that time, or 0.
    elapsed_known: Flags
    entry: Array


@dataclass(frozen=True)
class Spells:
    table: pl.DataFrame
    # The wave at which each spell's clock stops, and the code of the state it leads to, or -1.
    stop_wave: Array
    destination: Array


def find_runs(seen: Observations, elapsed: pl.Series | None, plan: Plan) -> Runs:
    first = opens_run(seen.who)
    linked = ~first
    linked[1:] &= np.diff(seen.position) <= min(plan.spells.bridge, len(plan.outline.calendar)) + 1
    changed = linked & (opens_run(seen.state) if seen.reports is None else seen.reports)
    start = np.flatnonzero(changed | ~linked)
    before = np.full(len(start), np.nan) if elapsed is None else elapsed.to_numpy()[seen.source_row[start]]
    known = first[start] & ~np.isnan(before)
    is_absorbing = np.isin(plan.shape.states, plan.outline.absorbing)
    return Runs(
        start,
        end=following(start, len(first)) - 1,
        is_first=first[start],
        start_seen=changed[start],
        end_seen=following(changed[start], False),
        absorbing=is_absorbing[seen.state[start]],
        elapsed_known=known,
        entry=np.where(known, before, 0).astype(np.int32 if plan.shape.clock == "INTEGER" else np.float64),
    )


def build_spells(seen: Observations, runs: Runs, people: People, plan: Plan, piece: Piece) -> Spells:
    states, calendar = plan.shape.states, np.array(plan.outline.calendar, dtype=np.int32)
    who, state = seen.who[runs.start], seen.state[runs.start]
    start_wave, end_wave, end_position = seen.wave[runs.start], seen.wave[runs.end], seen.position[runs.end]

    is_last = following(runs.is_first, True)
    causes = {"absorbing": runs.absorbing, "gap": ~is_last, "attrition": end_position < len(calendar) - 1}
    codes = [CENSOR_REASONS.index(cause) for cause in causes]
    reason = np.select(list(causes.values()), codes, CENSOR_REASONS.index("panel_end"))
    moves = runs.end_seen & ~runs.absorbing
    leaves = (reason == CENSOR_REASONS.index("attrition")) & (plan.spells.attrition == "exit")
    event = moves | leaves
    reason[event] = -1
    stop_wave = np.select(
        [runs.absorbing, moves, leaves],
        [end_wave, following(start_wave, 0), following(calendar, 0)[end_position]],
        end_wave + (plan.spells.last_period == "keep"),
    )
    duration = runs.entry + (stop_wave - start_wave)
    destination = np.select([moves, leaves], [following(state, 0), len(states)], -1)

    follows_gap = ~runs.is_first & ~runs.start_seen
    open_start = runs.is_first & ~runs.elapsed_known & (plan.spells.first_spell != "fresh")
    columns: Columns = {
        "spell": running_count(np.ones_like(event), runs.is_first),
        "state": labels(states, state),
        "episode": number_within(who.astype(np.int64) * len(states) + state),
        "start_wave": start_wave,
        "end_wave": end_wave,
        "entry": runs.entry,
        "duration": duration,
        "lower": np.where(event, runs.entry + (end_wave - start_wave), duration),
        "upper": where_known(duration, event),
        "event": event,
        "next_state": labels(plan.shape.next_states, destination),
        "left_censored": open_start | follows_gap,
        "censor_reason": labels(CENSOR_REASONS, reason),
        "after_gap": running_count(follows_gap, runs.is_first) > 0,
        "prev_state": labels(states, np.where(runs.start_seen, np.roll(state, 1), -1)),
        "prev_duration": where_known(np.roll(duration, 1), runs.start_seen),
    }
    table = assemble(plan.tables["spells"], take(people.columns, who), take(seen.values, runs.start), columns)

    censored = {f"censored: {name}": reason == code for code, name in enumerate(CENSOR_REASONS)}
    piece.count("spells", "spells", {"completed": moves, "ended by attrition": leaves, **censored})
    starts = {
        "start seen": runs.start_seen,
        "first spell, taken as fresh": runs.is_first & ~runs.elapsed_known & ~open_start,
        "delayed entry": runs.elapsed_known,
        "left-censored: first spell": open_start,
        "left-censored: after a gap": follows_gap,
    }
    piece.count("spell starts", "spells", starts)
    if seen.reports is not None:
        unplaced = seen.reports[runs.start] & ~runs.start_seen
        outcomes = {"ends a spell": runs.end_seen, "left out: at a first wave or after a gap": unplaced}
        piece.count("reported events", "events", outcomes)
    piece.oddities["revived"] = table["person_id"].filter(runs.absorbing & _leaves_state(state, is_last)).to_list()
    return Spells(table, stop_wave, destination)


def _leaves_state(state: Array, is_last: Flags) -> Flags:
    differs: Flags = ~is_last & (following(state, -1) != state)
    return differs
