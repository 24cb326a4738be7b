"""Predictions for new rows from a stored Cox model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Flags, Floats, Ints, group_rows
from sojourn.models.core.estimates import Estimates, critical
from sojourn.models.core.paths import paths
from sojourn.models.core.terms import Terms
from sojourn.schemas.errors import StudyError
from sojourn.schemas.rounding import tolerance
from sojourn.schemas.study.section import code_text

# The formula's columns that the clock decides, with a row for each of the given event times.
Clock = Callable[[Floats], pl.DataFrame]
# Entries of a model matrix held at once.
_CELLS = 1 << 22


def covariates(terms: Terms, frame: pl.DataFrame, place: str) -> Floats:
    """The matrix of new rows, without the intercept that the baseline stands for."""
    return np.delete(terms.new_matrix(frame, place), terms.names.index("Intercept"), axis=1)


def predict(
    stored: Mapping[str, Any], frame: pl.DataFrame, start: pl.Expr | None = None, clock: Clock | None = None
) -> pl.DataFrame:
    """The hazard ratio against the baseline and, given `time`, survival. `start` places periods on the clock."""
    terms, estimates = Terms.from_json(stored["terms"]), Estimates.from_json(stored["estimates"])
    x = covariates(terms, frame, "the new rows")
    with np.errstate(all="ignore"):
        known = ~(estimates.diverges(x) | estimates.undetermined(x - np.array(stored["centre"])))
        eta, margin = np.where(known, x @ estimates.theta, np.nan), critical(estimates.df) * estimates.errors(x)
        columns = {"hazard_ratio": np.exp(eta), "hazard_ratio_low": np.exp(eta - margin)}
        columns |= {"hazard_ratio_high": np.exp(eta + margin), "linear_predictor": eta}
        if "time" in frame:
            if not frame["time"].dtype.is_numeric():
                raise StudyError("the new rows: `time` must be a number on the model's clock.")
            held = _HeldHazards(stored, terms, estimates, frame, x, clock)
            strata = [name for curve in stored["baselines"][:1] for name in curve["stratum"] if name in frame]
            cumulative = paths(frame, [*held.given, *strata], start).summed(held)[:, 0]
            columns |= {"cumulative_hazard": cumulative, "survival": np.exp(-cumulative)}
    return pl.DataFrame(columns)


@dataclass(frozen=True)
class _HeldHazards:
    """Cumulative hazards with a row's covariates held, while the clock runs."""

    stored: Mapping[str, Any]
    terms: Terms
    estimates: Estimates
    frame: pl.DataFrame
    x: Floats
    clock: Clock | None

    @property
    def given(self) -> list[str]:
        return [name for name in self.terms.variables if not (self.clock and name in self.clock(np.ones(1)))]

    def __call__(self, rows: Ints, time: Floats) -> Floats:
        result = np.full(len(rows), np.nan)
        for curve in self.stored["baselines"]:
            own = np.flatnonzero(_in_stratum(self.frame, curve["stratum"])[rows] & ~np.isnan(time))
            passed = np.searchsorted(curve["time"], time[own] + tolerance(time[own]), side="right")
            baseline = np.append(0, curve["cumulative_hazard"])
            if self.clock and len(own) and len(baseline) > 1:
                result[own] = self._on_clock(self.clock, curve, rows[own], passed)
            else:
                risk = self._risk(self.x[rows[own]], curve)
                result[own] = np.where(np.isinf(risk) & (passed == 0), 0, risk * baseline[passed])
        return result[:, None]

    def _risk(self, x: Floats, curve: Mapping[str, Any]) -> Floats:
        centred = x - np.array(curve.get("centre", self.stored["centre"]))
        unknown = self.estimates.diverges(x) | self.estimates.undetermined(centred)
        return np.where(unknown, np.nan, np.exp(centred @ self.estimates.theta))

    def _on_clock(self, clock: Clock, curve: Mapping[str, Any], rows: Ints, passed: Ints) -> Floats:
        steps, times = np.diff(curve["cumulative_hazard"], prepend=0), clock(np.array(curve["time"]))
        people = self.frame.select(*self.given, _row=pl.int_range(pl.len()))[rows]
        group, member = group_rows(people, self.given)
        result, size = np.empty(len(rows)), max(_CELLS // (len(steps) * len(self.terms.names)), 1)
        for first in range(0, len(member), size):
            crossed = people[member[first : first + size]].join(times, how="cross", maintain_order="left_right")
            risk = self._risk(covariates(self.terms, crossed, "the new rows"), curve).reshape(-1, len(steps))
            own = (group >= first) & (group < first + size)
            result[own] = np.pad(np.cumsum(risk * steps, axis=1), ((0, 0), (1, 0)))[group[own] - first, passed[own]]
        return result


def _in_stratum(frame: pl.DataFrame, stratum: Mapping[str, str]) -> Flags:
    rows = np.ones(frame.height, dtype=bool)
    for name, text in stratum.items():
        if name not in frame:
            raise StudyError(f"the new rows: no value for {name!r}, which picks the stratum.")
        levels = frame[name].unique().drop_nulls()
        wanted = levels.filter([code_text(level) == text for level in levels])
        rows &= frame[name].is_in(wanted.implode()).fill_null(False).to_numpy()
    return rows
