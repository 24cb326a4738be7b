"""Predictions for new rows from a stored Cox model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Flags, floats
from sojourn.models.core.estimates import Estimates, critical
from sojourn.models.core.terms import Terms
from sojourn.models.partial_likelihood.event_times import TIED
from sojourn.schemas.errors import StudyError
from sojourn.schemas.study.section import code_text


def predict(stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
    """The hazard ratio against the baseline and, given `time`, survival with these covariates throughout."""
    terms, estimates = Terms.from_json(stored["terms"]), Estimates.from_json(stored["estimates"])
    x = np.delete(terms.new_matrix(frame, "the new rows"), terms.names.index("Intercept"), axis=1)
    centred = x - np.array(stored["centre"])
    with np.errstate(all="ignore"):
        known = ~(estimates.diverges(x) | estimates.undetermined(centred))
        eta, margin = np.where(known, x @ estimates.theta, np.nan), critical(estimates.df) * estimates.errors(x)
        columns = {"hazard_ratio": np.exp(eta), "hazard_ratio_low": np.exp(eta - margin)}
        columns |= {"hazard_ratio_high": np.exp(eta + margin), "linear_predictor": eta}
        if "time" in frame:
            if not frame["time"].dtype.is_numeric():
                raise StudyError("the new rows: `time` must be a number on the model's clock.")
            time, baseline = floats(frame, "time"), np.full(frame.height, np.nan)
            for curve in stored["baselines"]:
                rows = _in_stratum(frame, curve["stratum"]) & ~np.isnan(time)
                passed = np.searchsorted(curve["time"], time[rows] + TIED * np.abs(time[rows]), side="right")
                baseline[rows] = np.append(0, curve["cumulative_hazard"])[passed]
            cumulative = np.where(known, baseline * np.exp(centred @ estimates.theta), np.nan)
            columns |= {"cumulative_hazard": cumulative, "survival": np.exp(-cumulative)}
    return pl.DataFrame(columns)


def _in_stratum(frame: pl.DataFrame, stratum: Mapping[str, str]) -> Flags:
    rows = np.ones(frame.height, dtype=bool)
    for name, text in stratum.items():
        if name not in frame:
            raise StudyError(f"the new rows: no value for {name!r}, which picks the stratum.")
        levels = frame[name].unique().drop_nulls()
        wanted = levels.filter([code_text(level) == text for level in levels])
        rows &= frame[name].is_in(wanted.implode()).fill_null(False).to_numpy()
    return rows
