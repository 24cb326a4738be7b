"""The periods layout: each row is a period already, and the spells are put together from them."""

import polars as pl

from sojourn.schemas.rounding import tolerance
from sojourn.transforms.histories.durations import complete_rows, given_spells
from sojourn.transforms.histories.expressions import closes, episode_number, opens, so_far
from sojourn.transforms.histories.periods import OF_SPELL, numbered_periods
from sojourn.transforms.histories.persons import varying
from sojourn.transforms.histories.waves import BY_WAVE
from sojourn.transforms.plan import Piece, Plan

_SPELL = ("person_no", "spell")


def period_tables(batch: pl.DataFrame, plan: Plan, piece: Piece) -> None:
    # Spells are numbered before any row is left out, so that the numbers still count real repetitions.
    rows = batch.with_columns(**varying(batch, plan), spell=_spell_number(batch))
    rows = complete_rows(rows, ("t_stop", "t_start", "event", "state"), "person_spell_period", "periods", piece)
    last = rows.filter(closes(*_SPELL))
    spells = rows.filter(opens(*_SPELL)).select(
        *_SPELL,
        "state",
        BY_WAVE,
        episode=episode_number(plan),
        entry="t_start",
        duration=last["t_stop"],
        lower=last["t_stop"],
        event=last["event"],
        next_state=last["next_state"],
        left_censored=0,
    )
    spells = piece.frames["spells"] = given_spells(spells, plan, piece)

    own_spell = spells.select(OF_SPELL).gather(rows.select(opens(*_SPELL).cum_sum() - 1).to_series())
    periods = rows.select(
        *("person_no", "state", "next_state", "t_start", "t_stop", BY_WAVE),
        wave=pl.col.t_start.floor() + 1,
        width=pl.col.t_stop - pl.col.t_start,
        event=pl.col.event == 1,
    ).hstack(own_spell)
    piece.frames["person_spell_period"] = numbered_periods(periods, spells, pl.col.duration > pl.col.entry, piece)

    slack = pl.Series(tolerance(rows["t_start"].to_numpy()))
    hole = ~opens(*_SPELL) & (pl.col.t_start - pl.col.t_stop.shift() > slack)
    piece.count("time not at risk", "holes", rows, {"between two rows of a spell": hole})
    piece.found["holes"] = rows.select(hole.sum()).item()


def _spell_number(batch: pl.DataFrame) -> pl.Expr:
    if "spell" in batch:
        return pl.col.spell
    if "spell_order" in batch:
        return so_far(opens("person_no", "spell_order"))
    # Staging allows the state to change with no event only across a hole.
    changes = pl.col.state != pl.col.state.forward_fill().shift()
    return so_far((opens("person_no") | (pl.col.event.shift() == 1) | changes).fill_null(False))
