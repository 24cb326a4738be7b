"""The durations layout: each row is a spell already, and whole times are cut into periods one unit wide."""

import polars as pl

from sojourn.transforms.histories.expressions import episode_number, opens, spell_number
from sojourn.transforms.histories.periods import OF_SPELL, numbered_periods
from sojourn.transforms.histories.persons import varying
from sojourn.transforms.plan import Piece, Plan

NEEDED = ("duration", "event", "entry", "state", "left_censored")


def duration_tables(batch: pl.DataFrame, plan: Plan, piece: Piece) -> None:
    # Spells are numbered before any is left out, so that the numbers still count real repetitions.
    rows = batch.with_row_index("batch_row").with_columns(spell="spell" if "spell" in batch else spell_number())
    rows = rows.with_columns(episode="spell" if len(plan.shape.states) == 1 else episode_number(plan))
    spells = given_spells(complete_rows(rows, NEEDED, "spells", "spells", piece), plan, piece)
    piece.frames["spells"] = _with_varying(spells, batch, pl.col.entry + 1, plan)
    if not plan.outline.has_periods:
        return
    entry, duration = pl.col.entry.cast(pl.Int32), pl.col.duration.cast(pl.Int32)
    periods = (
        spells.filter(duration > entry)
        .select("person_no", "batch_row", "state", *OF_SPELL, "event", "next_state", duration, entry)
        .with_columns(t_start=pl.int_ranges("entry", "duration", dtype=pl.Int32))
        .explode("t_start")
        .with_columns(t_stop=pl.col.t_start + 1, wave=pl.col.t_start + 1, width=1)
        .with_columns(event=pl.col.event & (pl.col.t_stop == pl.col.duration))
        .with_columns(next_state=pl.when("event").then("next_state"))
    )
    periods = _with_varying(periods, batch, pl.col.t_stop, plan)
    piece.frames["person_spell_period"] = numbered_periods(periods, spells, duration > entry, piece)


def complete_rows(rows: pl.DataFrame, needed: tuple[str, ...], step: str, unit: str, piece: Piece) -> pl.DataFrame:
    """Without the rows that lack a needed value, each counted under the first that it lacks."""
    for name in needed:
        if lacking := rows[name].null_count():
            piece.count(step, unit, rows, {}, left_out={f"missing {name}": pl.col(name).is_null()})
            piece.incomplete[step, name] += lacking
            rows = rows.drop_nulls(name)
    return rows


def given_spells(rows: pl.DataFrame, plan: Plan, piece: Piece) -> pl.DataFrame:
    """The table `spells`, from rows that are spells on their own clock."""
    event, duration = pl.col.event, pl.col.duration
    follows = ~opens("person_no") & (pl.col.spell.diff() == 1)
    spells = rows.with_columns(event=event == 1, left_censored=pl.col.left_censored == 1).with_columns(
        start_wave=None,
        end_wave=None,
        censor_reason=None,
        lower=(duration - event).clip(0) if plan.grouped else pl.col.lower,
        upper=pl.when(event).then(duration),
        next_state=pl.when(event).then("next_state"),
        after_gap=False,
        prev_state=pl.when(follows).then(pl.col.state.shift()),
        prev_duration=pl.when(follows).then(duration.shift()),
    )
    piece.count("spells", "spells", spells, {"completed": event, "censored": ~event})
    unknown, late = pl.col.left_censored, pl.col.entry > 0
    starts = {"start seen": ~unknown & ~late, "delayed entry": ~unknown & late, "left-censored": unknown}
    piece.count("spell starts", "spells", spells, starts)
    piece.note("instant", spells, event & (duration == pl.col.entry))
    if plan.outline.destinations:
        piece.note("no_destination", spells, event & pl.col.next_state.is_null())
    return spells


def _with_varying(rows: pl.DataFrame, batch: pl.DataFrame, period: pl.Expr, plan: Plan) -> pl.DataFrame:
    """Period k takes the value of wave k - lag, from the series in its spell's row of the batch."""
    for at, (name, lag) in enumerate(plan.outline.varying.items()):
        waves, series = plan.series_waves[name], batch[f"varying_{at}"].explode()
        column = (period.cast(pl.Int64) - lag).replace_strict(waves, range(len(waves)), default=None)
        rows = rows.with_columns(pl.lit(series).gather(pl.col.batch_row.cast(pl.Int64) * len(waves) + column))
    return rows.with_columns(**varying(rows, plan))
