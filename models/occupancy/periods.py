"""Periods read as steps from one state to the next."""

import polars as pl

from sojourn.models.core.shards import Shards
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.section import code_text

ENDS_IN = pl.when(pl.col("event") == 1).then("next_state").otherwise("state")
# Periods of another width than the commonest matter when they are over this share.
OTHER_WIDTHS = 0.1


def require_states(kind: str, outline: Outline) -> None:
    if outline.event_indicator or not (outline.has_periods and (outline.is_panel or outline.destinations)):
        raise StudyError(
            f"a {kind} model needs periods that lead from one state to another: a panel of states, or whole-number "
            "durations with a `state` and a `next_state`."
        )


def unknown_ends(outline: Outline) -> dict[str, pl.Expr]:
    """Periods whose end was not seen, given `ENDS_IN` as `_next`."""
    lost = outline.is_panel and "attrition" not in outline.states
    return {"n_unknown_end": pl.col("_next").is_null() | (pl.col("_next") == "attrition") & lost}


def row_counts(rows: Shards[pl.DataFrame], *keys: str | pl.Expr) -> pl.DataFrame:
    """The distinct values of `keys`, with their number of rows in `_n`."""
    found = pl.concat(rows.map(lambda frame: frame.group_by(keys).agg(_n=pl.sum("_n") if "_n" in frame else pl.len())))
    return found.group_by(pl.exclude("_n")).agg(pl.col("_n").cast(pl.Int64).sum())


def state_numbers(column: pl.Series, states: list[str]) -> pl.Series:
    """The place in `states` of each new row's state."""
    levels = column.unique().drop_nulls()
    texts = [code_text(level) for level in levels]
    if unknown := sorted(set(texts) - set(states)):
        raise StudyError(f"the new rows: the model has no state {listing(unknown)}.")
    return column.replace_strict(levels, [states.index(text) for text in texts], default=None, return_dtype=pl.Int32)


def in_order(states: set[str]) -> list[str]:
    """Numbers by their size."""
    return sorted(states, key=lambda state: (state.isdigit() and len(state), state))
