"""Spells cut into periods at risk."""

import polars as pl

from sojourn.transforms.histories.waves import BY_PERIOD
from sojourn.transforms.plan import Piece, Plan

# What a period repeats of its spell.
OF_SPELL = ("spell", "episode", "left_censored", "after_gap", "prev_duration")


def panel_periods(waves: pl.DataFrame, spells: pl.DataFrame, plan: Plan, piece: Piece) -> pl.DataFrame:
    """A period starts at each of a spell's waves before the one at which its clock stops."""
    own_spell = spells.select(*OF_SPELL, "start_wave", "stop_wave", "entry", "absorbing", "event", "next_state")
    is_last = pl.col.opens_spell.shift(-1, fill_value=True)
    periods = (
        waves.select("person_no", "wave", "state", BY_PERIOD, is_last=is_last)
        .hstack(own_spell.gather(waves["spell_row"]))
        .with_columns(next_wave=pl.when("is_last").then("stop_wave").otherwise(pl.col.wave.shift(-1)))
        .select(
            "person_no",
            "wave",
            "state",
            BY_PERIOD,
            *OF_SPELL,
            t_start=pl.col.entry + (pl.col.wave - pl.col.start_wave),
            t_stop=pl.col.entry + (pl.col.next_wave - pl.col.start_wave),
            width=pl.col.next_wave - pl.col.wave,
            event=pl.col.is_last & pl.col.event,
            next_state=pl.when("is_last").then("next_state"),
            absorbing="absorbing",
        )
        .filter(pl.col.width > 0, ~pl.col.absorbing)
    )
    if plan.outline.seam is not None:
        every, start = plan.outline.seam
        since = pl.col.wave.cast(pl.Int64) - start
        periods = periods.with_columns(seam=(since + pl.col.width) // every != since // every)
    at_risk = ~pl.col.absorbing & (pl.col.stop_wave > pl.col.start_wave)
    return numbered_periods(periods, spells, at_risk, piece)


def numbered_periods(periods: pl.DataFrame, spells: pl.DataFrame, at_risk: pl.Expr, piece: Piece) -> pl.DataFrame:
    """Add `period`, and count. `at_risk` says which of the spells have periods."""
    outcomes = {"with an event": pl.col.event, "with no event": ~pl.col.event}
    piece.count("person_spell_period", "periods", periods, outcomes)
    piece.count("spells at risk", "spells", spells, {"with periods": at_risk, "with no period": ~at_risk})
    return periods.with_columns(period=pl.col.t_start + 1)
