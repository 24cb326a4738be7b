"""`rates`: Tuma and Hannan's (1979) estimators of a constant rate, the biased ones beside the right one."""

from collections import Counter
from typing import ClassVar, Literal

import numpy as np
import polars as pl

from sojourn.models.core.estimates import NO_ERROR
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.times import ROUNDED, coarse
from sojourn.models.core.traits import BIASED
from sojourn.models.kinds.rates.estimators import ESTIMATORS, rate
from sojourn.models.kinds.rates.fitting import GROUPED, Exposures, RateTerms, estimate, piece
from sojourn.models.risk_sets.strata import Strata, WithStrata
from sojourn.schemas.errors import FitError
from sojourn.schemas.outline import Outline

_MOST_STRATA = 2_000
_BY_PERIOD = (GROUPED, "all_event", "first_event")
_BACKWARD = ("last_spell", "last_spell_far")


class Rates(WithStrata):
    time: Literal["grouped", "exact"] | None = None
    """Whether a whole duration d stands for (d - 1, d]. Left out, it is exact, and the model warns if the unit is
    coarse enough to matter."""

    # A constant rate has no memory, so a spell's unseen past does not matter.
    keeps_left_censored: ClassVar[bool] = True

    def spell_columns(self, outline: Outline) -> list[str]:
        return ["spell", "left_censored", "entry", "duration", "lower", "upper", *["censor_reason"] * outline.is_panel]

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        # A censored spell of no length still counts in C, and as a last spell.
        return {}

    def fit(self, sample: Sample) -> Result:
        strata = Strata.of(sample.rows, self.by, _MOST_STRATA)
        pieces = self.as_spells(sample, strata).keep(piece)
        seen = pieces.sum(_census)
        grouped = sample.outline.is_panel or sample.outline.bracketed or self.time == "grouped"
        if not seen["time_completed"] + seen["time_censored"]:
            raise FitError("no spell has any time at risk.")
        absent = {"drop_other_exits": not self.to, "drop_attriters": not seen["attriters"]}
        names = [GROUPED] * grouped + [name for name in ESTIMATORS if not absent.get(name)]
        unfit = dict.fromkeys(_BACKWARD, self._not_backward(sample, seen))
        if on_periods := self.table(sample.outline) != "spells":
            unfit = {
                name: "it compares whole spells, and these rows are periods" for name in names if name not in _BY_PERIOD
            }
        found = estimate(sample, pieces, [name for name in names if not unfit.get(name)], len(strata))
        result, tables = Result(), []
        if not (grouped or self.time or seen["fractional"]) and coarse(
            found["all_event"].estimate[0] / 2, sample.n_events
        ):
            result.warnings.append(ROUNDED)
        for name in names:
            if name not in found:
                tables.append(pl.DataFrame({"term": name, "note": unfit[name]}))
                continue
            factor = rate(found[name].estimate, found["all_event"].estimate)
            tables.append(_table(name, found[name], strata, factor[0], _remarks(name, grouped, sample, seen)))
            if name != GROUPED and ESTIMATORS[name].bias:
                result.statistics[f"{name}_factor"] = factor[0]
        result.coefficients = pl.concat(tables, how="diagonal_relaxed")
        result.tables["covariance"] = pl.concat(_covariance(name, terms, strata) for name, terms in found.items())
        seen["exposure"] = seen["time_completed"] + seen["time_censored"]
        totals = ("events", "exposure") if on_periods else ("events", "censored", "time_completed", "time_censored")
        result.statistics |= {name: seen[name] * sample.mean_weight for name in totals}
        if len(strata) > 1:
            right = found["all_event"]
            for name, values in (("events", right.count), ("exposure", right.exposure)):
                result.statistics |= {strata.name(name, j): n * sample.mean_weight for j, n in enumerate(values[1:])}
        return result

    def _not_backward(self, sample: Sample, seen: Counter[str]) -> str | None:
        """Why looking back from the end of observation cannot give the rate, if it cannot."""
        if self.to:
            return "looking back from the last spell does not tell exits apart"
        if "n_left_censored" in sample.left_out:
            return "it needs the left-censored spells, which are those of the people with no event"
        ended = not sample.outline.is_panel and self.where is None and seen["last"] < sample.n_persons
        if ended or not seen["last"] or (sample.n_events and not seen["last_after_event"]):
            return "it needs an event that repeats, and each person's time since the last one"
        return None


