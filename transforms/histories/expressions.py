"""Expressions over rows that are sorted by person. On sorted rows they cost less than a window's `over`."""

import polars as pl

from sojourn.transforms.plan import Plan


def opens(*names: str) -> pl.Expr:
    """Whether a row differs from the one before in any of these columns."""
    return pl.any_horizontal(pl.col(name).ne_missing(pl.col(name).shift()) for name in names)


def closes(*names: str) -> pl.Expr:
    """Whether a row differs from the next in any of these columns."""
    return pl.any_horizontal(pl.col(name).ne_missing(pl.col(name).shift(-1)) for name in names)


def so_far(flag: pl.Expr) -> pl.Expr:
    """How many of the person's rows up to this one have the flag."""
    total = flag.cast(pl.Int32).cum_sum()
    return total - pl.when(opens("person_no")).then(total - flag).forward_fill()


def spell_number() -> pl.Expr:
    """Among rows that are spells, 1 for a person's first, 2 for their second, and so on."""
    return so_far(pl.col("person_no").is_not_null())


def episode_number(plan: Plan) -> pl.Expr:
    """The same among the person's spells in one state."""
    state, n_states = pl.col("state"), len(plan.shape.states)
    if n_states > 8:
        return pl.int_range(1, pl.len() + 1, dtype=pl.Int32).over("person_no", "state")
    return pl.coalesce(pl.when(state == code).then(so_far(state.eq_missing(code))) for code in range(n_states))


def finite(column: str, kind: pl.DataType) -> pl.Expr:
    """NaN and infinity, as from a division by zero, are missing values."""
    return pl.when(pl.col(column).is_finite()).then(column) if kind.is_float() else pl.col(column)
