"""Every panel layout as one thing: the observed waves of each person, in order."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from sojourn.transforms.histories.arrays import Array, Flags, flat, locate, take
from sojourn.transforms.histories.episodes import episode_cells
from sojourn.transforms.histories.people import People, varying_at
from sojourn.transforms.plan import Piece, Plan


@dataclass(frozen=True)
class Observations:
    """Arrays with an element for each observed wave, sorted by person and wave."""

    who: Array
    # The wave's index in the calendar.
    position: Array
    wave: Array
    state: Array
    # Under an event indicator, whether it reports an event since the wave before.
    reports: Flags | None
    # The varying covariates, and a weight that varies by wave.
    values: pl.DataFrame
    # The batch's row that the observation came from.
    source_row: Array


def observe(batch: pl.DataFrame, people: People, plan: Plan, piece: Piece) -> Observations:
    outline = plan.outline
    calendar = np.array(outline.calendar, dtype=np.int32)
    codes = flat(batch["state"]).fill_null(-1).to_numpy()
    # A slot is a person's wave that the source speaks of; `cell` is where the batch has its values.
    if outline.layout == "wide":
        who = np.repeat(people.who, len(calendar))
        position = np.tile(np.arange(len(calendar), dtype=np.int32), len(people))
        cell = np.arange(len(codes), dtype=np.int32)
    elif outline.layout == "long":
        who, position = people.who, np.searchsorted(calendar, batch["wave"].to_numpy()).astype(np.int32)
        cell = np.arange(len(codes), dtype=np.int32)
    else:
        cell, position = episode_cells(batch, people, plan, piece)
        who, codes = people.who[cell], codes[cell]
    known = codes >= 0
    piece.count("person_wave", "person-waves", {"observed": known, "left out: unobserved": ~known})
    seen: slice | Array = slice(None) if known.all() else np.flatnonzero(known)

    values = {}
    for name, lag in outline.varying.items():
        cells = _lagged(batch, plan, who, position, cell, lag) if lag else cell
        values[name] = varying_at(batch, plan, name, cells[seen])
    if "wave_weight" in batch.columns:
        values |= take(flat(batch["wave_weight"]).to_frame("weight"), cell[seen])
    codes, who, position = codes[seen], who[seen], position[seen]
    return Observations(
        who,
        position,
        calendar[position],
        state=np.zeros_like(codes) if outline.event_indicator else codes,
        reports=codes == 1 if outline.event_indicator else None,
        values=pl.DataFrame(values),
        source_row=who if outline.layout == "wide" else cell[seen],
    )


def _lagged(batch: pl.DataFrame, plan: Plan, who: Array, position: Array, cell: Array, lag: int) -> Array:
    """The cell `lag` waves of the calendar before each slot; -1 if there is none or the person was absent."""
    lag = min(lag, len(plan.outline.calendar))
    if plan.outline.layout == "wide":
        earlier = cell - lag
    else:
        keys = who.astype(np.int64) * len(plan.outline.calendar) + position
        slot = locate(keys, keys - lag)
        earlier = np.where(slot >= 0, cell[slot], -1)
    earlier = np.where(position >= lag, earlier, -1)
    if "present" in batch.columns:
        earlier = np.where(flat(batch["present"]).fill_null(False).to_numpy()[earlier], earlier, -1)
    return earlier
