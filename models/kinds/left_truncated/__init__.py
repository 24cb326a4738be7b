"""Spells already under way at the first interview, whose elapsed time is integrated out (Lu and Weidman, 3.2)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import polars as pl
from pydantic import model_validator

from sojourn.models.core.compare import FRAILTY
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.formula import parse
from sojourn.models.core.profiles import check_profile
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec, WithExit, WithFormula
from sojourn.models.kinds.left_truncated.estimator import estimate
from sojourn.models.kinds.left_truncated.fitting import Model, Truncated
from sojourn.models.kinds.left_truncated.frailty import Frailty
from sojourn.models.kinds.left_truncated.independent import Independent
from sojourn.models.kinds.left_truncated.residual import Elapsed
from sojourn.models.kinds.left_truncated.spells import SpellLikelihood
from sojourn.models.kinds.left_truncated.standard import LAWS
from sojourn.models.laws.predictor import Predictor
from sojourn.models.laws.rows import Totals, last_time, rounding_warnings, totals, with_times
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline

_LEFT = pl.col("left_censored") == 1
_SAME_PERSON = pl.col("person_no") == pl.col("person_no").shift()


class _Counts(NamedTuple):
    left_censored: int
    # First spells that were under way, whether or not their elapsed time is known.
    under_way: int
    # Events at time 0 of left-censored spells.
    at_first_sight: int
    # Spells that begin as the person's last fitted one ends.
    back_to_back: int


class LeftTruncated(WithFormula, WithExit):
    distribution: Literal[
        "weibull", "loglogistic", "exp_power", "gompertz_makeham", "compound_exponential", "polynomial"
    ] = "weibull"
    """The baseline, on the log-time scale: a positive coefficient lengthens spells."""
    elapsed: Elapsed = "stationary"
    """The law of the unknown elapsed time."""
    time: Literal["grouped", "exact"] | None = None
    """Whether an exit is known only to lie in (`lower`, `upper`]. Left out, it is grouped for panels and brackets."""
    spell_count: Literal["poisson"] | None = None
    """Adds a model of the number of spells. In a panel of fixed length it can bias the other terms."""
    frailty: Literal["normal"] | None = None
    """A random intercept that a person's spells share."""
    length_biased: bool | None = None
    """With `frailty`: whether being in the state selects people with long spells."""
    em: bool = True
    """Whether EM confirms the direct maximum."""

    keeps_left_censored: ClassVar[bool] = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.length_biased is not None and not self.frailty:
            raise ValueError('`length_biased` describes a frailty: add frailty = "normal", or remove it')
        variables = parse(self.formula).variables
        for name, values in self.profiles.items():
            check_profile(name, values, variables, paths=False)
        return self

    def reads_exit(self) -> bool:
        return True

    def columns(self, outline: Outline) -> list[str]:
        times = ["lower", "upper"] if self._grouped(outline) else ["duration"]
        return ["person_id", "spell", "left_censored", "after_gap", "entry", *times]

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        first = (pl.col("spell") == pl.col("spell").min().over("person_no")) & (pl.col("after_gap") == 0)
        frame = frame.with_columns(_opens=first)
        if not self.spell_count:
            return frame
        counts = ~pl.col("_absorbing") if "_absorbing" in frame else pl.col("spell").is_not_null()
        return frame.with_columns(_spells=counts.sum().over("person_no"))

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        end = pl.col("lower" if self._grouped(outline) else "duration")
        return {
            # Part of its past was seen, so neither law of elapsed time holds for it.
            "n_after_gap": _LEFT & ~pl.col("_opens"),
            "n_zero_length": (end <= pl.col("entry")) & (pl.col("event") == 0),
        }

    def check(self, outline: Outline) -> None:
        if outline.bracketed and self.time == "exact":
            raise StudyError('time = "exact" needs durations, but the study gives `lower` and `upper`. Remove `time`.')

    def restrictions(self, smaller: Spec) -> list[str] | None:
        if not isinstance(smaller, LeftTruncated) or not self.same_apart_from(
            smaller, "frailty", "length_biased", "em"
        ):
            return None
        if self.frailty and not smaller.frailty:
            return [FRAILTY]
        return [] if (self.frailty, self.length_biased) == (smaller.frailty, smaller.length_biased) else None

    def fit(self, sample: Sample) -> Result:
        sample.require_events()
        rows = sample.rows.keep(partial(_prepared, self._grouped(sample.outline)), spill=False)
        sums, counts, last = rows.sum(totals), rows.sum(_count), max(rows.map(last_time))
        warnings = self._screen(sample, sums, counts)
        model: Model = Independent(spells := SpellLikelihood(self.distribution, self.elapsed, bool(self.spell_count)))
        if self.frailty:
            model = Frailty(spells, not counts.back_to_back if self.length_biased is None else self.length_biased)
            if counts.under_way and self.length_biased is None:
                warnings.append(_assumed(model.length_biased))
        regression = Truncated(sample, self.formula, model, rows)
        # The exponential-power hazard overflows far past its scale, so that starts beyond every time.
        level = np.log(last if self.distribution == "exp_power" else sums.exposure / sums.events)
        result = estimate(regression, float(level), any_unknown=bool(counts.left_censored), em=self.em)
        result.warnings += warnings
        result.statistics["n_elapsed_unknown"] = counts.left_censored
        assert result.estimates is not None and result.predictor is not None
        of_spells = _first(result.estimates, regression.n_own)
        result.predictor |= {"estimates": of_spells.to_json(), "intervals": [1], "last_time": last, "width": None}
        predictor = Predictor(spells.baseline, regression.terms, of_spells, [], [1], last)
        if not self.profiles and not regression.terms.variables:
            predictor.describe(result, None, {}, whole=not sums.fractional)
        for name, values in self.profiles.items():
            predictor.describe(result, name, values, whole=not sums.fractional)
        if self.frailty and (self.profiles or not regression.terms.variables):
            result.warnings.append("Curves, medians and means are those of a person whose frailty is 0.")
        if self.distribution == "loglogistic" and of_spells.theta[-1] <= 0:
            result.statistics["mean_infinite"] = 1
            if regression.terms.variables and not self.profiles:
                result.warnings.append("The mean duration is infinite: the log-logistic shape is 1 or less.")
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """For a spell seen from its start."""
        return Predictor.from_json(LAWS[self.distribution], [], stored).predict(frame)

    def _grouped(self, outline: Outline) -> bool:
        return self.time == "grouped" if self.time else outline.is_panel or outline.bracketed

    def _screen(self, sample: Sample, sums: Totals, counts: _Counts) -> list[str]:
        """Fails on rows that the likelihood does not describe, and warns of those that mislead it."""
        if at_zero := sums.at_zero - counts.at_first_sight * (self.elapsed == "stationary"):
            raise FitError(
                f"{at_zero:,} events are at time 0, where the density is 0 or infinite for some shapes. Give them a "
                "bracket with `lower` and `upper`, or add to every duration the unit it was rounded down by."
            )
        if sums.exposure <= 0:
            raise FitError("no time at risk was observed: every spell ends as it enters.")
        if counts.left_censored and sums.exits > sample.n_events:
            raise FitError(
                f"{sums.exits - sample.n_events:,} spells end in other exits, which also decide how long a "
                'left-censored spell had lasted. Remove `to`, or set left_censored = "drop".'
            )
        if self.spell_count and not counts.under_way:
            raise FitError("`spell_count` relates to the elapsed time, and no first spell was under way. Remove it.")
        warnings, outline = [], sample.outline
        if not counts.left_censored:
            warnings.append("No fitted spell is left-censored, so no elapsed time is integrated out.")
        if self.spell_count:
            warnings.append(
                "In a fixed window the durations already fix the number of spells, which `spell_count` counts again."
            )
        if outline.is_panel and self.time == "exact":
            warnings.append('time = "exact" puts each event at the end of its period, which biases scale and shape.')
        if self._grouped(outline) and sums.exits > sample.n_events:
            warnings.append(
                "Other exits censor at the middle of their brackets, which biases the effects where such exits are "
                'common. kind = "parametric" allows for that.'
            )
        if self.time is None:
            warnings += rounding_warnings(sums, outline, shaped=True)
        return warnings


