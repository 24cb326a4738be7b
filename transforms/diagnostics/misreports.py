"""One wrong report makes a spell of one wave that returns to the state before. Are there more than there should be?"""

import polars as pl

# The steps of a spell that are looked at: the first, and those that predict it.
STEPS = 4
_RATIO, _ERRORS = 1.5, 3


def misreports(cells: pl.DataFrame, calendar: list[int]) -> pl.DataFrame:
    """`cells` counts the spells whose start was seen; `start_wave` and `end_wave` are NULL for a long one.

    The hazard of a return at the second step predicts that at the first. Where it falls from there to the next two, the
    fall is carried back, so that a hazard that really declines raises no alarm.
    """
    position = pl.lit(pl.Series(calendar, dtype=pl.Int32)).search_sorted
    waves = (position(pl.col.end_wave) - position(pl.col.start_wave) + 1).cast(pl.Int64)
    n_waves = pl.when(pl.col.end_wave.is_null()).then(STEPS + 1).otherwise(waves)
    cells = cells.with_columns(steps=n_waves - 1 + pl.col.event, returned=pl.when("returns").then(n_waves))
    sums = {}
    for name, steps in (("first", [1]), ("second", [2]), ("later", range(3, STEPS + 1))):
        sums[f"{name}_at_risk"] = pl.sum_horizontal(pl.col.n.filter(pl.col.steps >= step).sum() for step in steps)
        sums[f"{name}_returns"] = pl.col.n.filter(pl.col.returned.is_in(list(steps))).sum()
    states = cells.group_by("state").agg(**sums).filter(pl.col.second_at_risk > 0)

    # Half a return is added, so that none at all is not taken as a hazard of exactly 0.
    second, later = pl.col.second_returns + 0.5, pl.col.later_returns + 0.5
    fall = ((second / pl.col.second_at_risk) / (later / pl.col.later_at_risk)).clip(1, 2)
    expected = pl.col.first_at_risk * (second / pl.col.second_at_risk * fall).clip(upper_bound=1)
    # Poisson variances, by the delta method.
    noise = pl.when(fall > 1, fall < 2).then(4 / second + 1 / later).otherwise(1 / second)
    found = pl.col.first_returns
    excess = (found >= _RATIO * expected) & (found - expected >= _ERRORS * (found + expected**2 * noise).sqrt())
    return states.select("state", spells="first_at_risk", returns=found, expected=expected, excess=excess)
