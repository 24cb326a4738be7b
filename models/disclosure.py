"""Which of a model's results rest on few people, for `[report] min_cell`."""

import re
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, run_starts
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec
from sojourn.models.risk_sets.strata import Strata

if TYPE_CHECKING:
    from sojourn.models.core.terms import Terms

# People in a block, whose distinct rows are a dense matrix.
_BLOCK = 1_000
# The ends of time for a kind that has no risk sets. Infinity would be stored as NULL.
_EVER = 1e15


def thin_parts(spec: Spec, sample: Sample, result: Result, least: int) -> pl.DataFrame:
    """The rows of `results.support`: each stratum with the times at which enough are at risk, and the thin terms."""
    strata = Strata.of(sample.rows, getattr(spec, "by", []), most=100_000)
    ends = pl.concat(sample.rows.map(partial(_spans, getattr(spec, "clock", "duration"), strata, least)))
    parts = [
        enough_at_risk(ends, "_stratum", least).select(
            "first",
            "last",
            part=pl.lit("stratum"),
            name=pl.col("_stratum").replace_strict(dict(enumerate(strata.labels))),
        )
    ]
    if result.terms is not None:
        people, others = (result.rows or sample.rows).sum(partial(_people, result.terms))
        few = (people > 0) & (people < least)
        # Dummies tell of their reference level too, and so does the intercept.
        by_reference = few[1] & (others == 0)
        thin = few[0] | by_reference | (np.equal(result.terms.names, "Intercept") & by_reference.any())
        names = [name for name, hidden in zip(result.terms.names, thin, strict=True) if hidden]
        parts.append(pl.DataFrame({"name": names}, {"name": pl.String}).with_columns(part=pl.lit("term")))
    return pl.concat(parts, how="diagonal_relaxed")


def enough_at_risk(spans: pl.DataFrame, group: str, least: int) -> pl.DataFrame:
    """From each person's `first` and `last` time: when a group's `least`th person came, and when so few were left."""
    first, last = pl.col("first").sort(), pl.col("last").sort(descending=True)
    return spans.group_by(group).agg(first.slice(least - 1, 1).first(), last.slice(least - 1, 1).first())


def _spans(clock: object, strata: Strata, least: int, frame: pl.DataFrame) -> pl.DataFrame:
    """Of each stratum, the `least` earliest starts and latest ends of people's time at risk."""
    width = pl.col("width") if "width" in frame else pl.lit(1)
    spans = {
        "_stop": (pl.col("_start"), pl.col("_stop")),
        str(clock) * (clock != "duration"): (pl.col(str(clock)), pl.col(str(clock)) + width),
        "t_stop": (pl.col("t_start"), pl.col("t_stop")),
        "period": (pl.col("period") - 1, pl.col("period") - 1 + width),
        "duration": (pl.col("entry") if "entry" in frame else pl.lit(0), pl.col("duration")),
        "time": (pl.lit(0), pl.col("time")),
        "lower": (pl.lit(0), pl.coalesce("upper", "lower")),
    }
    start, stop = next((span for name, span in spans.items() if name in frame), (pl.lit(-_EVER), pl.lit(_EVER)))
    rows = strata.number(frame).with_columns(first=start.cast(pl.Float64), last=stop.cast(pl.Float64))
    people = rows.group_by("_stratum", "_person").agg(pl.min("first"), pl.max("last"))
    return (
        people.group_by("_stratum")
        .agg(pl.col("first").bottom_k(least), pl.col("last").top_k(least))
        .explode("first", "last")
    )


def _people(terms: "Terms", frame: pl.DataFrame) -> tuple[Floats, Floats]:
    """For each column: the people who have it, and who have none of its factor's; and values other than 0 and 1."""
    factors = np.unique([re.sub(r"\[.*?\](?=:|$)", "", name) for name in terms.names], return_inverse=True)[1]
    people, others = np.zeros((2, len(factors))), np.zeros(len(factors))
    rows = frame.select("_person", *terms.variables).unique(maintain_order=True)
    for _, block in rows.group_by(pl.col("_person").rank("dense").alias("_block") // _BLOCK):
        matrix, starts = terms.new_matrix(block, "min_cell"), run_starts(block["_person"].to_numpy())
        has = matrix != 0
        lacks = np.column_stack(
            [~has[:, factors == factor].any(axis=1) for factor in range(factors.max(initial=0) + 1)]
        )
        people += [np.logical_or.reduceat(flags, starts).sum(axis=0) for flags in (has, lacks[:, factors])]
        others += (has & (matrix != 1)).sum(axis=0)
    return people, others
