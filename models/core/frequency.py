"""`[design] frequency`: a row that stands for many people who are alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Ints, run_starts
from sojourn.models.core.shards import Shards
from sojourn.models.core.survey import Survey
from sojourn.models.core.table import Altered
from sojourn.schemas.errors import FitError
from sojourn.schemas.sql import identifier

# Rows that one batch may grow to.
_MOST_WRITTEN_OUT = 20_000_000


def with_frequency(
    rows: Shards[pl.DataFrame], survey: Survey, *, as_counts: bool
) -> tuple[Shards[pl.DataFrame], Survey]:
    """The rows with their count in `_n`, or else each person written out; and the design of those rows."""
    frequency = survey.frequency
    assert frequency is not None
    if as_counts:
        return rows.view(
            lambda frame: frame.with_columns(_n=frequency[frame["person_no"].to_numpy()]).filter(pl.col("_n") > 0)
        ), survey
    most = max(rows.map(lambda frame: int(frequency[frame["person_no"].to_numpy()].sum())))
    if most > _MOST_WRITTEN_OUT:
        raise FitError(
            f"this model writes out each person that `frequency` counts, and a batch would have {most:,} rows, past "
            f"the limit of {_MOST_WRITTEN_OUT:,}. Use smaller batches, or life_table, discrete, cox or parametric."
        )
    return rows.view(partial(_written_out, frequency)), survey.written_out()


@dataclass(frozen=True)
class WrittenOut(Altered):
    """A further table of a model whose people are written out, with the same numbers for them."""

    frequency: Ints

    def shards(self, select: Mapping[str, str], where: str | None) -> Shards[pl.DataFrame]:
        numbers = {name: "person_no" for name, sql in select.items() if sql.strip('"') == "person_no"}
        rows = self.table.shards({"person_no": identifier("person_no"), **select}, where)
        names = list(select)
        return rows.view(partial(_written_out, self.frequency)).view(lambda frame: frame.with_columns(**numbers)[names])


def _written_out(frequency: Ints, frame: pl.DataFrame) -> pl.DataFrame:
    person = frame["person_no"].to_numpy()
    starts = run_starts(person)
    owner, copy = _repeated(frequency[person[starts]])
    whose, row = _repeated(np.diff(starts, append=len(person))[owner])
    number = (np.cumsum(frequency) - frequency)[person[starts]][owner] + copy
    return frame[starts[owner][whose] + row].with_columns(person_no=number[whose])


def _repeated(counts: Ints) -> tuple[Ints, Ints]:
    """For each copy: the position that it is a copy of, and its number among those, from 0."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
