"""The life table of risk sets: each exit counts at the time by which it is known to have come."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats, levels_of
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.times import overlap
from sojourn.models.kinds.life_table.counting import LifeTables, spans
from sojourn.models.kinds.life_table.errors import standard_errors
from sojourn.models.kinds.life_table.log_rank import LogRank, log_rank
from sojourn.models.kinds.life_table.tabulating import StratumTable, censored_at, leavers
from sojourn.models.risk_sets.product_limit import ProductLimit
from sojourn.models.risk_sets.strata import Strata


class ByRiskSet:
    def __init__(self, sample: Sample, strata: Strata, rows: Shards[pl.DataFrame], *, incidence: bool) -> None:
        self.sample, self.rows, self.incidence = sample, rows, incidence
        self.sets = sets = LifeTables.of(sample, strata, rows)
        self.ends = strata.split(sets.cells)
        self.known_to = [float(fit.times[-1]) if fit.survival[-1] > 0 else np.inf for fit in sets.fits]
        self.last = max(float(fit.times[-1]) for fit in sets.fits)

    def tables(self, horizon: float) -> Iterator[StratumTable]:
        sets, errors = self.sets, standard_errors(self.sample, self.sets, horizon, incidence=self.incidence)
        leaving = sets.strata.split(leavers(self.rows))
        for number, fit in enumerate(sets.fits):
            yield StratumTable(
                sets.starts[number],
                fit.times,
                fit.at_risk,
                fit.counts.events,
                censored_at(fit.times, leaving[number]),
                self._effective_sizes(number),
                fit.hazard,
                fit.survival,
                fit.incidence if self.incidence else None,
                fit.restricted_mean(horizon),
                errors[number],
            )

    def log_rank(self) -> LogRank:
        return log_rank(self.sample, self.sets)

    def warnings(self) -> Iterator[str]:
        if self.sample.outline.is_panel and (
            len(set(np.diff(self.sample.outline.calendar))) > 1 or self._unlike_steps()
        ):
            yield (
                "Steps are uneven, or overlap on this clock, and each exit is dated at the first wave "
                'after it, which makes spells look longer. uneven = "exact" gives the hazard of each unit of time.'
            )
        if any(fit.times[0] == 0 for fit in self.sets.fits):
            yield "Some spells end at time 0. Their risk set is the spells that enter at 0, less those censored there."

    def _unlike_steps(self) -> bool:
        steps = levels_of(self.rows.view(lambda frame: frame.drop_nulls("upper")), "lower", "upper")
        widths = (floats(steps, "upper") - floats(steps, "lower")).round(6)
        return len(np.unique(widths)) > 1 or overlap(steps, np.unique(floats(self.sets.cells, "duration")))

    def _effective_sizes(self, number: int) -> Floats:
        """Kish's."""
        fit = self.sets.fits[number]
        if not self.sample.weighted:
            return fit.at_risk

        def squared(frame: pl.DataFrame) -> Floats:
            square = pl.col("_w") ** 2 / (pl.col("_n") if "_n" in frame else 1)
            part = frame.filter(pl.col("_stratum") == number).with_columns(square)
            return ProductLimit.of(fit.times, spans(part, fit.times)).at_risk

        return fit.at_risk**2 / self.rows.sum(squared)
