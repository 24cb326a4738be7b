"""`life_table`: risk sets, hazard and survival by period or exit time (Graham 2023), and cumulative incidence."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import polars as pl
from pydantic import Field

from sojourn.models.core.arrays import Floats, floats, levels_of
from sojourn.models.core.result import Result, curve
from sojourn.models.core.sample import Sample
from sojourn.models.kinds.life_table.counting import LifeTables, spans
from sojourn.models.kinds.life_table.errors import Errors, standard_errors
from sojourn.models.kinds.life_table.log_rank import log_rank
from sojourn.models.risk_sets.intervals import log_log_interval, wilson_interval
from sojourn.models.risk_sets.product_limit import ProductLimit, crossing
from sojourn.models.risk_sets.strata import Strata, WithStrata
from sojourn.schemas.errors import FitError
from sojourn.schemas.outline import Outline


class LifeTable(WithStrata):
    # Where the restricted mean stops. By default, as far as every stratum's survival is known.
    horizon: float | None = Field(None, gt=0)

    by_risk_sets: ClassVar[bool] = True

    def marks(self) -> list[float]:
        return [self.horizon] if self.horizon else []

    def columns(self, outline: Outline) -> list[str]:
        return ["entry", "duration", *(["lower", "upper"] if outline.bracketed else [])]

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        at_the_origin = (pl.col("duration") == 0) & (pl.col("event") == 1)
        return {"n_zero_length": (pl.col("duration") <= pl.col("entry")) & ~at_the_origin}

    def fit(self, sample: Sample) -> Result:
        if sample.outline.bracketed:
            _require_a_grid(sample)
        strata = Strata.of(sample.rows, self.by)
        sets = LifeTables.of(sample, strata)
        known_to = [float(fit.times[-1]) if fit.survival[-1] > 0 else np.inf for fit in sets.fits]
        horizon = self.horizon or min(*known_to, max(float(fit.times[-1]) for fit in sets.fits))
        result = Result(warnings=list(self._warnings(sample, sets)))
        tables = []
        for number, errors in enumerate(standard_errors(sample, sets, horizon, incidence=self.to is not None)):
            fit = sets.fits[number]
            tables.append(_table(sample, fit, errors, _effective_sizes(sample, sets, number), strata.labels[number]))
            result.curves += _curves(tables[-1], fit, errors, sample.df)
            known = 1.0 if horizon <= known_to[number] else np.nan
            statistics = _medians(tables[-1], sets.starts[number]) | {
                "restricted_mean": known * fit.restricted_mean(horizon),
                "restricted_mean_se": known * errors.mean,
            }
            result.statistics |= {strata.name(name, number): value for name, value in statistics.items()}
        result.statistics["restricted_mean_horizon"] = horizon
        if horizon > min(known_to):
            result.warnings.append(
                f"Survival is known only to {min(known_to):g}, short of the restricted mean's horizon."
            )
        result.tables["life_table"] = pl.concat(tables)
        if len(strata) > 1:
            _add_log_rank(result, sample, sets)
        return result

    def _warnings(self, sample: Sample, sets: LifeTables) -> Iterator[str]:
        if not sample.n_events:
            yield "No spell ends in the event, so survival stays at 1."
        if any(fit.counts.other_exits.any() for fit in sets.fits):
            yield (
                "Other exits count as censored, so survival and the median are those of a world without them. The "
                "share that really leaves this way is the curve `incidence`."
            )
        if sample.outline.is_panel and len(set(np.diff(sample.outline.calendar))) > 1:
            yield (
                "The waves are uneven, and each exit is dated at the first wave after it, which makes spells look "
                'longer. kind = "turnbull" uses the brackets.'
            )
        if any(fit.times[0] == 0 for fit in sets.fits):
            yield "Some spells end at time 0. Their risk set is the spells that enter at 0, less those censored there."
        for number, (fit, part) in enumerate(zip(sets.fits, sets.strata.split(sets.cells), strict=True)):
            place, order = sets.strata.place(number), np.argsort(floats(part, "entry"), kind="stable")
            entry, reach = floats(part, "entry")[order], np.maximum.accumulate(floats(part, "duration")[order])
            if entry[0] > 0:
                yield f"Nobody{place} is at risk before {entry[0]:g}: the estimates are for those who last that long."
            for gap in np.flatnonzero(entry[1:] > reach[:-1])[:1]:
                yield (
                    f"Nobody{place} is at risk from {reach[gap]:g} to {entry[gap + 1]:g}. Later survival takes the "
                    "hazard there to be 0."
                )
            for end in fit.times[:-1][fit.survival[:-1] == 0][:1]:
                yield (
                    f"Survival{place} falls to 0 at {end:g}, before later spells enter, because the risk set is "
                    "small. The later hazards hold, but not survival, the median or the mean."
                )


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


def _effective_sizes(sample: Sample, sets: LifeTables, number: int) -> Floats:
    """Kish's size of each risk set, for the interval of a hazard of 0 or 1."""
    fit = sets.fits[number]
    if not sample.weighted:
        return fit.at_risk

    def squared(frame: pl.DataFrame) -> Floats:
        part = frame.filter(pl.col("_stratum") == number).with_columns(pl.col("_w") ** 2)
        return ProductLimit.of(fit.times, spans(part, fit.times)).at_risk

    return fit.at_risk**2 / sets.rows.sum(squared)


