"""How much of its bracket another exit survives, from rough fits of how fast each row leaves."""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats
from sojourn.models.core.competing import survived
from sojourn.models.core.regression import Regression
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.laws.fitting import Lifetimes
from sojourn.models.laws.law import Law
from sojourn.models.laws.log_rate import Polynomial, WeibullHazard
from sojourn.models.laws.rows import totals, with_times
from sojourn.schemas.errors import FitError

_OTHER = (pl.col("exit") > pl.col("event")) & (pl.col("upper") > pl.max_horizontal("lower", "entry"))


def censored_within(sample: Sample, rows: Shards[pl.DataFrame], formula: str) -> Shards[pl.DataFrame]:
    """`rows` have grouped `TIMES`. Another exit's weight is shared between censoring at either end of its bracket."""
    if not any(rows.map(lambda frame: frame.select(_OTHER.any()).item())):
        return rows
    terms = Terms.learn(f"{formula} + 1", rows)
    any_exit = rows.view(lambda frame: with_times(frame.with_columns(event="exit"), grouped=True))
    return rows.keep(partial(_moved, _rough(sample, terms, any_exit), _rough(sample, terms, rows)), spill=False)


_Hazard = Callable[[pl.DataFrame, Floats, Floats], Floats]


def _rough(sample: Sample, terms: Terms, rows: Shards[pl.DataFrame]) -> _Hazard:
    """The cumulative hazard between two times: a Weibull's, or a constant rate's if the shape is not determined."""
    sums = rows.sum(totals)

    def fitted(law: Law) -> _Hazard:
        regression = Regression(sample, terms, Lifetimes(law), rows)
        maximum = regression.own(regression.maximise(regression.start(float(np.log(sums.events / sums.exposure)))))
        if any(j >= len(terms.names) for j in maximum.notes):
            raise FitError("the shape has no estimate.")
        return partial(_cumulative, law, terms, maximum.theta)

    try:
        return fitted(WeibullHazard())
    except FitError:
        return fitted(Polynomial(0))


def _cumulative(law: Law, terms: Terms, theta: Floats, frame: pl.DataFrame, lower: Floats, upper: Floats) -> Floats:
    size = len(terms.names)
    return law.cumulative_hazard(lower, upper, terms.matrix(frame).dot(theta[:size]), theta[size:]).value


def _moved(of_exits: _Hazard, of_event: _Hazard, frame: pl.DataFrame) -> pl.DataFrame:
    rows = frame.select(_OTHER).to_series().arg_true()
    if rows.is_empty():
        return frame
    others = frame[rows]
    lower, upper = np.maximum(floats(others, "lower"), floats(others, "entry")), floats(others, "upper")
    with np.errstate(all="ignore"):
        total = of_exits(others, lower, upper)
        part = survived(total, of_event(others, lower, upper) / total)
    weight = floats(others, "_w")
    early = frame.with_columns(
        frame["_lower"].clone().scatter(rows, lower), frame["_w"].clone().scatter(rows, weight * (1 - part))
    )
    late = others.with_columns(_lower=upper, _w=weight * part)
    return pl.concat([early, late])[np.argsort(np.append(np.arange(frame.height), rows), kind="stable")]
