"""The log-rank test that strata share one hazard (Mantel 1966).

Under weights, clusters or a design it is the score test of a Cox model with Breslow's ties and a sandwich variance
(Lin and Wei 1989).
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Flags, Floats, Ints, floats, tally
from sojourn.models.core.estimates import chi2_p_value
from sojourn.models.core.newton import independent
from sojourn.models.core.sample import Sample
from sojourn.models.core.variance import Scores, chosen, linearised, replicated
from sojourn.models.kinds.life_table.counting import LifeTables, spans
from sojourn.models.risk_sets.product_limit import ProductLimit, RiskCounts, Spans, quotient
from sojourn.schemas.errors import FitError

# The test holds each stratum's share of each risk set.
_MOST_SHARES = 30_000_000


class LogRank(NamedTuple):
    chi2: float
    df: int
    p_value: float
    observed: Floats
    expected: Floats


def log_rank(sample: Sample, sets: LifeTables) -> LogRank:
    """Raises FitError, with the reason, if there is no test."""
    times, size = np.unique(floats(sets.cells, "duration")), len(sets.strata)
    if len(times) * size > _MOST_SHARES:
        raise FitError(f"{size:,} strata by {len(times):,} exit times are too many. Round the times.")
    pooled = ProductLimit.of(times, spans(sets.cells, times))
    parts = sets.strata.split(sets.cells)
    shares = np.array([quotient(ProductLimit.of(times, spans(part, times)).at_risk, pooled.at_risk) for part in parts])
    observed, expected = np.array([fit.counts.events.sum() for fit in sets.fits]), shares @ pooled.counts.events
    # Weights can bring a risk set below 1.
    spread = (
        pooled.counts.events * pooled.without_event / np.maximum(pooled.at_risk - 1, pooled.without_event.clip(1e-300))
    )
    hypergeometric = -(shares * spread) @ shares.T
    np.fill_diagonal(hypergeometric, 0)
    np.fill_diagonal(hypergeometric, -hypergeometric.sum(axis=1))
    free = independent(hypergeometric)[0]
    variance = chosen(
        sample,
        model=lambda: hypergeometric,
        linear=lambda: linearised(sample, sets.rows.view(lambda frame: _residuals(frame, pooled, shares))),
        replicate=lambda: _replicated(sample, sets, times, observed - expected),
    )
    return score_test(sample, observed, expected, variance, free)


def score_test(sample: Sample, observed: Floats, expected: Floats, variance: Floats, free: Flags) -> LogRank:
    """Of the strata that are `free`, against the rest."""
    if not free.any():
        raise FitError("no event tells two strata apart.")
    kept, basis = independent(variance[np.ix_(free, free)])
    if not kept.all():
        raise FitError("there are too few clusters or replicates for so many strata.")
    chi2, df = float((((observed - expected)[free] @ basis) ** 2).sum()), int(free.sum())
    return LogRank(chi2, df, chi2_p_value(chi2, df, sample.df), observed, expected)


def _residuals(frame: pl.DataFrame, pooled: ProductLimit, shares: Floats) -> Scores:
    own = spans(frame, pooled.times)
    values = -np.array([pooled.influence(own, share) for share in shares]).T
    values[np.arange(frame.height), frame["_stratum"].to_numpy()] += pooled.influence(own, np.ones(len(pooled.times)))
    return Scores(frame["person_no"].to_numpy(), values)


def _replicated(sample: Sample, sets: LifeTables, times: Floats, score: Floats) -> Floats:
    def lay(frame: pl.DataFrame) -> tuple[Ints, Ints, Spans]:
        return frame["person_no"].to_numpy(), frame["_stratum"].to_numpy(), spans(frame, times)

    pieces, ones = sets.rows.keep(lay), np.ones(len(times))

    def refit(multiplier: Floats) -> Floats:
        weighted = pieces.view(lambda piece: (piece[1], piece[2].weighted(piece[2].weight * multiplier[piece[0]])))
        pooled = ProductLimit(times, weighted.sum(lambda piece: RiskCounts.of(piece[1], len(times))))
        return weighted.sum(lambda piece: tally(piece[0], pooled.influence(piece[1], ones), len(score)))

    return replicated(sample, score, refit)
