"""The two rates of an alternating process, from recurrence times (Allison 1985, section 6)."""

from functools import partial

import numpy as np
import polars as pl
from pydantic import Field

from sojourn.models.core.arrays import Floats, floats, levels_of
from sojourn.models.core.estimates import Estimates, critical
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.variance import Scores, spread
from sojourn.models.kinds.recurrence.keys import OnRecurrence
from sojourn.schemas.errors import FitError, StudyError, listing
from sojourn.schemas.outline import Outline

_NO_EVENTS = "no standard error: no event was seen in this state"
# exp(-(lambda + mu) t) above this is not negligible.
_NEGLIGIBLE = 0.05


class Alternating(OnRecurrence):
    # How long the process had run before the recorded changes: the t of the check.
    running_for: float | None = Field(None, gt=0)

    def columns(self, outline: Outline) -> list[str]:
        return ["state", "time"]

    def check(self, outline: Outline) -> None:
        super().check(outline)
        if len(outline.states) < 2:
            raise StudyError(_two_states(outline.states))

    def fit(self, sample: Sample) -> Result:
        sample.require_events()
        states = levels_of(sample.rows, "state")["state"].to_list()
        if len(states) != 2:
            raise (FitError if len(states) < 2 else StudyError)(_two_states(states))
        parts = sample.rows.keep(partial(_parts, states))
        totals = parts.sum(lambda part: part.values.sum(axis=0))
        if not totals[2:].all():
            raise FitError(f"no time was spent in the state {states[int(np.argmin(totals[2:]))]!r}.")
        joint = sample.n_events == sample.n_rows
        rates, slopes = _rates(totals, joint)
        covariance = spread(
            sample,
            rates,
            lambda: parts.view(lambda part: Scores(part.person, part.values @ slopes.T)),
            lambda factor: _rates(parts.sum(lambda part: factor[part.person] @ part.values), joint)[0],
            model=lambda: _model_covariance(rates, totals),
        )
        names = [*states, *(f"{state}:joint" for state in states if joint)]
        estimates = Estimates(names, rates, covariance, df=sample.df)
        likelihood = float(totals[:2] @ np.log(np.where(totals[:2] > 0, rates[:2], 1)) - totals[:2].sum())
        result = Result(estimates, _table(estimates), likelihood, 2, warnings=self.cautions(sample.outline, ()))
        self._check_equilibrium(result, sample, states, rates[:2])
        if not joint:
            result.statistics["n_censored"] = sample.n_rows - sample.n_events
        return result

    def _check_equilibrium(self, result: Result, sample: Sample, states: list[str], rates: Floats) -> None:
        # The process has run for at least as long as anyone's recurrence time.
        age = self.running_for or max(sample.rows.map(lambda frame: float(floats(frame, "time").max())))
        memory = float(np.exp(-rates.sum() * age))
        result.statistics |= {"equilibrium_check": memory, "equilibrium_check_time": age}
        for state, other in zip(states, rates[::-1], strict=True):
            result.statistics[f"equilibrium_share[{state}]"] = float(other / rates.sum())
        if memory > _NEGLIGIBLE and self.direction == "backward":
            result.warnings.append(
                f"exp(-(lambda + mu) t) is {memory:.2f} at t = {age:g}, so the process may not have forgotten its "
                "start, as these estimates assume. If it has run for longer, say so in `running_for`."
            )


def _two_states(states: list[str]) -> str:
    return (
        f"an alternating process has two states, not {len(states)} ({listing(states)}). Recode them into two with "
        "[panel] states, or give [recurrence] reported a `state`."
    )


def _parts(states: list[str], frame: pl.DataFrame) -> Scores:
    """Each row's weighted event in the two states, then its time in them."""
    held = np.column_stack([(frame["state"] == state).to_numpy() for state in states]) * floats(frame, "_w")[:, None]
    values = np.hstack([held * floats(frame, name)[:, None] for name in ("event", "time")])
    return Scores(frame["person_no"].to_numpy(), values)


def _rates(totals: Floats, joint: bool) -> tuple[Floats, Floats]:
    """The conditional rates (6.7), then the joint ones (6.6), and their derivatives in the totals."""
    events, time = totals[:2], totals[2:]
    with np.errstate(all="ignore"):
        rates, slopes = events / time, np.hstack([np.diag(1 / time), np.diag(-events / time**2)])
        if not joint:
            return rates, slopes
        mean = np.sqrt(time.prod())
        pooled = events.sum() / (time + mean)
        by_totals = np.hstack([np.ones((2, 2)), -pooled[:, None] * (np.eye(2) + mean / (2 * time))])
        return np.append(rates, pooled), np.vstack([slopes, by_totals / (time + mean)[:, None]])


def _model_covariance(rates: Floats, totals: Floats) -> Floats:
    conditional = np.diag(totals[:2] / totals[2:] ** 2)
    if len(rates) == 2:
        return conditional
    # The information of (6.5). The joint estimate is efficient, so its variance is also its covariance with the other.
    joint = np.linalg.inv(totals[:2].sum() * (np.diag(1 / rates[2:] ** 2) - 1 / rates[2:].sum() ** 2))
    return np.block([[conditional, joint], [joint, joint]])


def _table(estimates: Estimates) -> pl.DataFrame:
    """Intervals on the log scale, and no test: a rate of 0 is no hypothesis of interest."""
    seen, error = pl.col("estimate") > 0, pl.col("std_error")
    factor = (critical(estimates.df) * error / pl.col("estimate")).exp()
    return estimates.table().select(
        "term",
        "estimate",
        std_error=pl.when(seen).then(error),
        conf_low=pl.col("estimate") / factor,
        conf_high=pl.col("estimate") * factor,
        note=pl.when(seen).then("note").otherwise(pl.lit(_NO_EVENTS)),
    )
