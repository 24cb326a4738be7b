"""Cox's (1972) proportional hazards model on start-stop rows."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl
from pydantic import PrivateAttr, model_validator

from sojourn.models.core.arrays import Floats, floats, levels_of
from sojourn.models.core.formula import parse
from sojourn.models.core.margins import WithMargins
from sojourn.models.core.profiles import Profile, profile_frame
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.spec import OF_PERIODS, Spec, WithExit
from sojourn.models.core.times import overlap, tied
from sojourn.models.kinds.cox.margins import add_cox_margins
from sojourn.models.partial_likelihood.fitting import CoxFit
from sojourn.models.partial_likelihood.keys import WithBaseline
from sojourn.models.partial_likelihood.prediction import Clock, predict
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import mentioned
from sojourn.schemas.study.section import Expr

# With more events, or other exits, for each step between waves, tying them at its end biases the estimates.
_MANY_EVENTS, _MANY_OTHERS = 0.35, 0.1


class Cox(WithBaseline, WithMargins, WithExit):
    clock: Expr = "duration"
    """The time on which the baseline runs: `"duration"`, `"calendar"`, or SQL for an age."""

    splits_spells: ClassVar[bool] = True
    # Set on the smaller model of a comparison, whose rows must be cut as the larger one's are.
    _on_periods: bool = PrivateAttr(False)
    # Set if there are events at time 0, for which spells that are censored then are at risk.
    _from_origin: bool = PrivateAttr(False)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_profiles(self._supplied)
        self.check_margins(self._supplied)
        return self

    def full_formula(self) -> str:
        return self.with_intercept()

    def table(self, outline: Outline) -> str:
        return "person_spell_period" if self._on_periods else super().table(outline)

    def columns(self, outline: Outline) -> list[str]:
        periods = self.table(outline) != "spells"
        names = ["t_start", "t_stop"] if periods else ["entry", "duration"]
        if self.clock == "calendar" or self._at_first_wave(outline):
            names.append("wave" if periods else "start_wave")
        if periods and self._of_spell(outline):
            names.append("entry")
        if outline.is_panel and not periods:
            names.append("lower")
        # Two models have the same rows only if they agree on `period`.
        return [*names, "period"] if periods else names

    def allows_landmark(self) -> bool:
        return self.clock == "duration"

    def takes_counts(self) -> bool:
        return True

    def expressions(self) -> dict[str, str]:
        return {"_age": f"CAST(({self._age}) AS DOUBLE)"} if self._age else {}

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        if self.table(outline) != "spells":
            return {}
        # An event at time 0 has everyone who starts at 0 as its risk set. One at a later entry has none of its own.
        at_origin = (
            (pl.col("duration") == 0) & ((pl.col("event") == 1) | self._from_origin) & (self.clock == "duration")
        )
        return {"n_zero_length": (pl.col("duration") <= pl.col("entry")) & ~at_origin}

    def redrawn(self, sample: Sample) -> Spec | None:
        on_spells = self.clock == "duration" and self.table(sample.outline) == "spells"
        if self._from_origin or not on_spells or "n_zero_length" not in sample.left_out:
            return None
        whole = self.model_copy()
        whole._from_origin = True
        at_origin = (pl.col("duration") == 0) & (pl.col("event") == 1)
        return whole if any(sample.rows.map(lambda frame: frame.select(at_origin.any()).item())) else None

    def check(self, outline: Outline) -> None:
        if self.clock == "calendar" and not outline.is_panel:
            raise StudyError(
                'clock = "calendar" needs waves. With durations, name the covariate that dates each start.'
            )
        if self.table(outline) != "spells" and not outline.has_periods:
            raise StudyError(
                "a covariate that changes within a spell needs periods, which need whole-number durations."
            )

    def on_own_rows(self, smaller: Spec, outline: Outline) -> Spec:
        if not isinstance(smaller, Cox) or self.table(outline) == "spells":
            return smaller
        split = smaller.model_copy()
        split._on_periods = True
        return split

    def fit(self, sample: Sample) -> Result:
        outline = sample.outline
        start, stop = self._times(outline)
        rows = sample.rows.view(lambda frame: frame.with_columns(_start=start, _stop=stop))
        extents = pl.concat(rows.map(_extent))
        if not np.isfinite(extents.to_numpy()).all():
            raise FitError("the clock is infinite in some rows.")
        if self.clock == "duration":
            from_origin = pl.when(pl.col("_start") == 0).then(-np.inf).otherwise("_start")
            rows = rows.view(lambda frame: frame.with_columns(_start=from_origin))
        else:
            rows = tied(rows, ["_start", "_stop"])
        origin, width = extents.min().row(0)[:2]
        # Among spells, a column such as `period` is a covariate like any other.
        clock = None if self.table(outline) == "spells" else self._clock(width)
        profiles = {
            name: (values, partial(_covariates, values, clock, origin, width)) for name, values in self.profiles.items()
        }
        fit = CoxFit(sample, rows, self.full_formula(), self.covariates(), self.ties == "efron")
        result = fit.result(profiles)
        span = 0 if self.clock == "duration" else origin, extents.max().row(0)[2]
        add_cox_margins(self, fit, result, clock, *span)
        assert result.predictor is not None
        result.predictor["width"] = width if clock else None
        if self._at_first_wave(outline):
            result.warnings.append(
                f"The clock is read as the age at the panel's first wave, {outline.calendar[0]}. For another reading, "
                'write it with `wave`, as in clock = "wave - birth_year".'
            )
        result.warnings += _grouping_warnings(sample, rows) if outline.is_panel else []
        if outline.bracketed:
            result.warnings.append(
                'Times are known only within brackets, and this model takes `duration` as exact. kind = "parametric" '
                "uses the brackets."
            )
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        own = pl.col("t_start") if "t_start" in frame else pl.col("period") - 1
        start = {"duration": own, "calendar": pl.col("wave")}.get(self.clock)
        return predict(stored, frame, start, self._clock(stored.get("width", 1)))

    @property
    def _age(self) -> str | None:
        return None if self.clock in ("duration", "calendar") else self.clock

    @property
    def _supplied(self) -> tuple[str, ...]:
        """The columns that a curve's own clock determines."""
        return {"duration": ("period", "t_start", "t_stop", "width"), "calendar": ("wave", "width")}.get(self.clock, ())

    def _moves(self, outline: Outline) -> bool:
        """Whether the age is that of the row's own start."""
        return bool(mentioned(self._age or "", [*OF_PERIODS, *outline.varying, "entry"]))

    def _of_spell(self, outline: Outline) -> bool:
        """Whether the age is that of the spell's entry, whichever of its periods a row is."""
        sql = self._age or ""
        return bool(mentioned(sql, ["start_wave", "entry"]) and not mentioned(sql, [*OF_PERIODS, *outline.varying]))

    def _at_first_wave(self, outline: Outline) -> bool:
        dated = self._moves(outline) or mentioned(self._age or "", ["start_wave"])
        return self._age is not None and outline.is_panel and not dated

    def _times(self, outline: Outline) -> tuple[pl.Expr, pl.Expr]:
        start, stop, *wave = (pl.col(name).cast(pl.Float64) for name in self.columns(outline))
        if self.clock == "duration":
            return start, stop
        if self.clock == "calendar":
            begin = wave[0]
        elif self._at_first_wave(outline):
            begin = pl.col("_age") + (wave[0] - outline.calendar[0])
        elif self._of_spell(outline):
            begin = pl.col("_age") + (start - pl.col("entry"))
        elif self._moves(outline) or outline.is_panel:
            begin = pl.col("_age")
        else:
            return pl.col("_age") + start, pl.col("_age") + stop
        return begin, begin + (stop - start)

    def _clock(self, width: float | None) -> Clock | None:
        names = [name for name in parse(self.formula).variables if name in self._supplied]
        return partial(_clock_columns, names, width) if names and width else None


