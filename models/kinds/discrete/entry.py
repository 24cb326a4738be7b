"""Delayed entry under frailty: those who last until a late entry are the less frail.

A person's likelihood is that of their whole spells, unseen periods included, over that of the unseen periods alone.
Both are integrals over the frailty.
"""

from functools import partial

import polars as pl

from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.schemas.errors import FitError, StudyError, listing

_OPENS = (pl.col("person_no").diff().fill_null(1) != 0) | (pl.col("_spell").diff() != 0)


def with_unseen_periods(sample: Sample, terms: Terms) -> tuple[Shards[pl.DataFrame] | None, list[str]]:
    """The rows of both integrals, with `_given` 1 in those of the second, or None if none is needed; and warnings."""
    kinds = pl.concat(sample.rows.map(_entries)).unique()
    entries, later = sorted(set(kinds["_entry"])), kinds.filter("later")["_entry"]
    if entries == [0]:
        return None, []
    survivors = f"frailty is that of the people who lasted until {entries[0]:g}"
    if len(entries) == 1 and later.is_empty():
        return None, [f"Every spell enters at the same time, so {survivors}."]
    width, warnings = int(sample.width), []
    try:
        rows = _checked(sample, terms, 0, width)
    except FitError as error:
        try:
            if not later.is_empty():
                raise
            rows = _checked(sample, terms, entries[0], width)
        except FitError:
            raise StudyError(
                f"frailty with delayed entry needs the hazards before entry, and {error} Use a smooth function of "
                "`period`, or drop `frailty`."
            ) from None
        warnings.append(f"The formula has no hazard for earlier periods, so {survivors}.")
    if changing := [name for name in terms.variables if name in {*sample.outline.varying, "wave"}]:
        warnings.append(f"Before a late entry, frailty takes {listing(changing)} to have been as first seen.")
    if (later > 0).any():
        warnings.append(
            "Some people enter a later spell late. Frailty takes them to be sampled because every such spell lasted "
            "until its entry, which does not hold if they have other spells that ended unseen."
        )
    return rows, warnings


def _entries(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.filter(_OPENS).select("_entry", later=~pl.col("person_no").is_first_distinct()).unique()


def _checked(sample: Sample, terms: Terms, origin: int, width: int) -> Shards[pl.DataFrame]:
    unseen = partial(_unseen, origin, width)
    sample.rows.sum(lambda frame: terms.matrix(unseen(frame)).shape[0])

    def both(frame: pl.DataFrame) -> pl.DataFrame:
        before = unseen(frame).with_columns(_given=0)
        parts = [before, frame.with_columns(_given=0), before.with_columns(_given=1)]
        return pl.concat(parts, how="vertical_relaxed").sort("person_no", "_given", maintain_order=True)

    return sample.rows.view(both)


def _unseen(origin: int, width: int, frame: pl.DataFrame) -> pl.DataFrame:
    """The periods from `origin` to each entry, with the covariates of the spell's first row."""
    late = frame.filter(_OPENS & (pl.col("_entry") - width >= origin))
    starts = pl.int_ranges(pl.col("_entry").cast(pl.Int64) - width, origin - 1, -width)
    start, rows = pl.col("_before"), late.with_columns(_before=starts).explode("_before", empty_as_null=False)
    periods = rows.with_columns(period=start + 1, t_start=start, t_stop=start + width, width=width, event=0)
    return periods.select(frame.columns)
