"""Episodes as waves: each covers the waves from its start to its end, and each wave goes to one episode."""

import numpy as np
import polars as pl

from sojourn.transforms.histories.arrays import Array, Flags, expand, following, opens_run
from sojourn.transforms.histories.people import People
from sojourn.transforms.plan import Piece, Plan


def episode_cells(batch: pl.DataFrame, people: People, plan: Plan, piece: Piece) -> tuple[Array, Array]:
    """For each covered wave of each person, in order: the batch's row that has it, and its place in the calendar."""
    first, last = batch["wave"].to_numpy(), batch["last_wave"].to_numpy()
    has_state = batch["state"].is_not_null().to_numpy()
    position, row = expand(first - plan.outline.calendar[0], np.where(has_state, last - first + 1, 0))
    keys = people.who[row].astype(np.int64) * len(plan.outline.calendar) + position
    order = np.argsort(keys, kind="stable")
    keys, row, position = keys[order], row[order], position[order]
    if plan.priority is not None:
        kept = ~_outranked(batch, plan.priority, keys, row)
        keys, row, position = keys[kept], row[kept], position[kept]
    # Rows are sorted by their start, so a wave's last claim is the one that starts latest.
    wins = following(opens_run(keys), True)
    row, position = row[wins], position[wins]
    used = np.bincount(row, minlength=batch.height) > 0
    outcomes = {"used": used, "left out: no state": ~has_state, "left out: others have its waves": has_state & ~used}
    piece.count("episodes", "episodes", outcomes)
    return row, position


def _outranked(batch: pl.DataFrame, priority: tuple[int, ...], keys: Array, row: Array) -> Flags:
    """The claims to a wave that lose to an episode which overlaps theirs and has a state of higher priority."""
    opens = opens_run(keys)
    shared = np.flatnonzero(~(opens & following(opens, True)))
    rank = pl.col("state").replace_strict(priority, range(len(priority)), return_dtype=pl.Int32).alias("rank")
    claims = batch.select("state", "start", "end")[row[shared]].select(
        "start", "end", rank, claim=pl.Series(shared), key=pl.Series(keys[shared])
    )
    start, end, rival_start, rival_end = (pl.col(name) for name in ("start", "end", "start_rival", "end_rival"))
    overlap = ((start < rival_end) & (rival_start < end)) | ((start == rival_start) & (end == rival_end))
    pairs = claims.lazy().join(claims.lazy(), on="key", suffix="_rival")
    beaten = pairs.filter(overlap, pl.col("rank_rival") < pl.col("rank")).select("claim").collect()
    lost = np.zeros(len(keys), dtype=bool)
    lost[beaten["claim"].to_numpy()] = True
    return lost
