"""Spells cut into periods at risk."""

import numpy as np
import polars as pl

from sojourn.transforms.histories.arrays import Array, Columns, assemble, expand, following, labels, take
from sojourn.transforms.histories.observations import Observations
from sojourn.transforms.histories.spells import Runs, Spells
from sojourn.transforms.plan import Piece, Plan


def panel_periods(seen: Observations, runs: Runs, spells: Spells, plan: Plan, piece: Piece) -> pl.DataFrame:
    """A period starts at each of a spell's waves before the one at which its clock stops."""
    lengths = np.where(runs.absorbing, 0, runs.end - runs.start + (spells.stop_wave > seen.wave[runs.end]))
    row, spell = expand(runs.start, lengths)
    wave = seen.wave[row]
    next_wave = following(wave, 0)
    next_wave[np.cumsum(lengths)[lengths > 0] - 1] = spells.stop_wave[lengths > 0]
    entry, origin = np.repeat(runs.entry, lengths), np.repeat(seen.wave[runs.start], lengths)
    columns: Columns = {
        "wave": wave,
        "t_start": entry + (wave - origin),
        "t_stop": entry + (next_wave - origin),
        "width": next_wave - wave,
        **take(seen.values, row),
    }
    if plan.seam is not None:
        every, start = plan.seam
        columns["seam"] = (next_wave.astype(np.int64) - start) // every != (wave.astype(np.int64) - start) // every
    return period_table(spells.table, lengths, spell, spells.destination, columns, plan, piece)


def period_table(
    spells: pl.DataFrame,
    lengths: Array,
    spell: Array,
    destination: Array,
    columns: Columns,
    plan: Plan,
    piece: Piece,
) -> pl.DataFrame:
    """Put each spell's event in its last period, and take from the spell every column that is not given."""
    has_periods = lengths > 0
    last = np.cumsum(lengths)[has_periods] - 1
    event, leads_to = np.zeros(len(spell), dtype=np.int32), np.full(len(spell), -1, dtype=np.int32)
    event[last], leads_to[last] = spells["event"].to_numpy()[has_periods], destination[has_periods]
    own = {
        **columns,
        "period": columns["t_start"] + 1,
        "event": event,
        "next_state": labels(plan.shape.next_states, leads_to),
    }
    table = plan.tables["person_spell_period"]
    inherited = pl.DataFrame([spells[name] for name in table.names if name not in own])
    n_events = int(event[last].sum())
    piece.count("person_spell_period", "periods", {"with an event": n_events, "with no event": len(event) - n_events})
    piece.count("spells at risk", "spells", {"with periods": has_periods, "with no period": ~has_periods})
    return assemble(table, take(inherited, spell), own)
