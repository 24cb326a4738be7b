"""The two rates of an alternating process, from recurrence times (Allison 1985, section 6)."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from sojourn.models.core.arrays import Floats, floats, levels_of
from sojourn.models.core.estimates import Estimates, critical
from sojourn.models.core.formula import parse
from sojourn.models.core.profiles import check_profile, profile_frame
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import WithFormula
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.alternating.fitting import NOTHING, TwoRates
from sojourn.models.kinds.recurrence.keys import OnRecurrence
from sojourn.schemas.errors import FitError, StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.section import Expr, Section

_NO_EVENTS = "no standard error: no event was seen in this state"
# exp(-(lambda + mu) t) above this is not negligible.
_NEGLIGIBLE = 0.05


class KnownOrigin(Section):
    """The state in which each person's process began, and how long before the reference wave."""

    state: Expr
    """SQL for the state in which the person's process began."""
    time: Expr
    """SQL for how long before the reference wave that was."""


class Alternating(WithFormula, OnRecurrence):
    running_for: float | None = Field(None, gt=0)
    """How long the process had run before the recorded changes, for the check of equilibrium."""
    origin: KnownOrigin | None = None
    """How each person's process began, if that is known."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        parsed = parse(self.formula)
        if "1" not in map(str, parsed.formula) or "state" in parsed.variables:
            raise ValueError("each state has its own terms: the formula needs its intercept, and cannot use `state`")
        for name, values in self.profiles.items():
            check_profile(name, values, parsed.variables, paths=False)
        return self

    def columns(self, outline: Outline) -> list[str]:
        return ["state", "time"]

    def expressions(self) -> dict[str, str]:
        if self.origin is None:
            return {}
        return {"_began_in": f"CAST(({self.origin.state}) AS VARCHAR)", "_age": f"CAST(({self.origin.time}) AS DOUBLE)"}

    def check(self, outline: Outline) -> None:
        super().check(outline)
        if outline.new_spell:
            raise StudyError("every event must be a change of state here, so remove [spells] new_spell.")
        if len(outline.states) < 2:
            raise StudyError(_two_states(outline.states))

    def fit(self, sample: Sample) -> Result:
        sample.require_events()
        states = levels_of(sample.rows, "state")["state"].to_list()
        if len(states) != 2:
            raise (FitError if len(states) < 2 else StudyError)(_two_states(states))
        rows = sample.rows.view(partial(self._prepared, states))
        events, time = rows.sum(_totals)
        if not time.all():
            raise FitError(f"no time was spent in the state {states[int(np.argmin(time))]!r}.")
        model, warnings = TwoRates(sample, self.formula, rows), self.cautions(sample.outline, self.variables())
        start = np.concatenate([model.start(level) for level in np.log(np.maximum(events, events.sum() / 100) / time)])
        try:
            maximum, labels = model.maximise(np.tile(start, 2)), [*states, *(f"{state}:joint" for state in states)]
        except FitError as failure:
            maximum, labels = model.maximise(start), states
            warnings.append(f"There are no joint estimates: {failure}")
        names = [label + f":{term}" * (term != "Intercept") for label in labels for term in model.terms.names]
        estimates, half = model.rates(names, maximum), 2 * model.size
        result = Result(
            estimates,
            _table(estimates, labels),
            model.conditional(maximum),
            half - int((maximum.null[:half] != 0).any(axis=0).sum()),
            warnings=warnings,
            predictor={"terms": model.terms.to_json(), "estimates": estimates.to_json(), "labels": labels},
            terms=model.terms,
            positions=list(np.arange(half).reshape(2, -1)),
        )
        for name, values in self.profiles.items():
            x = model.terms.new_matrix(profile_frame(values), f"profiles.{name}")
            for label, (rate, error) in _rates(estimates, labels, x).items():
                result.statistics |= {f"rate[{name}, {label}]": rate[0], f"rate_se[{name}, {label}]": error[0]}
        self._check_equilibrium(result, sample, states, events / time)
        if censored := sample.n_rows - sample.n_events:
            result.statistics["n_censored"] = censored
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        x = Terms.from_json(stored["terms"]).new_matrix(frame, "the new rows")
        rates = _rates(Estimates.from_json(stored["estimates"]), stored["labels"], x)
        return pl.DataFrame({f"rate[{label}]": rate for label, (rate, _) in rates.items()})

    def _prepared(self, states: list[str], frame: pl.DataFrame) -> pl.DataFrame:
        state, backward = (pl.col("state") == states[1]).cast(pl.Int32), self.direction == "backward"
        frame = frame.with_columns(_state=state, _met=(state - pl.col("event") * backward).abs())
        if self.origin is None:
            return frame.with_columns(_since=np.inf, _origin=0)
        if unknown := sorted(set(frame["_began_in"].unique()) - set(states)):
            raise StudyError(f"origin.state: {listing(unknown)} is neither of the states, {listing(states)}.")
        frame = frame.with_columns(
            _since=(pl.col("_age") - pl.col("time") * backward).round(9),
            _origin=(pl.col("_began_in") == states[1]).cast(pl.Int32),
        )
        since = pl.col("_since")
        if wrong := frame.filter((since < 0) | ((since == 0) & (pl.col("_met") != pl.col("_origin")))).height:
            raise FitError(f"in {wrong:,} rows the time reaches back past `origin`, or to it in the other state.")
        return frame

    def _check_equilibrium(self, result: Result, sample: Sample, states: list[str], rates: Floats) -> None:
        # The process has run for at least as long as anyone's recurrence time.
        age = self.running_for or max(sample.rows.map(lambda frame: float(floats(frame, "time").max())))
        if self.origin:
            age = sample.rows.sum(lambda frame: float(floats(frame, "_age") @ floats(frame, "_w"))) / sample.n_rows
        memory = float(np.exp(-rates.sum() * age))
        result.statistics |= {"equilibrium_check": memory, "equilibrium_check_time": age}
        for state, other in zip(states, rates[::-1], strict=True):
            result.statistics[f"equilibrium_share[{state}]"] = float(other / rates.sum())
        if memory > _NEGLIGIBLE and self.direction == "backward":
            mend = "these estimates assume. If it has run for longer, say so in `running_for`; or give its `origin`."
            result.warnings.append(
                f"exp(-(lambda + mu) t) is {memory:.2f} at t = {age:g}, so the process may not have forgotten its "
                f"start, as {'the conditional rates assume. Read the joint ones.' if self.origin else mend}"
            )


def _two_states(states: list[str]) -> str:
    return (
        f"an alternating process has two states, not {len(states)} ({listing(states)}). Recode them into two with "
        "[panel] states, or give [recurrence] reported a `state`."
    )


def _totals(frame: pl.DataFrame) -> Floats:
    """The weighted events in the two states, and the time in them."""
    held = (frame["_state"].to_numpy() == np.arange(2)[:, None]) * floats(frame, "_w")
    return np.array([held @ floats(frame, name) for name in ("event", "time")])


def _rates(estimates: Estimates, labels: list[str], x: Floats) -> dict[str, tuple[Floats, Floats]]:
    """The rates at each row of `x`, with their standard errors."""
    found = {}
    for unit, label, (base, *effects) in zip(
        np.eye(len(labels)), labels, estimates.theta.reshape(len(labels), -1), strict=True
    ):
        rate, rows = base * np.exp(x[:, 1:] @ effects), np.kron(unit, x).astype(float)
        rate = np.where(estimates.undetermined(rows) | estimates.diverges(rows), np.nan, rate)
        found[label] = rate, rate * estimates.errors(np.kron(unit, x / [base, *[1] * len(effects)]).astype(float))
    return found


def _table(estimates: Estimates, labels: list[str]) -> pl.DataFrame:
    """A rate's interval is on the log scale, and it has no test: a rate of 0 is no hypothesis of interest."""
    rate, error = pl.col("term").is_in(labels), pl.col("std_error")
    zero = rate & pl.lit(pl.Series(~estimates.known & (np.abs(estimates.theta) < NOTHING)))
    factor = (critical(estimates.df) * error / pl.col("estimate")).exp()
    return estimates.table().with_columns(
        pl.when(~rate).then(pl.col("statistic", "p_value")),
        estimate=pl.when(zero).then(0.0).otherwise("estimate"),
        conf_low=pl.when(rate).then(pl.col("estimate") / factor).otherwise("conf_low"),
        conf_high=pl.when(rate).then(pl.col("estimate") * factor).otherwise("conf_high"),
        note=pl.when(zero).then(pl.lit(_NO_EVENTS)).otherwise("note"),
    )
