"""The score test of proportional hazards (Grambsch and Therneau 1994), as R's cox.zph with its default transform.

It asks whether x g(t) belongs in the model, where g is one minus the Kaplan-Meier curve just before t. Under a cluster,
design or replicate variance the score's variance is of that kind too.
"""

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats, tally
from sojourn.models.core.estimates import Estimates, chi2_p_value
from sojourn.models.core.newton import Maximum, independent
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Scores, spread
from sojourn.models.partial_likelihood.event_times import EventTimes
from sojourn.models.partial_likelihood.likelihood import Point


def elapsed_share(rows: Shards[pl.DataFrame], times: EventTimes) -> Floats:
    """g at each event time: unweighted and over all strata, less its mean over the events."""
    several = bool(times.stratum[-1])
    pooled = EventTimes.of(np.zeros(len(times), dtype=np.int8), times.time, times.ties) if several else times

    def changes(frame: pl.DataFrame) -> Floats:
        stratum = np.zeros(frame.height, dtype=int)
        first, after = (pooled.passed(stratum, floats(frame, name)) for name in ("_start", "_stop"))
        people = floats(frame, "_n") if "_n" in frame else None
        return tally(first, people, len(pooled) + 1) - tally(after, people, len(pooled) + 1)

    at_risk = np.maximum(np.cumsum(rows.sum(changes))[:-1], pooled.ties)
    share = 1 - np.append(1, np.cumprod(1 - pooled.ties / at_risk))
    share = share[np.searchsorted(pooled.time, times.time)] if several else share[:-1]
    return np.asarray(share - share @ times.ties / times.ties.sum())


def proportionality(
    sample: Sample, point: Point, maximum: Maximum, estimates: Estimates, share: Floats, mix: Floats
) -> dict[str, float | None]:
    """The test of each term that has an estimate, and of them all. The fitted columns are the terms' times `mix`."""
    _, score, cross = point.evaluate(share)
    whole = point.evaluate(share**2).information
    # The part of the score that estimating b takes up.
    taken = cross @ maximum.inverse()
    expected = whole - taken @ cross
    testable = np.flatnonzero(estimates.known & (np.diag(expected) > 1e-9 * np.diag(whole)) & share.any())
    testable = testable[independent(expected[np.ix_(testable, testable)])[0]]
    if not len(testable):
        return {}

    def influence() -> Shards[Scores]:
        plain, timed = point.scorer(), point.scorer(share)
        return point.batches.view(lambda batch: Scores(batch.persons, timed(batch) - plain(batch) @ taken.T))

    variance = spread(sample, score, influence, model=lambda: expected)
    statistics: dict[str, float | None] = {}
    own = np.linalg.inv(mix).T
    groups = {"": np.eye(len(mix))[testable]} | {f"[{estimates.names[j]}]": own[[j]] for j in testable}
    for label, terms in groups.items():
        kept, basis = independent(terms @ variance @ terms.T)
        # With fewer clusters than terms the variance is singular, and there is no test.
        chi2 = float(((terms @ score @ basis) ** 2).sum()) if kept.all() else np.nan
        statistics[f"proportionality_chi2{label}"] = chi2
        if not label:
            statistics["proportionality_df"] = len(terms)
        statistics[f"proportionality_p_value{label}"] = chi2_p_value(chi2, len(terms), sample.df)
    return statistics
