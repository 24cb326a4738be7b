"""`[spells] smooth`: a short run of one state, between two runs of another, takes that state."""

import polars as pl

from sojourn.transforms.histories.expressions import opens
from sojourn.transforms.plan import Piece, Plan


def smoothed(waves: pl.DataFrame, plan: Plan, piece: Piece) -> pl.DataFrame:
    """The waves with their states changed, and the originals as `reported_state`."""
    state, position, states = pl.col.state, pl.col.position, plan.shape.states
    # Whether the person was seen at the calendar's wave before. `bridge` does not count here.
    waves = waves.with_columns(reported_state=state, adjoins=~opens("person_no") & (position.diff() == 1))
    for name, most in plan.spells.smooth.items():
        if name not in states:
            continue
        first = ~pl.col.adjoins | opens("state")
        last = first.shift(-1, fill_value=True)
        # -1 stands for a missed wave, or the panel's edge.
        before = pl.when(first).then(pl.when("adjoins").then(state.shift()).otherwise(-1)).forward_fill()
        beyond = pl.when(pl.col.adjoins.shift(-1)).then(state.shift(-1)).otherwise(-1)
        after = pl.when(last).then(beyond).backward_fill()
        length = pl.when(last).then(position).backward_fill() - pl.when(first).then(position).forward_fill() + 1
        short = (state == states.index(name)) & (length <= most) & (before == after) & (before >= 0)
        waves = waves.with_columns(state=pl.when(short).then(before).otherwise(state))
    changed = state != pl.col.reported_state
    outcomes = {
        f"smoothed: reported as {name}": changed & (pl.col.reported_state == states.index(name))
        for name in plan.spells.smooth
        if name in states
    }
    piece.count("smooth", "person-waves", waves, {"as reported": ~changed, **outcomes})
    return waves
