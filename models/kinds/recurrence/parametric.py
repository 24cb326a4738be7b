"""Recurrence times under a constant hazard (Allison 1985, equation 2.4) or a Weibull renewal process (4.5)."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats
from sojourn.models.core.compare import tests
from sojourn.models.core.estimates import Estimates, exponentiated
from sojourn.models.core.profiles import Profile, log_scale_curve, profile_frame, survival_curve
from sojourn.models.core.regression import Block, Regression
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.recurrence.residuals import Residuals, add_residual_curve
from sojourn.models.kinds.recurrence.weibull import WeibullRecurrence
from sojourn.models.laws.fitting import Lifetimes
from sojourn.models.laws.forecast import Forecast
from sojourn.models.laws.law import Law
from sojourn.models.laws.log_rate import EXPONENTIAL
from sojourn.models.laws.log_time import Weibull
from sojourn.models.laws.rows import last_time, totals
from sojourn.schemas.errors import FitError, StudyError

_POINTS = 100


def fit(sample: Sample, formula: str, profiles: Mapping[str, Profile], *, grouped: bool, against: str | None) -> Result:
    """The Weibull if `against` names its test against the constant hazard; otherwise the constant hazard."""
    sample.require_events()
    lower, upper = (pl.col(name if grouped else "time").cast(pl.Float64) for name in ("lower", "upper"))
    times = {"_entry": pl.lit(0.0), "_lower": lower, "_upper": pl.when(pl.col("event") == 1).then(upper)}
    rows = sample.rows.view(lambda frame: frame.with_columns(**times))
    sums = rows.sum(totals)
    if not sums.exposure > 0:
        raise FitError("no row has any time at risk.")
    regression = Regression(sample, formula, Lifetimes(EXPONENTIAL), rows)
    maximum = constant = regression.maximise(regression.start(float(np.log(sums.events / sums.exposure))))
    law: Law = EXPONENTIAL
    if against is not None:
        law = WeibullRecurrence()
        regression = Regression(sample, regression.terms, Lifetimes(law), rows)
        try:
            maximum = regression.maximise(np.append(constant.theta, 0))
        except FitError as error:
            raise FitError(
                f"{error} Recurrence times with no upper tail, or a very long one, send the Weibull shape to infinity "
                'or to 0. Try hazard = "time", or a `horizon`.'
            ) from None
        # The information on the shape that is left once the coefficients have taken theirs. Below this it is rounding.
        if (
            len(constant.theta) in maximum.notes
            or not 0 < maximum.inverse()[-1, -1] * maximum.information[-1, -1] < 1e6
        ):
            raise FitError(
                "these times do not determine the shape, as when every event lies in one bracket. "
                'Use hazard = "constant".'
            )
    estimates = regression.estimates(maximum)
    result = regression.result(maximum, estimates)
    if against is not None:
        result.statistics["shape"] = float(np.exp(estimates.theta[-1]))
        free = np.eye(len(estimates.theta))[:, :-1]
        result.comparisons += tests(against, sample, result, free, constant.log_likelihood, 1, boundary=False)
    if against is not None and not grouped and (sample.outline.is_panel or not sums.fractional):
        result.warnings.append(
            'Whole or midpoint times that are taken as exact bias the shape. time = "grouped" uses their brackets.'
        )
    add_residual_curve(result, regression.blocks.view(partial(_residuals, law, maximum.theta)))
    time = np.linspace(0, max(rows.map(last_time)), _POINTS + 1)[1:]
    for name, values in profiles.items():
        x = regression.terms.new_matrix(profile_frame(values), f"profiles.{name}")
        recurrence, intervals = _forecasts(estimates, x)
        waiting = survival_curve(name, time, *recurrence.cumulative_hazard(time), sample.df)
        result.curves += [
            log_scale_curve(name, "hazard", time, *intervals.log_hazard(time), sample.df),
            survival_curve(name, time, *intervals.cumulative_hazard(time), sample.df),
            waiting.with_columns(quantity=pl.lit("recurrence_survival")),
        ]
        for statistic, value in _lengths(intervals).items():
            result.statistics[f"{statistic}[{name}]"] = float(value[0])
    return result


def predict(stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
    """lambda, the intervals' median and mean and, given `time`, the chance that the recurrence time exceeds it."""
    estimates = Estimates.from_json(stored["estimates"])
    x = Terms.from_json(stored["terms"]).new_matrix(frame, "the new rows")
    recurrence, intervals = _forecasts(estimates, x)
    slopes = np.pad(x, ((0, 0), (0, len(estimates.theta) - x.shape[1])))
    rate, _, low, high = exponentiated("", *estimates.linear(slopes), estimates.df).values()
    columns = {"rate": rate, "rate_low": low, "rate_high": high} | _lengths(intervals)
    if "time" in frame:
        if not frame["time"].dtype.is_numeric():
            raise StudyError("the new rows: `time` must be a number.")
        columns["recurrence_survival"] = np.exp(-recurrence.cumulative_hazard(floats(frame, "time"))[0]) + 0 * rate
    return pl.DataFrame(columns)


def _forecasts(estimates: Estimates, x: Floats) -> tuple[Forecast, Forecast]:
    """Of the recurrence time, and of a whole interval between two events. Under a constant hazard they are one."""
    edges = np.array([0, np.inf])
    if len(estimates.names) == x.shape[1]:
        return (Forecast(EXPONENTIAL, estimates, edges, x[:, None]),) * 2
    # `Weibull` is on the log-time scale, where the predictor has the other sign.
    return Forecast(WeibullRecurrence(), estimates, edges, x[:, None]), Forecast(
        Weibull(), estimates, edges, -x[:, None]
    )


def _lengths(intervals: Forecast) -> dict[str, Floats]:
    return {"median": np.exp(intervals.log_median()[0]), "mean": np.exp(intervals.log_mean()[0])}


def _residuals(law: Law, theta: Floats, block: Block) -> Residuals:
    size = block.x.shape[1]
    eta, lower, upper = block.x.dot(theta[:size]), block.data["_lower"], block.data["_upper"]
    with np.errstate(all="ignore"):
        low, high = (-law.log_survival(time, eta, theta[size:]).value for time in (lower, np.fmax(lower, upper)))
    return Residuals(low, np.where(np.isnan(upper), np.nan, high), block.weights)
