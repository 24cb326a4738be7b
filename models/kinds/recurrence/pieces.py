"""Recurrence times cut into pieces over which covariates stand still (Allison 1985, equation 3.8).

A piece runs from `_from`, which is -infinity in the first, to `time`, and only a row's last can hold its event.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.formula import Parsed
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.schemas.errors import FitError
from sojourn.schemas.sql import identifier

AGE_GROUP = "age_group"


def by_waves(sample: Sample, names: list[str], parsed: Parsed, backward: bool) -> tuple[Shards[pl.DataFrame], int, int]:
    """The pieces with their covariates, how many were left out for the lack of one, and the events that are left.

    A step has the values of its earlier wave, whichever way time runs. Before the first wave no value is known.
    """
    whole = sample.frame().drop(names, strict=False).with_columns(_from=-np.inf)
    person = "_person" if "_person" in whole else "person_no"
    select = {name: identifier(name) for name in names} | {"_who": "person_no", "_wave": "wave"}
    waves = sample.origin.table("person_wave").shards({"person_no": "person_no"} | select, None)
    cut = waves.keep(partial(_steps, whole, person, names, parsed, backward))
    sizes, lost, events = np.array(list(cut.map(lambda part: (part[0].height, part[1], part[0]["event"].sum())))).T
    if not events.any():
        raise FitError("no event falls in a step whose covariates are known.")
    return cut.only((sizes > 0).tolist()).view(lambda part: part[0]), int(lost.sum()), int(events.sum())


def _steps(
    whole: pl.DataFrame, person: str, names: list[str], parsed: Parsed, backward: bool, waves: pl.DataFrame
) -> tuple[pl.DataFrame, int]:
    waves = waves.drop("person_no").with_columns(
        *(pl.col(name).fill_nan(None) for name in names if waves[name].dtype.is_float()),
        _next=pl.col("_wave").shift(-1).over("_who"),
    )
    rows = whole.join(waves, left_on=person, right_on="_who", maintain_order="left_right")
    near, far = (pl.col(name).cast(pl.Float64) - pl.col("wave") for name in ("_wave", "_next"))
    start, stop = (-far, -near) if backward else (near, far)
    earliest = pl.col("_wave") == pl.col("_wave").min().over(person)
    beyond = rows.filter(earliest & (pl.col("time") > stop)).height if backward else 0
    pieces = _cut(rows.filter(start >= 0), start, stop).drop("_wave", "_next")
    missing = parsed.missing(pieces)
    for name in set(names) - set(parsed.variables):
        missing = missing | pieces[name].is_null()
    return pieces.filter(~missing), int(missing.sum()) + beyond


def by_age(breaks: Sequence[float], backward: bool, frame: pl.DataFrame) -> pl.DataFrame:
    """With `AGE_GROUP`, from 1. A group includes its lower break."""
    edges = [-np.inf, *breaks, np.inf]
    groups = pl.DataFrame({AGE_GROUP: range(1, len(edges)), "_young": edges[:-1], "_old": edges[1:]})
    young, old = (pl.col(name) - pl.col("_age") for name in ("_young", "_old"))
    start, stop = (-old, -young) if backward else (young, old)
    return _cut(frame.join(groups, how="cross", maintain_order="left_right"), start, stop).drop("_young", "_old")


def _cut(rows: pl.DataFrame, start: pl.Expr, stop: pl.Expr) -> pl.DataFrame:
    """The part of each row that lies in (start, stop], if any does."""
    # A time of 0 belongs to the first piece, which begins before it.
    inside = (pl.col("_from") < stop) & (stop > 0) & ((start < pl.col("time")) | (start <= 0))
    return rows.filter(inside).with_columns(
        _from=pl.when(start > 0).then(pl.max_horizontal("_from", start)).otherwise("_from"),
        time=pl.min_horizontal("time", stop),
        event=pl.col("event") * (pl.col("time") <= stop),
    )
