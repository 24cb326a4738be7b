"""The persons of a batch, and the covariates that their rows carry."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from sojourn.transforms.histories.arrays import Array, assemble, flat, opens_run, take
from sojourn.transforms.plan import Plan

_DESIGN = ("weight", "design_stratum", "design_psu")


@dataclass(frozen=True)
class People:
    # A row for each person: ids, fixed covariates and design columns, under their names in the tables.
    columns: pl.DataFrame
    # For each row of the batch, its person's index; for each person, the first row.
    who: Array
    first_row: Array

    def __len__(self) -> int:
        return self.columns.height


def carried(batch: pl.DataFrame, plan: Plan) -> pl.DataFrame:
    """The staged columns that every table carries, under their names in the tables."""
    fixed = (finite(batch[f"fixed_{at}"]).alias(name) for at, name in enumerate(plan.outline.fixed))
    return batch.select("person_id", "person_no", *fixed, *(name for name in _DESIGN if name in batch.columns))


def people_of(batch: pl.DataFrame, plan: Plan) -> People:
    numbers = batch["person_no"].to_numpy()
    opens = opens_run(numbers)
    columns = carried(batch, plan)
    if plan.outline.layout in ("long", "episodes"):
        # Staging has made sure that a person has one value at most; some rows may lack it.
        values = pl.nth(range(2, columns.width)).drop_nulls().first()
        columns = columns.group_by("person_id", "person_no", maintain_order=True).agg(values)
    elif not opens.all():
        columns = columns.filter(opens)
    return People(columns.rechunk(), np.cumsum(opens, dtype=np.int32) - 1, np.flatnonzero(opens))


def finite(values: pl.Series) -> pl.Series:
    """NaN and infinity, as from a division by zero, are missing values."""
    return values.set(~values.is_finite().fill_null(True), None) if values.dtype.is_float() else values


def varying_at(batch: pl.DataFrame, plan: Plan, name: str, cells: Array) -> pl.Series:
    """A varying covariate at these cells of the batch; its `fill` or NULL at a negative one."""
    staged = flat(batch[f"varying_{list(plan.outline.varying).index(name)}"])
    values = finite(take(staged.to_frame(name), cells)[name])
    return values.fill_null(plan.fills[name]) if name in plan.fills else values


def replicate_weights(batch: pl.DataFrame, people: People, plan: Plan) -> pl.DataFrame:
    weights = flat(batch["replicates"].gather(people.first_row)).to_numpy().reshape(len(people), -1)
    columns = {f"replicate_{number}": column for number, column in enumerate(weights.T.copy(), 1)}
    return assemble(plan.tables["replicate_weights"], people.columns.to_dict(), columns)
