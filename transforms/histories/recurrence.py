"""The time since the last event and until the next, from a reference wave or a survey question (Allison 1985)."""

import polars as pl
import polars.selectors as cs

from sojourn.schemas.rounding import tolerance
from sojourn.transforms.histories.expressions import closes, opens, so_far
from sojourn.transforms.histories.waves import BY_WAVE
from sojourn.transforms.plan import Piece, Plan


def panel_recurrence(
    direction: str, waves: pl.DataFrame, spells: pl.DataFrame, plan: Plan, piece: Piece
) -> pl.DataFrame:
    at, wave = plan.recurrence.at, pl.col.wave
    own_end = closes("person_no") if direction == "backward" else opens("person_no")
    rows = waves.select("person_no", "wave", "state", "spell_row", BY_WAVE).filter(wave.is_in(at) if at else own_end)
    own_spell = spells.select(
        *("start_wave", "end_wave", "stop_wave", "entry", "elapsed", "start_seen", "moves"),
        wave_before=pl.col.end_wave.shift(),
        prior_events=so_far(pl.col.moves.shift(fill_value=False)),
    )
    rows = rows.hstack(own_spell.gather(rows["spell_row"]))
    upper: pl.Expr
    if direction == "backward":
        lower = pl.col.entry + (wave - pl.col.start_wave)
        upper = pl.when("start_seen").then(wave - pl.col.wave_before).when(pl.col.elapsed.is_not_null()).then(lower + 1)
        if plan.outline.varying:
            last_waves = waves.select(cs.starts_with("varying_")).filter(
                waves["opens_spell"].shift(-1, fill_value=True)
            )
            spell_before = rows.select(pl.when("start_seen").then(pl.col.spell_row.cast(pl.Int64) - 1)).to_series()
            rows = rows.with_columns(last_waves.gather(spell_before))
    else:
        lower, upper = pl.col.end_wave - wave, pl.when("moves").then(pl.col.stop_wave - wave)
    rows = rows.with_columns(lower=lower, upper=upper)
    if plan.recurrence.horizon is not None:
        rows = _with_limit(rows, waves, direction, plan.recurrence.horizon)
    n_asked = piece.ids.height * (len(set(at)) if at else 1)
    absent = {"not observed at the reference wave": n_asked - pl.len()}
    return _timed(direction, rows, absent, plan, piece)


def _with_limit(rows: pl.DataFrame, waves: pl.DataFrame, direction: str, horizon: float) -> pl.DataFrame:
    """Add the time to the furthest of the person's observed waves that is within the horizon."""
    backward, wave = direction == "backward", pl.col.wave.cast(pl.Float64)
    rows = rows.with_columns(reach=wave - horizon if backward else wave + horizon).join_asof(
        waves.select("person_no", furthest=wave),
        left_on="reach",
        right_on="furthest",
        by="person_no",
        strategy="forward" if backward else "backward",
        check_sortedness=False,
    )
    limit = (wave - pl.col.furthest).abs()
    if backward:
        # Before the first wave, a known `elapsed` has brackets one unit wide.
        before = pl.col.elapsed.is_not_null() & (wave - pl.col.start_wave <= horizon)
        limit = pl.max_horizontal(limit, pl.when(before).then(pl.col.lower + (horizon - pl.col.lower).floor()))
    return rows.with_columns(limit=limit)


def reported_recurrence(
    direction: str, batch: pl.DataFrame, waves: pl.DataFrame | None, plan: Plan, piece: Piece
) -> pl.DataFrame:
    """A survey question, which staging has turned into a bracket."""
    wave = (plan.recurrence.at or plan.outline.calendar or [1])[-1 if direction == "backward" else 0]
    answers = cs.starts_with("reported_").name.replace("^reported_", "")
    rows = batch.select("person_no", answers, wave=wave).drop_nulls(["lower", "state"])
    if waves is not None:
        # Backward, the wave before the event is unknown, and so are the covariates.
        there = waves.filter(pl.col.wave == wave, direction == "forward").select("person_no", BY_WAVE)
        rows = rows.join(there, on="person_no", how="left", maintain_order="left")
    return _timed(direction, rows, {"no answer": piece.ids.height - pl.len()}, plan, piece)


def _timed(direction: str, rows: pl.DataFrame, left_out: dict[str, pl.Expr], plan: Plan, piece: Piece) -> pl.DataFrame:
    """Add `event` and `time` to rows with a bracket, and censor them at the horizon.

    Everyone is censored at `limit`, a boundary of their own brackets. Were only those censored early whose bracket
    straddles the horizon, censoring would depend on the outcome.
    """
    lower, upper = pl.col.lower, pl.col.upper
    within = seen = upper.is_not_null()
    if "limit" in rows:
        within = seen & (upper <= pl.col.limit + pl.Series(tolerance(rows["limit"].to_numpy())))
        lower = pl.when(within).then(lower).otherwise(pl.min_horizontal(lower, "limit"))
    outcomes = {"with an event": within, "censored": ~seen, "censored: event past the horizon": seen & ~within}
    piece.count(f"{direction}_recurrence", "rows", rows, outcomes, left_out)
    return rows.with_columns(
        lower=lower,
        upper=pl.when(within).then(upper),
        time=pl.when(within).then(lower / 2 + upper / 2).otherwise(lower),
        event=within,
    )
