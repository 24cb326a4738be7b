"""Observed waves cut into spells."""

import polars as pl

from sojourn.schemas.tables.derived import CENSOR_REASONS
from sojourn.transforms.histories.expressions import episode_number, opens, so_far, spell_number
from sojourn.transforms.histories.waves import BY_PERIOD
from sojourn.transforms.plan import Piece, Plan


def mark_spells(waves: pl.DataFrame, plan: Plan, piece: Piece) -> pl.DataFrame:
    """Add whether a wave opens a spell, whether it does so by a change that was seen, and its row of `spells`."""
    bridged = min(plan.spells.bridge, len(plan.calendar))
    follows = ~opens("person_no") & (pl.col.position.diff() <= bridged + 1)
    change = pl.col.reports_event if plan.outline.event_indicator else opens("state")
    if "new_spell" in waves:
        anew = (pl.col.new_spell.cast(pl.Boolean) & ~_absorbing(plan)).fill_null(False)
        piece.count("new_spell", "spells", waves, {"opened in the same state": anew & follows & ~change})
        change |= anew
    waves = (
        waves.with_columns(follows=follows, change=change)
        .with_columns(start_seen=pl.col.follows & pl.col.change, opens_spell=~pl.col.follows | pl.col.change)
        .with_columns(spell_row=pl.col.opens_spell.cum_sum() - 1)
    )
    if plan.outline.weight_at == "end" and "wave_weight" in waves:
        # A period that ends in attrition, or that `last_period` adds, has no observed end, and keeps its start's.
        closing = pl.when(pl.col.follows.shift(-1)).then(pl.col.wave_weight.shift(-1)).otherwise("wave_weight")
        waves = waves.with_columns(period_weight=closing)
    return waves


def panel_spells(waves: pl.DataFrame, plan: Plan, piece: Piece) -> pl.DataFrame:
    """The table `spells`, with what periods and recurrence times need to know besides."""
    first, last = waves.filter("opens_spell"), waves.filter(pl.col.opens_spell.shift(-1, fill_value=True))
    spells = first.select(
        "person_no",
        "state",
        "start_seen",
        BY_PERIOD,
        start_wave="wave",
        end_wave=last["wave"],
        end_position=last["position"],
        is_first=opens("person_no"),
        end_seen=pl.col.start_seen.shift(-1, fill_value=False),
        absorbing=_absorbing(plan),
        elapsed=pl.when(opens("person_no")).then(pl.col.elapsed.fill_nan(None) if "elapsed" in first else None),
    )
    spells = _with_ends(_with_starts(spells, plan), plan).with_columns(
        spell=spell_number(),
        episode=episode_number(plan),
        prev_state=pl.when("start_seen").then(pl.col.state.shift()),
        prev_duration=pl.when("start_seen").then(pl.col.duration.shift()),
    )
    _count(spells, piece)
    if plan.outline.event_indicator:
        reports, seen = pl.col.reports_event, pl.col.start_seen
        unplaced = {"at a first wave or after a gap": reports & ~seen}
        piece.count("reported events", "events", first, {"ends a spell": reports & seen}, left_out=unplaced)
    return spells.rechunk()


def _absorbing(plan: Plan) -> pl.Expr:
    return pl.col.state.is_in([plan.shape.states.index(state) for state in plan.outline.absorbing])


def _with_starts(spells: pl.DataFrame, plan: Plan) -> pl.DataFrame:
    follows_gap = ~pl.col.is_first & ~pl.col.start_seen
    open_start = pl.col.is_first & pl.col.elapsed.is_null() & (plan.spells.first_spell != "fresh")
    return spells.with_columns(
        entry=pl.col.elapsed.cast(pl.Int32 if plan.shape.clock == "INTEGER" else pl.Float64).fill_null(0),
        left_censored=open_start | follows_gap,
        after_gap=so_far(follows_gap) > 0,
    )


def _with_ends(spells: pl.DataFrame, plan: Plan) -> pl.DataFrame:
    """`stop_wave` is where the spell's clock stops. Censoring reasons are codes, as states are."""
    code, calendar = CENSOR_REASONS.index, plan.calendar
    reason = (
        pl.when("absorbing")
        .then(code("absorbing"))
        .when(~pl.col.is_first.shift(-1, fill_value=True))
        .then(code("gap"))
        .when(pl.col.end_position < len(calendar) - 1)
        .then(code("attrition"))
        .otherwise(code("panel_end"))
    )
    spells = spells.with_columns(
        moves=pl.col.end_seen & ~pl.col.absorbing,
        leaves=(reason == code("attrition")) & (plan.spells.attrition == "exit"),
    )
    stop_wave = (
        pl.when("absorbing")
        .then("end_wave")
        .when("moves")
        .then(pl.col.start_wave.shift(-1))
        .when("leaves")
        .then(pl.lit(calendar.shift(-1)).gather(pl.col.end_position))
        .otherwise(pl.col.end_wave + int(plan.spells.last_period == "keep"))
    )
    spells = spells.with_columns(stop_wave=stop_wave, event=pl.col.moves | pl.col.leaves)
    duration = pl.col.entry + (pl.col.stop_wave - pl.col.start_wave)
    return spells.with_columns(
        duration=duration,
        lower=pl.when("event").then(pl.col.entry + (pl.col.end_wave - pl.col.start_wave)).otherwise(duration),
        upper=pl.when("event").then(duration),
        # Attrition is the destination that comes after the states.
        next_state=pl.when("moves").then(pl.col.state.shift(-1)).when("leaves").then(len(plan.shape.states)),
        censor_reason=pl.when(~pl.col.event).then(reason),
    )


def _count(spells: pl.DataFrame, piece: Piece) -> None:
    censored = {f"censored: {name}": pl.col.censor_reason == code for code, name in enumerate(CENSOR_REASONS)}
    piece.count(
        "spells", "spells", spells, {"completed": pl.col.moves, "ended by attrition": pl.col.leaves, **censored}
    )
    is_first, unknown, delayed = pl.col.is_first, pl.col.left_censored, pl.col.elapsed.is_not_null()
    starts = {
        "start seen": pl.col.start_seen,
        "first spell, taken as fresh": is_first & ~unknown & ~delayed,
        "delayed entry": delayed,
        "left-censored: first spell": is_first & unknown,
        "left-censored: after a gap": ~is_first & unknown,
    }
    piece.count("spell starts", "spells", spells, starts)
    piece.note("revived", spells, pl.col.absorbing & (~is_first & opens("state")).shift(-1))
