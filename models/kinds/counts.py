"""A constant rate from nothing but a count of events and a length of time (Tuma and Hannan 1979, 13, 14 and 41)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl
from pydantic import model_validator
from scipy import special

from sojourn.models.core.arrays import Floats, floats
from sojourn.models.core.estimates import Estimates, chi2_p_value, exponentiated
from sojourn.models.core.profiles import check_profile, profile_frame
from sojourn.models.core.regression import Block, Data, Likelihood, Regression, Slopes
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import WithFormula
from sojourn.models.core.terms import Terms
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import mentioned
from sojourn.schemas.study.section import Expr

_COUNT, _EXPOSURE = pl.col("_count"), pl.col("_exposure")


class Poisson(Likelihood):
    columns = ("_count", "_exposure")

    def slopes(self, data: Data, eta: Floats, extra: Floats) -> Slopes:
        count, mean = data["_count"], np.exp(eta) * data["_exposure"]
        return Slopes(special.xlogy(count, mean) - mean - special.gammaln(count + 1), count - mean, None, -mean)


class EventCounts(WithFormula):
    count: Expr
    """SQL for the number of events in the row."""
    exposure: Expr = "duration - entry"
    """SQL for the length of time in which they were counted."""

    keeps_left_censored: ClassVar[bool] = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if used := mentioned(self.count, self.variables()):
            raise ValueError(f"the formula uses {used[0]!r}, which is the outcome")
        for name, values in self.profiles.items():
            check_profile(name, values, self.variables(), paths=False)
        return self

    def columns(self, outline: Outline) -> list[str]:
        return []

    def outcomes(self, outline: Outline) -> dict[str, str]:
        """The length of time is given, and no outcome."""
        return {}

    def expressions(self) -> dict[str, str]:
        return {"_count": f"CAST(({self.count}) AS DOUBLE)", "_exposure": f"CAST(({self.exposure}) AS DOUBLE)"}

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        return {"n_zero_length": (_EXPOSURE == 0) & (_COUNT == 0)}

    def check(self, outline: Outline) -> None:
        if outline.is_panel:
            raise StudyError('a counts model reads a row for each count: use the durations layout, or kind = "rates".')
        if used := mentioned(self.where or "", mentioned(self.count, outline.fixed)):
            raise StudyError(f"where: {used[0]!r} is the outcome, and rows chosen by it are biased.")

    def fit(self, sample: Sample) -> Result:
        wrong, events, weighted, time = sample.rows.sum(_totals)
        if wrong:
            raise FitError(f"in {wrong:,.0f} rows `count` is no whole number from 0, or `exposure` is not above 0.")
        if not events:
            raise FitError(f"all {sample.n_rows:,} counts are 0.")
        regression = Regression(sample, self.formula, Poisson())
        maximum = regression.maximise(regression.start(np.log(weighted / time)))
        result = regression.result(maximum, estimates := regression.estimates(maximum))
        result.summary["n_events"] = int(events)
        for name, values in (self.profiles or ({} if self.variables() else {"": {}})).items():
            x = regression.terms.new_matrix(profile_frame(values), f"profiles.{name}")
            result.statistics |= {
                key + f"[{name}]" * bool(name): value[0] for key, value in _rates(estimates, x).items()
            }
        excess, scale = regression.blocks.sum(lambda block: _excess(maximum.theta, block))
        result.statistics["overdispersion"] = excess / scale
        if not sample.robust and excess > 0 and chi2_p_value(excess**2 / (2 * scale), 1) < 0.002:
            result.warnings.append(
                "The counts vary more than one rate for each x allows, so these errors are too small. Set "
                'variance = "cluster".'
            )
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        x = Terms.from_json(stored["terms"]).new_matrix(frame, "the new rows")
        return pl.DataFrame(_rates(Estimates.from_json(stored["estimates"]), x))


def _totals(frame: pl.DataFrame) -> Floats:
    count, exposure, weight = (floats(frame, name) for name in ("_count", "_exposure", "_w"))
    right = frame.select((_COUNT >= 0) & (_COUNT % 1 == 0) & (_EXPOSURE > 0) & _EXPOSURE.is_finite()).to_series()
    return np.array([(~right).sum(), count.sum(), weight @ count, weight @ exposure])


def _rates(estimates: Estimates, x: Floats) -> dict[str, Floats]:
    return exponentiated("rate", *estimates.linear(x), estimates.df)


def _excess(theta: Floats, block: Block) -> tuple[float, float]:
    """Their ratio estimates a in variance = mean + a mean ** 2, and gives the score test of a = 0."""
    count, mean = block.data["_count"], np.exp(block.x.dot(theta)) * block.data["_exposure"]
    return float(block.weights @ ((count - mean) ** 2 - count)), float(block.weights @ mean**2)
