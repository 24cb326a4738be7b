"""One stratum's estimates as rows of the result tables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats, tally
from sojourn.models.core.result import curve
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.kinds.life_table.errors import Errors
from sojourn.models.risk_sets.intervals import log_log_interval, wilson_interval
from sojourn.models.risk_sets.product_limit import crossing
from sojourn.models.risk_sets.strata import cells


@dataclass(frozen=True)
class StratumTable:
    """By row of the table. NaN for what the data leaves open."""

    # Survival is taken to fall in a straight line from a row's start to its time.
    starts: Floats
    times: Floats
    at_risk: Floats
    events: Floats
    censored: Floats
    # The effective size of each risk set, for the interval of a hazard of 0 or 1.
    sizes: Floats
    hazard: Floats
    survival: Floats
    incidence: Floats | None
    restricted_mean: float
    errors: Errors

    def rows(self, sample: Sample, label: str) -> pl.DataFrame:
        hazard_low, hazard_high = wilson_interval(self.hazard, self.errors.hazard, self.sizes, sample.df)
        survival_low, survival_high = log_log_interval(self.survival, self.errors.survival, sample.df)
        return pl.DataFrame(
            {
                "period": self.times,
                **{name: getattr(self, name) * sample.mean_weight for name in ("at_risk", "events", "censored")},
                "hazard": self.hazard,
                "hazard_se": self.errors.hazard,
                "hazard_low": hazard_low,
                "hazard_high": hazard_high,
                "survival": self.survival,
                "survival_se": self.errors.survival,
                "survival_low": survival_low,
                "survival_high": survival_high,
            }
        ).with_columns(stratum=pl.lit(label))

    def curves(self, table: pl.DataFrame, df: float | None) -> Iterator[pl.DataFrame]:
        label = table["stratum"][0]
        for name in ("hazard", "survival"):
            yield curve(label, name, self.times, *(floats(table, name + part) for part in ("", "_low", "_high", "_se")))
        if self.incidence is not None and self.errors.incidence is not None:
            incidence = self.incidence.clip(0, 1)
            high, low = log_log_interval(1 - incidence, self.errors.incidence, df)
            yield curve(label, "incidence", self.times, incidence, 1 - low, 1 - high, self.errors.incidence)

    def medians(self, table: pl.DataFrame) -> dict[str, float]:
        """The interval is where the bands cross one half (Brookmeyer and Crowley 1982)."""
        known = np.flatnonzero(~np.isnan(self.survival))
        starts, times, survival = self.starts[np.append(0, known + 1)[:-1]], self.times[known], self.survival[known]
        low, high = (floats(table, f"survival_{end}")[known] for end in ("low", "high"))
        # As in R, a curve of exact times that rests at one half has its median midway along.
        flat = (starts == times).all() and survival.min(initial=1) < 0.5 - 1e-9
        return {
            "median": (crossing(starts, times, survival) + crossing(starts, times, survival, 0.5 - 1e-9 * flat)) / 2,
            "median_low": crossing(starts, times, np.where(survival > 0, low, 0.0)),
            "median_high": crossing(starts, times, high),
            "median_step": crossing(times, times, survival),
        }


def leavers(rows: Shards[pl.DataFrame]) -> pl.DataFrame:
    """By `_stratum` and `duration`, the weight that leaves the risk set without the event."""

    def leaving(frame: pl.DataFrame) -> pl.DataFrame:
        if "t_stop" in frame and "spell" in frame:
            same = (pl.col(name).shift(-1) == pl.col(name) for name in ("_person", "spell", "_stratum"))
            frame = frame.filter(
                ~pl.all_horizontal(*same, pl.col("entry").shift(-1) == pl.col("duration")).fill_null(False)
            )
        return frame.filter(event=0)

    return cells(rows.view(leaving), ["_stratum", "duration"])


def censored_at(times: Floats, leaving: pl.DataFrame) -> Floats:
    return tally(np.searchsorted(times, floats(leaving, "duration")), floats(leaving, "_w"), len(times))
