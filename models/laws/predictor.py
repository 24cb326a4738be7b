"""A fitted law applied to profiles and to new rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats, group_rows
from sojourn.models.core.estimates import Estimates, exponentiated
from sojourn.models.core.paths import paths
from sojourn.models.core.profiles import CLOCK, Profile, clock_of, log_scale_curve, profile_frame, survival_curve
from sojourn.models.core.result import Result
from sojourn.models.core.terms import Terms
from sojourn.models.laws.forecast import Forecast, judged
from sojourn.models.laws.law import Law
from sojourn.models.laws.rows import interval_of
from sojourn.schemas.errors import StudyError

_MOST_POINTS = 500
# Rows times segments in a batch of predictions.
_BATCH = 20_000


@dataclass(frozen=True)
class Predictor:
    law: Law
    terms: Terms
    estimates: Estimates
    breaks: Sequence[float]
    # The intervals that some fitted row passes through.
    intervals: Sequence[int]
    last_time: float
    # The width of the periods whose clock the formula reads, if it does.
    width: float | None = None

    @classmethod
    def from_json(cls, law: Law, breaks: Sequence[float], stored: Mapping[str, Any]) -> Self:
        terms, estimates = Terms.from_json(stored["terms"]), Estimates.from_json(stored["estimates"])
        return cls(law, terms, estimates, breaks, stored["intervals"], stored["last_time"], stored.get("width", 1))

    def describe(self, result: Result, name: str | None, values: Profile, *, whole: bool) -> None:
        """Adds a profile's curves, median and mean to `result`. Curves are at `whole` times, if those are few."""
        edges, segments = self.segments([len(path) for path in values.values() if isinstance(path, list)])
        steps = np.ceil(edges[1:]).clip(max=2**31).astype(int) - 1
        stretched: Profile = {
            key: [path[step] for step in steps] if isinstance(path, list) else path for key, path in values.items()
        }
        x = self._matrix(profile_frame(stretched, segments), f"profiles.{name}")
        forecast = Forecast(self.law, self.estimates, edges, x[None])
        end, label, df = min(self.last_time, edges[-1]), name or "all", self.estimates.df
        time = np.arange(1.0, end + 0.5) if whole and 1 <= end <= _MOST_POINTS else np.linspace(0, end, 101)[1:]
        result.curves += [
            log_scale_curve(label, "hazard", time, *forecast.log_hazard(time), df),
            survival_curve(label, time, *forecast.cumulative_hazard(time), df),
        ]
        suffix, of = (f"[{name}]", f" of {name}") if name else ("", "")
        for key, column in self._durations(forecast).items():
            result.statistics[key + suffix] = float(column[0])
        for key in ("median", "mean"):
            if (result.statistics[key + suffix] or 0) == np.inf:
                result.statistics[f"{key}_infinite{suffix}"] = 1
                cause = "its tail is too heavy" if self.law.names == ("log_shape",) else "some spells never end"
                result.warnings.append(f"The {key} duration{of} is infinite: under the fitted law {cause}.")
        if self.last_time < (result.statistics["median" + suffix] or 0) < np.inf:
            result.warnings.append(f"The median{of} lies past the longest time observed, and rests on the law alone.")

    def predict(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The median and mean with each row's covariates held fixed; with a column `time`, survival and hazard too."""
        given = [name for name in self.terms.variables if name in frame and name not in self.segments([])[1]]
        group, member = group_rows(frame, given)
        durations = pl.concat(pl.DataFrame(self._durations(part)) for _, part in self.forecasts(frame, member))[group]
        if "time" not in frame or "time" in given:
            return durations
        time, estimates = floats(frame, "time"), self.estimates
        if (time < 0).any():
            raise StudyError("the new rows: `time` must not be negative.")

        def held(of: Callable[[Forecast, Floats], Floats], rows: Ints, times: Floats) -> Floats:
            alike, one = group_rows(pl.DataFrame({"group": group[rows], "time": times}), ["group", "time"])
            return np.vstack([of(part, times[one[at]]) for at, part in self.forecasts(frame, rows[one])])[alike]

        start = pl.col("t_start") if "t_start" in frame else pl.col("period") - 1
        path = paths(frame, given, start)
        sums = path.summed(partial(held, Forecast.sloped_cumulative))
        hazard = held(lambda part, times: np.column_stack(part.log_hazard(times)), path.current, time)
        curves = {
            "survival": survival_curve("", time, *judged(estimates, sums[:, 0], sums[:, 1:], limit=True), estimates.df),
            "hazard": log_scale_curve("", "hazard", time, hazard[:, 0], hazard[:, 1], estimates.df),
        }
        parts = {"": "estimate", "_se": "std_error", "_low": "conf_low", "_high": "conf_high"}
        return durations.with_columns(
            curve[part].alias(name + suffix) for name, curve in curves.items() for suffix, part in parts.items()
        )

    def forecasts(
        self, frame: pl.DataFrame, rows: Ints, place: str = "the new rows"
    ) -> Iterator[tuple[slice, Forecast]]:
        """For these rows with their covariates held, a batch at a time; at least one."""
        edges, segments = self.segments([])
        given = [name for name in self.terms.variables if name in frame and name not in segments]
        people, size = frame.select(*given, _row=pl.int_range(pl.len())), max(_BATCH // segments.height, 1)
        for start in range(0, max(len(rows), 1), size):
            batch = people[rows[start : start + size]]
            x = self._matrix(batch.join(segments, how="cross", maintain_order="left_right"), place)
            x = x.reshape(batch.height, segments.height, len(self.terms.names))
            yield slice(start, start + size), Forecast(self.law, self.estimates, edges, x)

    def segments(self, lengths: list[int]) -> tuple[Floats, pl.DataFrame]:
        """The stretches of time over which x stands still: their edges, and a row of the clock for each."""
        width = self.width if set(CLOCK) & set(self.terms.variables) else None
        starts = width * np.arange(np.ceil(self.last_time / width - 1e-9)) if width else np.empty(0)
        end = min([*lengths, starts[-1] + width if width else np.inf])
        edges = np.unique([0, *range(min(lengths, default=0)), *starts, *self.breaks, end])
        edges = edges[edges <= end].astype(float)
        rows = pl.DataFrame({"_segment": np.arange(len(edges) - 1)})
        if width:
            rows = clock_of(pl.Series(starts[np.searchsorted(starts, edges[:-1], side="right") - 1] + 1), width)
        return edges, rows.with_columns(interval=interval_of(self.breaks, edges[1:])) if self.breaks else rows

    def _matrix(self, rows: pl.DataFrame, place: str) -> Floats:
        if self.breaks:
            rows = rows.with_columns(pl.when(pl.col("interval").is_in(list(self.intervals))).then("interval"))
        return self.terms.new_matrix(rows, place)

    def _durations(self, forecast: Forecast) -> dict[str, Floats]:
        df = self.estimates.df
        return exponentiated("median", *forecast.log_median(), df) | exponentiated("mean", *forecast.log_mean(), df)
