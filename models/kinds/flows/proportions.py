"""The weighted share of each outcome within domains, as a ratio of two totals (R's `svyby` with `svymean`)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, floats, levels_of, run_starts, tally
from sojourn.models.core.sample import Sample
from sojourn.models.core.variance import Scores, spread
from sojourn.models.occupancy.periods import in_order
from sojourn.models.risk_sets.intervals import wilson_interval
from sojourn.models.risk_sets.strata import Strata
from sojourn.schemas.errors import FitError

_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class _Classified:
    """A shard's rows. A cell is a domain's number times the number of states, plus the outcome's."""

    person: Ints
    cell: Ints
    weight: Floats
    # How many people each row stands for; None for 1.
    count: Floats | None


def proportions(sample: Sample, strata: Strata, within: str | None, outcome: str) -> pl.DataFrame:
    """A row for each state as the `outcome`, in each stratum and each state of `within` that has rows."""
    names = [name for name in (within, outcome) if name]
    states = in_order({state for column in levels_of(sample.rows, *names) for state in column})
    shape = (len(strata), *[len(states)] * len(names))
    if (size := int(np.prod(shape))) > _MOST_CELLS:
        raise FitError(
            f"{len(strata):,} strata and {len(states):,} states give {size:,} cells, past the limit of "
            f"{_MOST_CELLS:,}. Merge states, or shorten `by`."
        )
    rows = sample.rows.keep(partial(_cells, strata, states, names))

    def totals(multiplier: Floats | None = None) -> Floats:
        def of_shard(shard: _Classified) -> Floats:
            return tally(shard.cell, shard.weight * (1 if multiplier is None else multiplier[shard.person]), size)

        return rows.sum(of_shard).reshape(-1, len(states))

    def shares(weights: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(weights / weights.sum(axis=1, keepdims=True)).ravel()

    weights, counts = totals(), rows.sum(lambda shard: tally(shard.cell, shard.count, size))
    estimate, domain = shares(weights), np.repeat(weights.sum(axis=1), len(states))
    kept = np.flatnonzero(domain)
    variance = spread(
        sample,
        estimate,
        partial(rows.view, partial(_influence, np.nan_to_num(estimate), weights.sum(axis=1))),
        lambda multiplier: shares(totals(multiplier)),
        model=lambda: estimate * (1 - estimate) / domain,
        diagonal=True,
    )[kept]
    error = np.where(estimate[kept] % 1 == 0, 0, np.sqrt(variance.clip(0)))
    in_domain = counts.reshape(-1, len(states)).sum(axis=1)[kept // len(states)]
    low, high = wilson_interval(estimate[kept], error, in_domain, sample.df)
    stratum, *numbers = np.unravel_index(kept, shape)
    return pl.DataFrame(
        {
            "stratum": pl.Series(strata.labels)[stratum],
            **{name: pl.Series(states)[number] for name, number in zip(names, numbers, strict=True)},
            "n": counts[kept],
            "estimate": estimate[kept],
            "std_error": error,
            "conf_low": low,
            "conf_high": high,
        }
    )


def _cells(strata: Strata, states: list[str], names: list[str], frame: pl.DataFrame) -> _Classified:
    cell = strata.number(frame)["_stratum"].to_numpy().astype(np.int32)
    for name in names:
        cell = cell * len(states) + frame[name].cast(pl.Enum(states)).to_physical().to_numpy().astype(np.int32)
    return _Classified(
        frame["person_no"].to_numpy(), cell, floats(frame, "_w"), floats(frame, "_n") if "_n" in frame else None
    )


def _influence(estimate: Floats, totals: Floats, shard: _Classified) -> Scores:
    """w (1[outcome] - share) / (the domain's weight), summed by person. Most people miss most domains."""
    size, starts = len(estimate) // len(totals), run_starts(shard.person)
    domain, ends = shard.cell // size, np.append(starts, len(shard.person))
    values = shard.weight / totals[domain]
    in_cells = sparse.csr_array((values, shard.cell, ends), (len(starts), len(estimate)), copy=True)
    in_domains = sparse.csr_array((values, domain, ends), (len(starts), len(totals)))
    seen = np.flatnonzero(estimate)
    shares = sparse.csr_array((estimate[seen], (seen // size, seen)), (len(totals), len(estimate)))
    return Scores(shard.person[starts], in_cells - in_domains @ shares)