def _covariates(values: Profile, clock: Clock | None, origin: float, width: float, times: Floats) -> pl.DataFrame:
    """A path has a value for each step of the clock from the earliest entry."""
    lengths = [len(value) for value in values.values() if isinstance(value, list)]
    if not clock and not lengths:
        return profile_frame(values)
    step = np.maximum(np.ceil((times - origin) / width - 1e-9) - 1, 0).astype(int)
    step = step[step < min(lengths)] if lengths else np.zeros_like(step)
    rows: pl.DataFrame = profile_frame(values, pl.DataFrame({"_row": np.arange(min(lengths, default=1))}))[step]
    return rows.hstack((clock or partial(_clock_columns, [], width))(times[: len(step)]))


def _clock_columns(names: list[str], width: float, time: Floats) -> pl.DataFrame:
    """Those of the periods that end at each time."""
    known = {"period": time - width + 1, "t_start": time - width, "t_stop": time, "wave": time - width}
    return pl.DataFrame({"_time": time} | {name: known.get(name, np.full(len(time), width)) for name in names})


def _extent(frame: pl.DataFrame) -> pl.DataFrame:
    """The earliest entry, the width of the narrowest period, and the latest exit."""
    width = (pl.col("t_stop") - pl.col("t_start")).min() if "t_stop" in frame else pl.lit(1)
    return frame.select(pl.col("_start").min(), width.cast(pl.Float64).alias("width"), pl.col("_stop").max())


def _grouping_warnings(sample: Sample, rows: Shards[pl.DataFrame]) -> Iterator[str]:
    """A panel's exits are dated at the next wave."""

    def ends(frame: pl.DataFrame) -> pl.DataFrame:
        width = pl.col("t_stop") - pl.col("t_start") if "t_stop" in frame else pl.col("duration") - pl.col("lower")
        return frame.filter(event=1).select(lower=pl.col("_stop") - width, upper="_stop")

    def totals(frame: pl.DataFrame) -> Floats:
        start, stop = ("t_start", "t_stop") if "t_stop" in frame else ("entry", "duration")
        parts = pl.col(stop) - pl.col(start), pl.col("event"), pl.col("exit") - pl.col("event")
        return np.array([frame.select((part * pl.col("_w")).sum()).item() for part in parts])

    steps = levels_of(rows.view(ends), "lower", "upper")
    if overlap(steps, np.unique(floats(steps, "upper"))):
        yield (
            "Steps between waves overlap on this clock, so those in the wider ones seem to leave later. "
            'kind = "discrete" with link = "cloglog" and uneven = "exact" allows for that.'
        )
    time, events, others = rows.sum(totals)
    count = time / sample.outline.step
    if events > _MANY_EVENTS * count or others > _MANY_OTHERS * count:
        yield (
            f"{(events + others) / count:.0%} of the steps between waves end in an exit, and taking those of a step as "
            'tied biases the estimates. kind = "parametric" with distribution = "piecewise" uses the brackets.'
        )
