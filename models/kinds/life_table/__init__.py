"""`life_table`: risk sets, hazard and survival by period or exit time (Graham 2023), and cumulative incidence."""

from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np
import polars as pl
from pydantic import Field

from sojourn.models.core.arrays import floats, levels_of
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.times import tied
from sojourn.models.kinds.life_table.exact import ByUnit
from sojourn.models.kinds.life_table.plain import ByRiskSet
from sojourn.models.risk_sets.strata import Strata, WithStrata, entry_warnings
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from sojourn.schemas.tables.derived import PERIODS

Method = ByRiskSet | ByUnit


class LifeTable(WithStrata):
    horizon: float | None = Field(None, gt=0)
    """Where the restricted mean stops. Left out, it is the last time at which every stratum's survival is known."""
    clock: str = "duration"
    """`"duration"`, `"wave"`, or a varying covariate such as an age."""
    uneven: Literal["exact"] | None = None
    """A hazard for each unit of time, on steps of unlike width."""

    @property
    def keeps_left_censored(self) -> bool:  # type: ignore[override]
        # On another clock, a spell's start does not matter.
        return self.clock != "duration"

    def allows_landmark(self) -> bool:
        return self.clock == "duration"

    def marks(self) -> list[float]:
        return [self.horizon] if self.horizon else []

    def covariates(self) -> list[str]:
        return self.by if self.clock == "duration" else [*self.by, self.clock]

    def table(self, outline: Outline) -> str:
        return super().table(outline) if self.clock == "duration" else PERIODS

    def spell_columns(self, outline: Outline) -> list[str]:
        return ["entry", "duration", *["lower", "upper"] * (outline.bracketed or outline.is_panel)]

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        if self.table(outline) != "spells":
            return {}
        at_the_origin = (pl.col("duration") == 0) & (pl.col("event") == 1)
        return {"n_zero_length": (pl.col("duration") <= pl.col("entry")) & ~at_the_origin}

    def check(self, outline: Outline) -> None:
        super().check(outline)
        if self.clock in outline.fixed and self.clock != "duration":
            raise StudyError(
                f"clock: {self.clock!r} is fixed, and a clock must move. List it under [covariates] varying, as in "
                'age = "wave - born".'
            )

    def fit(self, sample: Sample) -> Result:
        strata, outline = Strata.of(sample.rows, self.by), sample.outline
        rows = self._on_clock(self.as_spells(sample, strata), sample)
        method: Method
        if self.uneven and (outline.is_panel or outline.bracketed):
            method = ByUnit(sample, strata, rows, incidence=self.to is not None)
        else:
            if outline.bracketed:
                _require_a_grid(sample)
            method = ByRiskSet(sample, strata, rows, incidence=self.to is not None)
        horizon = self.horizon or min(*method.known_to, method.last)
        result, tables = Result(warnings=list(self._warnings(sample, method))), []
        for number, own in enumerate(method.tables(horizon)):
            tables.append(own.rows(sample, strata.labels[number]))
            result.curves += own.curves(tables[-1], sample.df)
            known = 1.0 if horizon <= method.known_to[number] else np.nan
            statistics = own.medians(tables[-1]) | {
                "restricted_mean": known * own.restricted_mean,
                "restricted_mean_se": known * own.errors.mean,
            }
            result.statistics |= {strata.name(name, number): value for name, value in statistics.items()}
            entry, end = (floats(method.ends[number], name) for name in ("entry", "duration"))
            origin = 0 if self.clock == "duration" else np.inf
            result.warnings += entry_warnings(strata.place(number), entry, end, own.times[own.survival == 0], origin)
        result.statistics["restricted_mean_horizon"] = horizon
        if horizon > min(method.known_to):
            result.warnings.append(
                f"Survival is known only to {min(method.known_to):g}, short of the restricted mean's horizon."
            )
        result.tables["life_table"] = table = pl.concat(tables)
        if self.uneven and table["hazard"].is_nan().any():
            result.warnings.append(
                "Some units of time lie only within wider steps, and so have no hazard of their own."
            )
        if len(strata) > 1:
            _add_log_rank(result, sample, strata, method)
        return result

    def _on_clock(self, rows: Shards[pl.DataFrame], sample: Sample) -> Shards[pl.DataFrame]:
        if self.clock == "duration":
            return rows
        name, times = self.clock, ("entry", "duration", "lower", "upper")
        if not all(rows.map(lambda frame: frame[name].dtype.is_numeric() and frame[name].is_between(0, 1e15).all())):
            raise FitError(f"the clock {name!r} must be a number from 0 up in every period.")
        moved = pl.col(times).cast(pl.Float64) - pl.col("t_start") + pl.col(name)
        return tied(rows.keep(lambda frame: frame.with_columns(moved), spill=False), times, self.marks())

    def _warnings(self, sample: Sample, method: Method) -> Iterator[str]:
        if not sample.n_events:
            yield "No spell ends in the event, so survival stays at 1."
        if self.to and sample.rows.sum(lambda frame: int((frame["exit"] > frame["event"]).sum())):
            yield (
                "Other exits count as censored, so survival and the median are those of a world without them. The "
                "share that really leaves this way is the curve `incidence`."
            )
        if self.clock != "duration":
            moved, passed = sample.rows.sum(partial(_pace, self.clock))
            if abs(moved - passed) > 0.1 * passed:
                yield (
                    f"The clock {self.clock!r} moves by {moved / passed:.2g} in a unit of the waves, where the table "
                    "takes it to move by 1, so survival is wrong. Give it in the waves' own unit."
                )
        if isinstance(method, ByRiskSet):
            yield from method.warnings()


def _pace(clock: str, frame: pl.DataFrame) -> tuple[float, float]:
    """How far the clock and the spell's own time move from each period to the next of its spell."""
    steps = frame.select(pl.col({"_person", "spell", clock, "t_start"}).diff()).filter(_person=0, spell=0)
    return float(steps[clock].sum()), float(steps["t_start"].sum())


def _require_a_grid(sample: Sample) -> None:
    """Brackets make a life table only if no other spell enters or ends inside one."""
    found = levels_of(sample.rows, "entry", "lower", "upper")
    ends = np.unique(found.cast(pl.Float64).to_numpy())
    closed = found.drop_nulls("upper")
    lower, upper = floats(closed, "lower"), floats(closed, "upper")
    for wide in np.flatnonzero(np.searchsorted(ends, upper) > np.searchsorted(ends, lower, side="right"))[:1]:
        raise FitError(
            f"the bracket ({lower[wide]:g}, {upper[wide]:g}] holds the ends of others, so the order of the exits is "
            'unknown. Use kind = "turnbull".'
        )


def _add_log_rank(result: Result, sample: Sample, strata: Strata, method: Method) -> None:
    try:
        test = method.log_rank()
    except FitError as error:
        result.warnings.append(f"No log-rank test: {error}")
        return
    result.statistics |= {"log_rank_chi2": test.chi2, "log_rank_df": test.df, "log_rank_p_value": test.p_value}
    for name, counts in (("observed_events", test.observed), ("expected_events", test.expected)):
        result.statistics |= {strata.name(name, number): n * sample.mean_weight for number, n in enumerate(counts)}