def _census(part: Exposures) -> Counter[str]:
    spells, ones = part.spells, part.people
    weighted = {
        "events": spells.event,
        "censored": ~spells.event,
        "time_completed": spells.time * spells.event,
        "time_censored": spells.time * ~spells.event,
    }
    plain = {
        "fractional": spells.time % 1 > 0,
        "attriters": spells.attriter,
        "last": spells.last,
        "last_after_event": spells.last & spells.after_event,
    }
    sums = {name: part.weight @ np.asarray(values, float) for name, values in weighted.items()}
    return Counter(sums | {name: (ones * flags).sum() for name, flags in plain.items()})


def _remarks(name: str, grouped: bool, sample: Sample, seen: Counter[str]) -> list[str]:
    """The cautions about one estimator."""
    if name == GROUPED:
        return []
    if bias := ESTIMATORS[name].bias:
        return [f"{BIASED}: {bias}"]
    remarks = []
    if name in _BACKWARD and len(sample.outline.states) > 1:
        remarks.append("with several states it assumes that their shares are steady")
    if name == "last_spell_far" and seen["last_after_event"] < 0.99 * seen["last"]:
        share = 1 - seen["last_after_event"] / seen["last"]
        remarks.append(f"{BIASED}: it assumes that every last spell was seen to begin, and {share:.0%} were not")
    if grouped and not sample.outline.is_panel:
        remarks.append(f"takes bracketed times as exact: use {GROUPED}")
    elif grouped and name in _BACKWARD:
        remarks.append(f"omits the last event's period, giving exp(rate) - 1 for waves 1 apart: use {GROUPED}")
    elif grouped:
        remarks.append(f"counts the whole last period, giving 1 - exp(-rate) for waves 1 apart: use {GROUPED}")
    return remarks


def _names(name: str, strata: Strata) -> list[str]:
    if len(strata) == 1:
        return [name]
    numbers = range(len(strata))
    return [name, *(strata.name(name, j) for j in numbers), *(strata.name(f"{name}_ratio", j) for j in numbers[1:])]


def _table(name: str, terms: RateTerms, strata: Strata, factor: float, remarks: list[str]) -> pl.DataFrame:
    """`factor` is the ratio to `all_event` for all rows together."""
    notes = []
    for j, (value, error) in enumerate(zip(terms.estimate, terms.error, strict=True)):
        own = list(remarks)
        if not j and name != GROUPED and ESTIMATORS[name].bias and np.isfinite(factor):
            own[0] += f", and is {factor:.3g} times all_event"
        if j > len(strata):
            own.append(f"against {strata.labels[0]}" + ("" if terms.estimate[1] > 0 else ", which has no rate above 0"))
        if np.isnan(value) and j <= len(strata):
            own.append("no time at risk among the spells that it uses")
        elif value == 0:
            own.append("no events: the upper bound is the exact Poisson one")
        elif value > 0 and np.isnan(error):
            own.append(NO_ERROR)
        notes.append("; ".join(own) or None)
    columns = {"estimate": terms.estimate, "std_error": terms.error, "conf_low": terms.low, "conf_high": terms.high}
    return pl.DataFrame({"term": _names(name, strata), **columns, "note": pl.Series(notes, dtype=pl.String)})


def _covariance(name: str, terms: RateTerms, strata: Strata) -> pl.DataFrame:
    """Only within one estimator: no model says how a biased one varies with the others."""
    names, known = np.array(_names(name, strata)), np.isfinite(terms.error)
    row = column = np.flatnonzero(known)
    value = terms.error[row] ** 2
    if terms.covariance is not None:
        matrix = np.full((len(names), len(names)), np.nan)
        matrix[0, 0], matrix[1:, 1:] = terms.error[0] ** 2, terms.covariance
        row, column = np.nonzero(np.outer(known, known) & np.isfinite(matrix))
        value = matrix[row, column]
    return pl.DataFrame(
        {"term": names[row], "other_term": names[column], "value": value},
        {"term": pl.String, "other_term": pl.String, "value": pl.Float64},
    )
