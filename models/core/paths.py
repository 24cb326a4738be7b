"""Survival for new rows that are the periods of a spell, along which a covariate changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats
from sojourn.schemas.errors import StudyError, listing

# For some rows and a time for each: the cumulative hazard with the row's covariates throughout, then its derivatives.
Held = Callable[[Ints, Floats], Floats]


def person_of(columns: Sequence[str]) -> str | None:
    """The column that joins rows into paths, if these are periods for which survival is asked."""
    periods = "time" in columns and {"t_start", "period", "wave"} & set(columns)
    return next((name for name in ("person_id", "person_no") if periods and name in columns), None)


@dataclass(frozen=True)
class Paths:
    """A row's covariates hold until the next row begins. The first row's also hold before it, the last one's after."""

    time: Floats
    # For each row, the row whose covariates hold at its `time`.
    current: Ints
    # In the order of the paths: `_row`, `_path`, `_start` and `_first`. None if no covariate changes.
    pieces: pl.DataFrame | None = None

    def summed(self, held: Held) -> Floats:
        """Each row's cumulative hazard at its `time`."""
        if self.pieces is None:
            return held(self.current, self.time)
        order, begins, first = (self.pieces[name].to_numpy() for name in ("_row", "_start", "_first"))
        with np.errstate(invalid="ignore"):
            # At each change, what the old covariates had summed replaces what the new ones would have.
            jumps = np.where(first[:, None], 0, held(np.roll(order, 1), begins) - held(order, begins))
            carried = pl.DataFrame(jumps, orient="row").select(pl.all().cum_sum().over(self.pieces["_path"]))
            return np.asarray(carried.to_numpy()[np.argsort(order)[self.current]] + held(self.current, self.time))


def paths(frame: pl.DataFrame, variables: Sequence[str], start: pl.Expr | None) -> Paths:
    """`start` is when each row begins on the model's clock, if that can be known."""
    time, person = floats(frame, "time"), person_of(frame.columns)
    spell = [name for name in (person, "spell") if name and name in frame]

    def changes(rows: pl.DataFrame, name: str) -> bool:
        return bool(rows.select((pl.col(name).n_unique().over(spell) > 1).any()).item())

    if person is None or not (varying := listing(name for name in variables if changes(frame, name))):
        return Paths(time, np.arange(frame.height))
    if start is None or set(start.meta.root_names()) - set(frame.columns) or frame.select(start.has_nulls()).item():
        raise StudyError(
            f"the new rows: {varying} changes within a spell, and the rows do not say when on the model's clock. "
            f"Leave out {person} for survival with each row's covariates held throughout."
        )
    rows = frame.select(*spell, _start=start.cast(pl.Float64), _row=pl.int_range(pl.len()), _at=np.nan_to_num(time))
    # A period that comes several times, once for each value that is set, belongs to as many paths.
    period, path = [*spell, "_start"], [*spell, "_copy"]
    rows = rows.with_columns(_copy=pl.int_range(pl.len()).over(period), _copies=pl.len().over(period))
    if changes(rows, "_copies"):
        raise StudyError(f"the new rows: {varying} changes, and some of a person's periods come twice. Add `spell`.")
    rows = rows.sort(*path, "_start").with_columns(_path=pl.struct(path).rle_id())
    rows = rows.with_columns(_first=pl.col("_path").is_first_distinct())
    pieces = rows.select("_path", _current="_row", _at=pl.when("_first").then(-np.inf).otherwise("_start")).sort("_at")
    found = rows.sort("_at").join_asof(pieces, on="_at", by="_path", allow_exact_matches=False, check_sortedness=False)
    return Paths(time, found.sort("_row")["_current"].to_numpy(), rows)
