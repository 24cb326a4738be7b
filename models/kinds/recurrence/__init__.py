"""Regression on backward and forward recurrence times (Allison 1985)."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from sojourn.models.core.arrays import Floats
from sojourn.models.core.formula import parse
from sojourn.models.core.profiles import Profile, profile_frame
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec
from sojourn.models.core.times import tied
from sojourn.models.kinds.recurrence import parametric
from sojourn.models.kinds.recurrence.keys import OnRecurrence
from sojourn.models.kinds.recurrence.residuals import Residuals, add_residual_curve
from sojourn.models.partial_likelihood import prediction
from sojourn.models.partial_likelihood.batch import Batch
from sojourn.models.partial_likelihood.fitting import CoxFit
from sojourn.models.partial_likelihood.keys import WithBaseline
from sojourn.schemas.errors import FitError, StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import mentioned
from sojourn.schemas.study.section import Expr, OneOrMore

# The hazards to which each key applies.
_KEYS = {"time": ("constant", "duration"), "ties": ("time", "age"), "strata": ("time", "age"), "age": ("age",)}


class Recurrence(WithBaseline, OnRecurrence):
    hazard: Literal["constant", "time", "age", "duration"] = "constant"
    time: Literal["grouped", "exact"] = "grouped"
    age: Expr | None = None
    # Covariates that were settled before any event in the data: true for all of them.
    predetermined: bool | OneOrMore[str] = Field(default_factory=list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, hazards in _KEYS.items():
            default = type(self).model_fields[key].get_default(call_default_factory=True)
            if getattr(self, key) != default and self.hazard not in hazards:
                raise ValueError(f"`{key}` applies only to hazard = " + " or ".join(f'"{name}"' for name in hazards))
        if self.hazard == "age" and self.age is None:
            raise ValueError('hazard = "age" needs `age`, the age at the reference wave, as in age = "wave - born"')
        for name, values in self.profiles.items():
            if paths := [key for key, value in values.items() if isinstance(value, list)]:
                raise ValueError(f"profiles.{name}: {paths[0]!r} takes one value here, not a path")
        self.check_profiles()
        return self

    def full_formula(self) -> str:
        return self.with_intercept() if self._is_cox else self.formula

    def columns(self, outline: Outline) -> list[str]:
        return ["time", "wave"] if self._is_cox else ["time", "lower", "upper"]

    def expressions(self) -> dict[str, str]:
        return {"_age": f"CAST(({self.age}) AS DOUBLE)"} if self.age else {}

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        return {"n_zero_length": pl.col("time") <= 0} if self.age else super().exclusions(outline)

    def check(self, outline: Outline) -> None:
        super().check(outline)
        known = [*outline.fixed, *parse(self.formula).variables, *self.strata]
        for name in self.predetermined if isinstance(self.predetermined, list) else ():
            if name not in known:
                raise StudyError(f"predetermined: {name!r} is not a covariate. {nearest(name, known)}")

    def restrictions(self, smaller: Spec) -> list[str] | None:
        if not isinstance(smaller, Recurrence) or not self.same_apart_from(smaller, "hazard", "predetermined"):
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
        start, stop = pl.lit(-np.inf), pl.col("time").cast(pl.Float64)
        if self.age:
            # Backward, time runs in reverse from the interview (3.7).
            start = -pl.col("_age") if self.direction == "backward" else pl.col("_age")
            stop = start + stop
            if any(sample.rows.map(lambda frame: frame["_age"].is_infinite().any())):
                raise FitError("`age` is infinite in some rows.")
        rows = sample.rows.view(lambda frame: frame.with_columns(_start=start, _stop=stop))
        fit = CoxFit(
            sample, tied(rows, ["_start", "_stop"]), self.full_formula(), self.covariates(), self.ties == "efron"
        )
        result = fit.result({name: (values, partial(_constant, values)) for name, values in self.profiles.items()})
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
        used = [*parse(self.formula).variables, *self.strata]
        cautions = self.cautions(outline, [*used, *mentioned(self.age or "", outline.varying)])
        if self.direction == "backward" and self.predetermined is not True:
            settled = {"wave", "state", *outline.varying, *(self.predetermined or ())}
            if doubtful := [name for name in dict.fromkeys(used) if name not in settled]:
                cautions.append(
                    f"{listing(doubtful)} may postdate the last event, and so be its result and not its cause. Name "
                    "the covariates that were settled before it in `predetermined`."
                )
        return cautions


def _constant(values: Profile, times: Floats) -> pl.DataFrame:
    return profile_frame(values, pl.DataFrame({"_row": [0]}))
