"""Episodes as waves: each covers the waves from its start to its end, and each wave goes to one episode."""

import polars as pl

from sojourn.transforms.histories.expressions import closes, opens
from sojourn.transforms.plan import Piece, Plan

_WAVE = ("person_no", "wave")


def covered_waves(batch: pl.DataFrame, plan: Plan, piece: Piece) -> pl.DataFrame:
    """A row for each wave that a person's episodes cover, with the columns of the episode that has it."""
    episodes = batch.with_row_index("row")
    has_state = pl.col.state.is_not_null()
    claims = (
        episodes.filter(has_state)
        .select("row", "person_no", wave=pl.int_ranges("wave", pl.col.last_wave + 1, dtype=pl.Int32))
        .explode("wave")
    )
    if plan.priority is not None:
        claims = _ranked(claims.sort(_WAVE, maintain_order=True), episodes, plan.priority)
    # Episodes come in order of their start, so a wave's last claim is the one that starts latest.
    won = claims.filter(closes(*_WAVE))
    used = pl.col.row.is_in(won["row"].unique().implode())
    lost = {"no state": ~has_state, "others have its waves": has_state & ~used}
    piece.count("episodes", "episodes", episodes, {"used": used}, left_out=lost)
    values = episodes.select(pl.exclude("person_id", "^fixed_.*$", "replicates", "start", "end", "wave", "last_wave"))
    return values.gather(won["row"]).with_columns(position=won["wave"] - plan.outline.calendar[0])


def _ranked(claims: pl.DataFrame, episodes: pl.DataFrame, priority: tuple[int, ...]) -> pl.DataFrame:
    """Without the claims that lose to an episode which overlaps theirs and has a state of higher priority."""
    rank = pl.col.state.replace_strict(priority, range(len(priority)), return_dtype=pl.Int32)
    contested = claims.filter(~(opens(*_WAVE) & closes(*_WAVE)))
    contested = contested.join(episodes.select("row", "start", "end", rank=rank), on="row").lazy()
    start, end, rival_start, rival_end = map(pl.col, ("start", "end", "start_rival", "end_rival"))
    overlap = ((start < rival_end) & (rival_start < end)) | ((start == rival_start) & (end == rival_end))
    beaten = contested.join(contested, on=_WAVE, suffix="_rival").filter(overlap, pl.col.rank_rival < pl.col.rank)
    return claims.join(beaten.select("row", "wave").collect(), on=["row", "wave"], how="anti", maintain_order="left")
