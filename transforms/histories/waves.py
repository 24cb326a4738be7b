"""Every panel layout as one thing: the observed waves of each person, in order.

`position` is a wave's index in the calendar, and `state` a code. Covariates keep their staged names until the last
step, so that none can clash with a column made on the way.
"""

import polars as pl
import polars.selectors as cs

from sojourn.transforms.histories.episodes import covered_waves
from sojourn.transforms.histories.persons import varying
from sojourn.transforms.histories.smoothing import smoothed
from sojourn.transforms.plan import Piece, Plan

# What a row takes from one wave.
BY_WAVE = cs.matches(r"^(varying_\d+|wave_weight)$")
# What a period takes from the wave at its start, and a spell from its first.
BY_PERIOD = BY_WAVE | cs.matches("^period_weight$")


def observed_waves(batch: pl.DataFrame, plan: Plan, piece: Piece) -> pl.DataFrame:
    outline, calendar = plan.outline, plan.calendar
    staged = cs.by_name("person_no", "state", "present", "elapsed", "new_spell", require_all=False) | BY_WAVE
    if outline.layout == "wide":
        cells = batch.select(staged).explode(cs.list())
        cells = cells.with_columns(position=pl.int_range(pl.len(), dtype=pl.Int32) % len(calendar))
    elif outline.layout == "long":
        cells = batch.select(staged, position=pl.lit(calendar).search_sorted(pl.col.wave).cast(pl.Int32))
    else:
        cells = covered_waves(batch, plan, piece).select(staged, "position")
    for at, lag in enumerate(outline.varying.values()):
        cells = _lagged(cells, f"varying_{at}", min(lag, len(calendar)), plan) if lag else cells

    seen = pl.col.state.is_not_null()
    piece.count("person_wave", "person-waves", cells, {"observed": seen}, left_out={"unobserved": ~seen})
    waves = cells.filter(seen).with_columns(**varying(cells, plan), wave=pl.lit(calendar).gather(pl.col.position))
    if outline.event_indicator:
        waves = waves.with_columns(reports_event=pl.col.state == 1, state=pl.col.state * 0)
    return smoothed(waves, plan, piece) if plan.spells.smooth else waves


def _lagged(cells: pl.DataFrame, name: str, lag: int, plan: Plan) -> pl.DataFrame:
    """With the value `lag` waves of the calendar before; NULL if there is none, or the person was absent then."""
    value = pl.when("present").then(name) if "present" in cells else pl.col(name)
    if plan.outline.layout == "wide":
        return cells.with_columns(pl.when(pl.col.position >= lag).then(value.shift(lag)))
    keys = cells["person_no"].cast(pl.Int64) * 2**32 + cells["position"]
    earlier = keys.search_sorted(keys - lag)
    return cells.with_columns(value.gather(earlier)).with_columns(pl.when(keys[earlier] == keys - lag).then(name))