def _table(sample: Sample, fit: ProductLimit, errors: Errors, sizes: Floats, label: str) -> pl.DataFrame:
    hazard_low, hazard_high = wilson_interval(fit.hazard, errors.hazard, sizes, sample.df)
    survival_low, survival_high = log_log_interval(fit.survival, errors.survival, sample.df)
    counts = {
        "at_risk": fit.at_risk,
        "events": fit.counts.events,
        "censored": fit.counts.censored + fit.counts.other_exits,
    }
    return pl.DataFrame(
        {
            "period": fit.times,
            **{name: count * sample.mean_weight for name, count in counts.items()},
            "hazard": fit.hazard,
            "hazard_se": errors.hazard,
            "hazard_low": hazard_low,
            "hazard_high": hazard_high,
            "survival": fit.survival,
            "survival_se": errors.survival,
            "survival_low": survival_low,
            "survival_high": survival_high,
        }
    ).with_columns(stratum=pl.lit(label))


def _curves(table: pl.DataFrame, fit: ProductLimit, errors: Errors, df: float | None) -> Iterator[pl.DataFrame]:
    label = table["stratum"][0]
    for name in ("hazard", "survival"):
        yield curve(label, name, fit.times, *(floats(table, name + part) for part in ("", "_low", "_high", "_se")))
    if errors.incidence is not None:
        incidence = fit.incidence.clip(0, 1)
        high, low = log_log_interval(1 - incidence, errors.incidence, df)
        yield curve(label, "incidence", fit.times, incidence, 1 - low, 1 - high, errors.incidence)


def _medians(table: pl.DataFrame, starts: Floats) -> dict[str, float]:
    """The interval is where the bands cross one half (Brookmeyer and Crowley 1982)."""
    times, survival = floats(table, "period"), floats(table, "survival")
    return {
        "median": crossing(starts, times, survival),
        "median_low": crossing(starts, times, np.where(survival > 0, floats(table, "survival_low"), 0.0)),
        "median_high": crossing(starts, times, floats(table, "survival_high")),
        "median_step": crossing(times, times, survival),
    }


def _add_log_rank(result: Result, sample: Sample, sets: LifeTables) -> None:
    try:
        test = log_rank(sample, sets)
    except FitError as error:
        result.warnings.append(f"No log-rank test: {error}")
        return
    result.statistics |= {"log_rank_chi2": test.chi2, "log_rank_df": test.df, "log_rank_p_value": test.p_value}
    for name, counts in (("observed_events", test.observed), ("expected_events", test.expected)):
        result.statistics |= {sets.strata.name(name, number): n * sample.mean_weight for number, n in enumerate(counts)}