def _prepared(grouped: bool, frame: pl.DataFrame) -> pl.DataFrame:
    under_way = pl.col("_opens") & (_LEFT | (pl.col("entry") > 0))
    frame = with_times(frame, grouped=grouped).with_columns(
        _left=_LEFT.fill_null(False).cast(pl.Int8),
        _first=(~_SAME_PERSON).fill_null(True).cast(pl.Int8),
        _under_way=under_way.fill_null(False).cast(pl.Int8),
    )
    return frame.with_columns(_later=pl.when(under_way).then(pl.col("_spells") - 1)) if "_spells" in frame else frame


def _count(frame: pl.DataFrame) -> _Counts:
    flags = (
        _LEFT,
        pl.col("_under_way") == 1,
        _LEFT & (pl.col("_upper") == 0),
        _SAME_PERSON & (pl.col("spell").diff() == 1),
    )
    return _Counts(*frame.select(flag.sum().alias(str(n)) for n, flag in enumerate(flags)).row(0))


def _assumed(length_biased: bool) -> str:
    if length_biased:
        return (
            "People with long spells are taken to be likelier to be in the state when first seen, since no two fitted "
            "spells are back to back. If everyone is always in one, set length_biased = false."
        )
    return (
        "Being in a spell when first seen is taken to say nothing of a person's frailty, since fitted spells are back "
        "to back. If being in the state selects people, set length_biased = true."
    )


def _first(estimates: Estimates, size: int) -> Estimates:
    """The estimates of the first `size` terms alone."""
    assert estimates.unbounded is not None and estimates.null is not None
    return replace(
        estimates,
        names=estimates.names[:size],
        theta=estimates.theta[:size],
        covariance=estimates.covariance[:size, :size],
        missing={j: note for j, note in estimates.missing.items() if j < size},
        unbounded=estimates.unbounded[:size],
        null=estimates.null[:size],
        root=None if estimates.root is None else estimates.root[:size],
    )
