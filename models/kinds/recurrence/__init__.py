"""Regression on backward and forward recurrence times (Allison 1985)."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, PrivateAttr, model_validator

from sojourn.models.core.arrays import Floats
from sojourn.models.core.formula import parse
from sojourn.models.core.profiles import Profile, profile_frame
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec
from sojourn.models.core.times import tied
from sojourn.models.kinds.recurrence import parametric, pieces
from sojourn.models.kinds.recurrence.keys import OnRecurrence
from sojourn.models.kinds.recurrence.residuals import Residuals, add_residual_curve
from sojourn.models.laws.log_rate import check_breaks
from sojourn.models.partial_likelihood import prediction
from sojourn.models.partial_likelihood.batch import Batch
from sojourn.models.partial_likelihood.fitting import CoxFit
from sojourn.models.partial_likelihood.keys import WithBaseline
from sojourn.schemas.errors import FitError, StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import mentioned
from sojourn.schemas.study.section import Expr, OneOrMore

# The hazards to which each key applies.
_KEYS = {
    "time": ("constant", "duration"),
    **dict.fromkeys(("ties", "strata", "age", "age_breaks", "follow"), ("time", "age")),
}


class RecurrenceTimes(WithBaseline, OnRecurrence):
    hazard: Literal["constant", "time", "age", "duration"] = "constant"
    """What the hazard depends on, besides the covariates."""
    time: Literal["grouped", "exact"] = "grouped"
    """With `"constant"` and `"duration"`: the chance of the bracket from `lower` to `upper`, or the density at
    `time`."""
    age: Expr | None = None
    """With `"age"`, or with `age_breaks`: SQL for the age at the reference wave, such as `"wave - born"`."""
    age_breaks: OneOrMore[float] = Field(default_factory=list)
    """With `"time"` and `"age"`: the ages that part the groups of `age_group`."""
    follow: bool | None = None
    """With `"time"` and `"age"`: whether a varying covariate takes each step's value, and not the one in the table.
    Left out, it does backward, and forward it keeps its value at the reference wave."""
    predetermined: bool | OneOrMore[str] = Field(default_factory=list)
    """The covariates that were settled before any event in the data, or `true` for all."""

    # The varying covariates that `fit` reads from person_wave.
    _followed: list[str] = PrivateAttr(default_factory=list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, hazards in _KEYS.items():
            default = type(self).model_fields[key].get_default(call_default_factory=True)
            if getattr(self, key) != default and self.hazard not in hazards:
                raise ValueError(f"`{key}` applies only to hazard = " + " or ".join(f'"{name}"' for name in hazards))
        if self.hazard == "age" and self.age is None:
            raise ValueError('hazard = "age" needs `age`, the age at the reference wave, as in age = "wave - born"')
        if (self.hazard == "time" and bool(self.age) != bool(self.age_breaks)) or (self.age_breaks and not self.age):
            raise ValueError('with hazard = "time", `age` and `age_breaks` go together')
        if self.age_breaks and pieces.AGE_GROUP not in (*parse(self.formula).variables, *self.strata):
            raise ValueError("`age_breaks` makes the column age_group: put it in `strata` or in the formula")
        check_breaks(self.age_breaks, "age_breaks")
        self.check_profiles(paths=False)
        return self

    def full_formula(self) -> str:
        return self.with_intercept() if self._is_cox else self.formula

    def expand(self, name: str, outline: Outline) -> dict[str, Spec]:
        model, used = self.model_copy(), (*parse(self.formula).variables, *self.strata)
        follow = self.direction == "backward" if self.follow is None else self.follow
        if self._is_cox and follow and outline.is_panel:
            model._followed = [name for name in outline.varying if name in used]
        return {name: model}

    def made_columns(self) -> list[str]:
        return [*self._followed, *[pieces.AGE_GROUP] * bool(self.age_breaks)]

    def covariates(self) -> list[str]:
        return [name for name in super().covariates() if name not in self.made_columns()]

    def columns(self, outline: Outline) -> list[str]:
        return ["time", "wave"] if self._is_cox else ["time", "lower", "upper"]

    def expressions(self) -> dict[str, str]:
        return {"_age": f"CAST(({self.age}) AS DOUBLE)"} if self.age else {}

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        return {"n_zero_length": pl.col("time") <= 0} if self.hazard == "age" else super().exclusions(outline)

    def check(self, outline: Outline) -> None:
        super().check(outline)
        known = [*outline.fixed, *parse(self.formula).variables, *self.strata]
        for name in self.predetermined if isinstance(self.predetermined, list) else ():
            if name not in known:
                raise StudyError(f"predetermined: {name!r} is not a covariate. {nearest(name, known)}")

    def restrictions(self, smaller: Spec) -> list[str] | None:
        if not isinstance(smaller, RecurrenceTimes) or not self.same_apart_from(smaller, "hazard", "predetermined"):
            return None
        if self.hazard == smaller.hazard:
            return []
        return ["log_shape"] if (self.hazard, smaller.hazard) == ("duration", "constant") else None

    def fit(self, sample: Sample) -> Result:
        if self._is_cox:
            result = self._fit_cox(sample)
        else:
            # The study's own model of that name may have another formula.
            against = "constant hazard" if "constant" in self.compare else "constant"
            result = parametric.fit(
                sample,
                self.formula,
                self.profiles,
                grouped=self.time == "grouped",
                against=against if self.hazard == "duration" else None,
            )
        result.warnings += self._cautions(sample.outline)
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        return prediction.predict(stored, frame) if self._is_cox else parametric.predict(stored, frame)

    @property
    def _is_cox(self) -> bool:
        return self.hazard in ("time", "age")

    def _fit_cox(self, sample: Sample) -> Result:
        backward, lost = self.direction == "backward", 0
        if self.age and any(sample.rows.map(lambda frame: frame["_age"].is_infinite().any())):
            raise FitError("`age` is infinite in some rows.")
        rows, events = sample.rows.view(lambda frame: frame.with_columns(_from=-np.inf)), sample.n_events
        if self._followed:
            rows, lost, events = pieces.by_waves(sample, self._followed, parse(self.formula), backward)
        if lost and self.compare:
            raise StudyError(f"compare: {lost:,} steps lack a covariate, so the models are fitted to different times.")
        if self.age_breaks:
            rows = rows.view(partial(pieces.by_age, self.age_breaks, backward))
        start, stop = pl.col("_from"), pl.col("time").cast(pl.Float64)
        if self.hazard == "age":
            # Backward, time runs in reverse from the interview (3.7).
            age = -pl.col("_age") if backward else pl.col("_age")
            start, stop = age + start.clip(0), age + stop
        rows = tied(rows.view(lambda frame: frame.with_columns(_start=start, _stop=stop)), ["_start", "_stop"])
        fit = CoxFit(sample, rows, self.full_formula(), list(dict.fromkeys(self.strata)), self.ties == "efron")
        result = fit.result({name: (values, partial(_constant, values)) for name, values in self.profiles.items()})
        result.rows, result.summary["n_events"] = rows, events
        if lost:
            result.statistics["n_steps_unknown"] = lost
            result.warnings.append(f"{lost:,} steps lack a covariate or lie before the first wave, and are left out.")
        hazard, beta = fit.point.sets.hazard[0], fit.point.beta
        met = fit.point.ledger.gather(hazard)

        def residuals(batch: Batch) -> Residuals:
            risk, whole = batch.relative_risk(beta), batch.at_risk.by_row(met)
            before = whole - batch.events.by_row(hazard)
            return Residuals(risk * before, np.where(batch.event, risk * whole, np.nan), batch.weights)

        add_residual_curve(result, fit.point.batches.view(residuals))
        waves = {wave for part in sample.rows.map(lambda frame: frame["wave"].unique().to_list()) for wave in part}
        if self.hazard == "time" and len(waves) > 1 and "wave" not in self.strata:
            result.warnings.append(
                f"The rows have {len(waves)} different reference waves, so equal recurrence times are different dates. "
                'For a hazard that varies with the calendar, use hazard = "age" with age = "wave".'
            )
        return result

    def _cautions(self, outline: Outline) -> list[str]:
        used = [name for name in (*parse(self.formula).variables, *self.strata) if name not in self.made_columns()]
        cautions = self.cautions(outline, [*used, *mentioned(self.age or "", outline.varying)])
        if self.direction == "backward" and self.predetermined is not True:
            settled = {"wave", "state", *outline.varying, *(self.predetermined or ())}
            if doubtful := [name for name in dict.fromkeys(used) if name not in settled]:
                cautions.append(
                    f"{listing(doubtful)} may postdate the last event, and so be its result and not its cause. Name "
                    "the covariates that were settled before it in `predetermined`."
                )
            if moved := [name for name in self._followed if name not in (self.predetermined or ())]:
                cautions.append(
                    f"{listing(moved)}: the values since the last event must not be its result, as those of the home "
                    "that was entered are (Allison 1985, section 3). Name what no event can change in `predetermined`."
                )
        return cautions


def _constant(values: Profile, times: Floats) -> pl.DataFrame:
    return profile_frame(values)
