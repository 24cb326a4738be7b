"""Parametric hazard models in continuous time (Tuma and Hannan 1979, equations 15 and 41)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
import polars as pl
from formulaic.parser.algos import tokenize
from pydantic import Field, model_validator

from sojourn.models.core.arrays import levels_of
from sojourn.models.core.climb import best_of
from sojourn.models.core.formula import parse
from sojourn.models.core.margins import WithMargins
from sojourn.models.core.newton import Maximum
from sojourn.models.core.profiles import CLOCK, check_profile
from sojourn.models.core.regression import Regression
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.spec import Spec, WithExit
from sojourn.models.core.terms import Terms
from sojourn.models.core.times import periods_as_spells
from sojourn.models.kinds.parametric.centring import expanded, time_centre
from sojourn.models.kinds.parametric.margins import add_law_margins
from sojourn.models.kinds.parametric.other_exits import censored_within
from sojourn.models.laws.fitting import Lifetimes, Straddling
from sojourn.models.laws.law import Law
from sojourn.models.laws.log_rate import Polynomial, WeibullHazard, check_breaks
from sojourn.models.laws.log_time import BASELINES, ExpPower, LogTime
from sojourn.models.laws.predictor import Predictor
from sojourn.models.laws.rows import Totals, last_time, rounding_warnings, split, totals, with_times
from sojourn.models.laws.scaled import SCALED, Scaled
from sojourn.schemas.errors import FitError, StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.section import OneOrMore

# With fewer steps at risk for each exit, spells that the panel misses or starts late bend the shape.
_FEW_WAVES = 5

Distribution = Literal[
    "exponential",
    "piecewise",
    "polynomial",
    "gompertz",
    "weibull",
    "loglogistic",
    "exp_power",
    "gompertz_makeham",
    "compound_exponential",
]


class Parametric(WithMargins, WithExit):
    distribution: Distribution = "exponential"
    """The law of durations."""
    form: Literal["aft", "ph"] | None = None
    """`"ph"` puts a Weibull's coefficients on the log-hazard scale, and `"aft"` a polynomial's on the log-time
    scale."""
    breaks: OneOrMore[float] = Field(default_factory=list)
    """In a piecewise model, the times at which the rate may jump, such as `[6, 12]`."""
    polynomial: int | None = Field(None, ge=1, le=5)
    """The degree, 1 to 5, of the log-rate in duration. It goes with the exponential, piecewise, Gompertz and polynomial
    laws."""
    time: Literal["grouped", "exact"] | None = None
    """Whether an event lies in (`lower`, `upper`] or at `duration`. Left out, it is grouped for panels and brackets."""
    rows: Literal["spells", "periods"] | None = None
    """The table that is fitted, and that `where` reads. Left out, it is the periods if something changes within
    spells."""

    splits_spells: ClassVar[bool] = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        scaled = self.distribution in (*BASELINES, *SCALED)
        if self.form not in (None, "aft" if scaled else "ph") and self.distribution not in ("weibull", "polynomial"):
            raise ValueError('only "weibull" and "polynomial" have both forms: remove `form`, or use one of them')
        if self.polynomial and self._accelerated:
            raise ValueError(f'`polynomial` shapes a log-rate, so it cannot go with "{self.distribution}"')
        if self.breaks and self.distribution != "piecewise":
            raise ValueError('`breaks` needs distribution = "piecewise"')
        if self.distribution == "piecewise" and not (self.breaks or self.polynomial):
            raise ValueError("a piecewise model needs `breaks`, such as [6, 12]")
        check_breaks(self.breaks)
        variables = parse(self.formula).variables
        for name, values in self.profiles.items():
            check_profile(name, values, variables, [*CLOCK, *self.made_columns()])
        self.check_margins(CLOCK)
        return self

    @property
    def degree(self) -> int:
        """Of the log-rate in duration."""
        if self._accelerated:
            return 0
        return self.polynomial or {"gompertz": 1, "polynomial": 2}.get(self.distribution, 0)

    @property
    def law(self) -> Law:
        if self.distribution not in BASELINES:
            return SCALED[self.distribution] if self._accelerated else Polynomial(self.degree)
        return WeibullHazard() if self.form == "ph" else BASELINES[self.distribution]

    @property
    def _accelerated(self) -> bool:
        """Whether it is one of Lu and Weidman's baselines, not a log-rate that is a polynomial in duration."""
        return self.form == "aft" if self.distribution == "polynomial" else self.distribution in (*BASELINES, *SCALED)

    def marks(self) -> list[float]:
        return self.breaks

    def made_columns(self) -> list[str]:
        return ["interval"] if self.breaks else []

    def full_formula(self) -> str:
        """`interval` is a number, so that it can be compared, but standing alone it means its levels."""
        if not self.breaks:
            return self.formula
        text = self.formula
        for token in reversed(list(tokenize(text))):
            if token.token == "interval":
                text = text[: token.source_start] + "C(interval)" + text[token.source_end + 1 :]
        if any(len(term.factors) == 1 and str(term).startswith("C(interval") for term in parse(text).formula):
            return text
        return f"C(interval) + {text}"

    def table(self, outline: Outline) -> str:
        return {"periods": "person_spell_period", "spells": "spells", None: super().table(outline)}[self.rows]

    def takes_counts(self) -> bool:
        return True

    def reads_exit(self) -> bool:
        return True

    def columns(self, outline: Outline) -> list[str]:
        if self._on_periods(outline):
            return ["t_start", "t_stop", "period"]
        return ["entry", "lower", "upper"] if self._grouped(outline) else ["entry", "duration"]

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        if "lower" in self.columns(outline):
            return {"n_zero_length": (pl.col("lower") <= pl.col("entry")) & (pl.col("event") == 0)}
        return super().exclusions(outline)

    def check(self, outline: Outline) -> None:
        if self.breaks and "interval" in {*outline.fixed, *outline.varying} & set(parse(self.formula).variables):
            raise StudyError("formula: with `breaks`, 'interval' is the piece of time. Rename the covariate.")
        if self._on_periods(outline) and not outline.has_periods:
            raise StudyError("a covariate that varies needs periods, which only whole-number durations have.")
        if outline.bracketed and self.time == "exact":
            raise StudyError(
                'time = "exact" needs durations, but the study gives `lower` and `upper`. Remove `time`: equal ends '
                "count as an exact time."
            )

    def restrictions(self, smaller: Spec) -> list[str] | None:
        if not isinstance(smaller, Parametric) or smaller.breaks not in ([], self.breaks) or smaller.time != self.time:
            return None
        if smaller._accelerated:
            return [] if self._accelerated and smaller.distribution == self.distribution else None
        if self._accelerated:
            return (
                list(self.law.names) if self.distribution in ("weibull", "polynomial") and not smaller.degree else None
            )
        return list(self.law.names[smaller.degree :]) if smaller.degree <= self.degree else None

    def on_own_rows(self, smaller: Spec, outline: Outline) -> Spec:
        # Cutting a spell into periods leaves its likelihood as it is.
        cut = isinstance(smaller, Parametric) and self._on_periods(outline)
        return smaller.model_copy(update={"rows": "periods"}) if cut else smaller

    def fit(self, sample: Sample) -> Result:
        sample.require_events()
        law, outline = self.law, sample.outline
        rows = sample.rows
        if self._on_periods(outline):
            rows = rows.view(partial(periods_as_spells, at_waves=outline.layout != "periods"))
        rows = rows.view(partial(with_times, grouped=self._grouped(outline)))
        sums, last = rows.sum(totals), max(rows.map(last_time))
        warnings = self._screen(sums, outline)
        plain, fitted = rows.view(partial(split, self.breaks)) if self.breaks else rows, sample
        if self._grouped(outline) and sums.exits > sample.n_events:
            # The rough fits come before the rows are split.
            rows = rows.view(lambda frame: frame.with_columns(interval=1)) if self.breaks else rows
            rows, fitted = censored_within(sample, rows, self.formula), replace(sample, weighted=True)
        intervals, straddles = [1], False
        if self.breaks:
            rows = rows.keep(partial(split, self.breaks), spill=False)
            intervals = levels_of(rows, "interval")["interval"].to_list()
            straddles = any(rows.map(lambda frame: frame["_shared"].max()))
            if empty := sorted(set(range(1, len(self.breaks) + 2)) - set(intervals)):
                warnings.append(f"No one is at risk in interval {listing(empty)}, which has no term. Mend `breaks`.")
        terms = Terms.learn(self.full_formula(), rows if self.breaks else plain)
        regression = self._regression(fitted, terms, rows, straddles)
        level = float(np.log(sums.events / sums.exposure))
        if isinstance(law, LogTime | Scaled):
            # The exponential-power hazard overflows far past its scale, so that starts beyond every time.
            level = float(np.log(last)) if isinstance(law, ExpPower) else -level
        maximum = _maximise(regression, level, law.starts if isinstance(law, Scaled) else [()])
        result = regression.result(maximum, regression.estimates(maximum))
        assert result.estimates is not None and result.predictor is not None
        result.warnings += warnings
        width = _width(sample.rows) if self._on_periods(outline) and set(CLOCK) & set(terms.variables) else None
        result.predictor |= {"intervals": intervals, "last_time": last, "width": width}
        predictor = Predictor(law, regression.terms, result.estimates, self.breaks, intervals, last, width)
        if not self.profiles and set(regression.terms.variables) <= set(self.made_columns()):
            predictor.describe(result, None, {}, whole=not sums.fractional)
        for name, values in self.profiles.items():
            predictor.describe(result, name, values, whole=not sums.fractional)
        add_law_margins(self, sample, result, predictor, plain)
        if (result.curves or self.margins) and sums.exits > sample.n_events:
            result.warnings.append("Survival, median and mean are those that would hold if other exits were removed.")
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        return Predictor.from_json(self.law, self.breaks, stored).predict(frame)

    def _regression(self, sample: Sample, terms: Terms, rows: Shards[pl.DataFrame], straddles: bool) -> Regression:
        likelihood = Straddling if straddles else Lifetimes
        origin, scale = time_centre(rows, self.degree, terms.constant is not None) if self.degree else (0, None)
        law = Polynomial(self.degree, origin) if origin else self.law
        regression = Regression(sample, terms, likelihood(law, scale), rows, collapse=not straddles)
        if origin:
            regression.restate(*expanded(origin, self.degree))
        return regression

    def _on_periods(self, outline: Outline) -> bool:
        return self.table(outline) != "spells"

    def _grouped(self, outline: Outline) -> bool:
        return self.time == "grouped" if self.time else outline.is_panel or outline.bracketed

    def _screen(self, sums: Totals, outline: Outline) -> list[str]:
        """Fails on times that leave the law no estimate, and warns of those that mislead it."""
        if sums.at_zero and self.distribution in BASELINES:
            raise FitError(
                f"{sums.at_zero:,} events are at time 0, where a {self.distribution} density is 0 or infinite. Give "
                "them a bracket with `lower` and `upper`, or add to every duration the unit it was rounded down by."
            )
        if sums.exposure <= 0:
            raise FitError("no time at risk was observed: every spell ends as it enters.")
        warnings = []
        if sums.at_entry:
            warnings.append(f"{sums.at_entry:,} events are at the time of entry, and count with no time at risk.")
        if self.time == "grouped" and not sums.brackets:
            warnings.append('time = "grouped" changes nothing: every event has `lower` equal to `upper`.')
        if outline.is_panel and self.time == "exact":
            warnings.append('time = "exact" puts each event at the end of its period, which biases rates and shapes.')
        if self.time is None:
            warnings += rounding_warnings(sums, outline, shaped=bool(self.law.names or self.breaks))
        lasts = sums.exposure / sums.exits / outline.step
        if outline.is_panel and (self.law.names or self.breaks) and lasts < _FEW_WAVES:
            warnings.append(
                f"Spells last about {lasts:.1f} waves. Their clock starts when they are first seen, and those between "
                'two waves are missed, which biases the shape. kind = "semi_markov" allows for both.'
            )
        return warnings


def _width(periods: Shards[pl.DataFrame]) -> float:
    """That of a curve's periods: the one that all have, or else a unit of time."""
    width = (pl.col("t_stop") - pl.col("t_start")).cast(pl.Float64).round(9)
    widths = levels_of(periods.view(lambda frame: frame.select(width=width)), "width")["width"]
    return float(widths[0]) if len(widths) == 1 else 1


def _maximise(regression: Regression, level: float, extras: Sequence[Sequence[float]]) -> Maximum:
    """With no finite shape the limit is no longer the law that was asked for, so the other terms mean nothing."""
    shapeless = (
        "The data may not determine the shape: events fall at one time or in one bracket, or the hazard drops faster "
        'than this law allows. Try distribution = "exponential" or "piecewise".'
    )
    try:
        maximum = best_of(
            regression.maximise,
            (regression.start(level, extra) for extra in extras),
            lambda found: found.log_likelihood,
        )
    except FitError as error:
        raise FitError(f"{error} {shapeless}" if regression.likelihood.extra else str(error)) from None
    if lost := [regression.names[j] for j in sorted(maximum.notes) if j >= len(regression.terms.names)]:
        raise FitError(f"no finite estimate of {listing(lost)}. {shapeless}")
    return maximum
