"""Discrete-time hazard models on person-spell-periods (Willett and Singer 1995)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from sojourn.models.core.arrays import floats
from sojourn.models.core.compare import FRAILTY
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.formula import parse
from sojourn.models.core.margins import WithMargins
from sojourn.models.core.period_margins import Mixture, add_period_margins
from sojourn.models.core.profiles import CLOCK, Profile, check_profile, profile_frame, seen_clock
from sojourn.models.core.regression import Regression
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec, WithExit
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.discrete.curves import Predicted, profile_curves
from sojourn.models.kinds.discrete.frailty import fit_frailty, normal_mixture
from sojourn.models.kinds.discrete.links import LINKS
from sojourn.models.kinds.discrete.mass_points import fit_mass_points, mixture
from sojourn.models.kinds.discrete.uneven import Units, in_units, width_warnings
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.section import code_text


class Discrete(WithMargins, WithExit):
    link: Literal["logit", "cloglog", "probit"] = "logit"
    """`"cloglog"` gives proportional hazards, with log(`width`) as an offset."""
    engine: Literal["sojourn", "statsmodels"] | None = None
    """What fits the model. Left out, it is Sojourn, but for a probit or a `correlation`."""
    correlation: Literal["exchangeable"] | None = None
    """A working correlation among a person's periods, by GEE."""
    frailty: Literal["normal", "mass_points"] | None = None
    """A random intercept for each person: normal, or from a few hidden classes."""
    points: int = Field(2, ge=2, le=8)
    """With `"mass_points"`: the number of classes, up to 8."""
    uneven: Literal["exact"] | None = None
    """A hazard for each unit of time, on steps of unlike width."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.frailty and (self.correlation or self.engine == "statsmodels"):
            raise ValueError("statsmodels fits no frailty. Remove `frailty`, or `engine` and `correlation`")
        if self.uneven and (self.frailty or self.correlation or self.engine == "statsmodels"):
            raise ValueError('uneven = "exact" goes with no `frailty`, `correlation` or engine = "statsmodels"')
        if "points" in self.model_fields_set and self.frailty != "mass_points":
            raise ValueError('`points` needs frailty = "mass_points"')
        if self.correlation and self.engine == "sojourn":
            raise ValueError('`correlation` needs engine = "statsmodels"')
        for name, values in self.profiles.items():
            check_profile(name, values, parse(self.formula).variables, CLOCK)
        self.check_margins()
        return self

    def table(self, outline: Outline) -> str:
        return "person_spell_period"

    def columns(self, outline: Outline) -> list[str]:
        return ["period", "width", *["state", "person_id"] * (self.frailty == "mass_points")]

    def joins_rows(self) -> bool:
        return bool(self.frailty or self.correlation)

    def reads_exit(self) -> bool:
        return bool(self.uneven or self.correlation)

    def takes_counts(self) -> bool:
        return not self.joins_rows()

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        if not self.frailty:
            return super().extend(frame)
        return frame.with_columns(_entry=pl.col("period").min().over("person_no", "_unit") - 1, _spell="_unit")

    def check(self, outline: Outline) -> None:
        if not outline.has_periods:
            raise StudyError(
                "a discrete-time model needs periods, which only whole-number durations have. Round the durations up "
                'with ceil(), or use kind = "parametric" or "cox".'
            )

    def restrictions(self, smaller: Spec) -> list[str] | None:
        if not isinstance(smaller, Discrete) or any(
            getattr(smaller, key) != getattr(self, key) for key in ("link", "correlation", "uneven")
        ):
            return None
        if smaller.frailty and (smaller.frailty, smaller.points) != (self.frailty, self.points):
            return None
        if self.frailty == "mass_points" and not smaller.frailty:
            raise StudyError("compare: a test of the number of classes has no chi-square law. See last_class_gain.")
        return [FRAILTY] if self.frailty and not smaller.frailty else []

    def fit(self, sample: Sample) -> Result:
        sample.require_events()
        sample = in_units(sample, self.formula, LINKS[self.link]) if self.uneven else sample
        link = LINKS[self.link]
        warnings = width_warnings(sample, self.link, by_duration=bool(set(self.variables()) & set(CLOCK) - {"width"}))
        if self.correlation and not (self.variance or sample.robust):
            sample = replace(sample, variance="cluster")
        regression = self._regression(sample)
        maximum = regression.maximise(regression.start(link.link(min(sample.n_events / sample.n_rows, 0.9))))
        if self.frailty == "mass_points":
            result = fit_mass_points(regression, link, maximum, self.points)
        elif self.frailty:
            result = fit_frailty(regression, link, maximum)
        elif self.correlation:
            from sojourn.models.kinds.discrete.engine import fit_gee

            result = fit_gee(regression, maximum)
            result.summary["variance"] = sample.variance
            warnings += self._feedback(sample)
        else:
            result = regression.result(maximum, regression.estimates(maximum))
        result.warnings += warnings
        assert result.estimates is not None and result.predictor is not None
        width = sample.width
        result.predictor["width"] = width
        if profiles := self.curves_for(sample):
            clock = seen_clock(sample, width)
            for name, values in profiles.items():
                rows = profile_frame(values, clock)
                x = regression.terms.new_matrix(rows, f"profiles.{name}")
                predicted = Predicted.of(link, result.estimates, x, floats(rows, "width"))
                result.curves += profile_curves(
                    name, predicted, rows, self._mixture(result, values.get("state"), f"profiles.{name}")
                )
        states = result.predictor.get("states", [""]) if self.frailty else []
        mixtures = {state: mixture for state in states if (mixture := self._mixture(result, state, "margins"))}
        add_period_margins(self, sample, result, link.hazards, mixtures=mixtures)
        return result

    def _mixture(self, result: Result, state: Any, place: str) -> Mixture | None:
        if self.frailty != "mass_points":
            return normal_mixture if self.frailty else None
        assert result.predictor is not None
        states = result.predictor["states"]
        state = (
            states[0] if len(states) == 1 else None if state is None or isinstance(state, list) else code_text(state)
        )
        if state not in states:
            raise StudyError(f"{place}: the classes differ by state, so this needs one of {listing(states)}.")
        return partial(mixture, len(states), states.index(state))

    def _regression(self, sample: Sample) -> Regression:
        link, joined = LINKS[self.link], self.joins_rows()
        if self.uneven:
            return Regression(sample, self.formula, Units(link), collapse=False)
        if joined or (self.engine or ("statsmodels" if self.link == "probit" else "sojourn")) == "sojourn":
            return Regression(sample, self.formula, link, collapse=not joined)
        # statsmodels takes seconds to load.
        from sojourn.models.kinds.discrete.engine import Glm

        glm = Glm(sample, self.formula, link)
        glm.optional = self.engine is None
        return glm

    def _feedback(self, sample: Sample) -> list[str]:
        """A working correlation needs rows and covariates that outcomes leave alone (Pepe and Anderson 1994)."""
        history = {*CLOCK, "spell", "episode", "state", "prev_duration"} - {"width"}
        last = pl.col("person_no").is_last_distinct()
        final = sample.rows.sum(lambda frame: frame.filter(last)["exit"].sum()) / sample.n_persons
        if not (history & set(self.variables()) or self.where or final > 1.5 * sample.n_events / sample.n_rows):
            return []
        return [
            "Here an event decides a person's later rows or their covariates, and a working correlation then biases "
            'the estimates. Without `correlation`, variance = "cluster" allows for any; frailty = "normal" models it.'
        ]

    def curves_for(self, sample: Sample) -> Mapping[str, Profile]:
        return self.profiles

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """The hazard of each row's period; with frailty, that of a person at its mean, or in class 1."""
        x = Terms.from_json(stored["terms"]).new_matrix(frame, "the new rows")
        # Under uneven = "exact" the formula is of one unit of time, whatever the width of the row's step.
        given = "width" in frame and not self.uneven
        width = floats(frame, "width") if given else np.full(frame.height, float(stored["width"]))
        hazard = Predicted.of(LINKS[self.link], Estimates.from_json(stored["estimates"]), x, width).hazard()
        return pl.DataFrame(dict(zip(("hazard", "hazard_low", "hazard_high", "hazard_se"), hazard, strict=True)))
