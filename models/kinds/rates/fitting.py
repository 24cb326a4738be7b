"""Each constant-rate estimator on a model's rows: by stratum, with ratios, and under every kind of variance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, floats, people_in, tally
from sojourn.models.core.competing import survived
from sojourn.models.core.estimates import critical
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Scores, chosen, linearised, replicated
from sojourn.models.kinds.rates.estimators import (
    ESTIMATORS,
    Histories,
    grouped_rate,
    grouped_slope,
    poisson_interval,
    rate,
    ratio_interval,
)

GROUPED = "all_event_grouped"
# Past this many strata, only each term's own variance is worked out.
_MOST_JOINT = 250


@dataclass(frozen=True)
class Exposures:
    person: Ints
    stratum: Ints
    weight: Floats
    # How many each row stands for.
    people: Floats
    spells: Histories
    # For the grouped likelihood: the time known to hold no event, and the width of an event's bracket.
    survived: Floats
    width: Floats
    # That of another exit's, part of which `censored_within` adds to `survived`.
    other_width: Floats


def piece(frame: pl.DataFrame) -> Exposures:
    """From spells with `_stratum`. Without `censor_reason`, a person's last spell is open if it is censored."""
    person, event, other = pl.col("_person"), pl.col("event") == 1, pl.col("exit") > pl.col("event")
    reason = pl.col("censor_reason") if "censor_reason" in frame else pl.lit("panel_end")
    left_censored = pl.col("left_censored") if "left_censored" in frame else pl.lit(0)
    flags = frame.select(
        event=event,
        first=pl.col("spell") == pl.col("spell").min().over(person)
        if "t_stop" in frame
        else person.is_first_distinct(),
        last=person.is_last_distinct() & (pl.col("exit") == 0) & reason.ne_missing("gap"),
        after_event=(pl.col("spell") > 1) & (left_censored == 0) & (pl.col("entry") == 0),
        other_exit=other,
        attriter=reason.eq_missing("attrition") & (pl.col("exit") == 0),
    )
    entry, lower = floats(frame, "entry"), floats(frame, "lower")
    spells = Histories(floats(frame, "duration") - entry, **{flag.name: flag.to_numpy() for flag in flags})
    lower = np.maximum(lower, entry)
    width = np.nan_to_num(floats(frame, "upper") - lower)
    keys = (frame[name].to_numpy() for name in ("person_no", "_stratum"))
    return Exposures(
        next(keys),
        next(keys).astype(np.intp),
        floats(frame, "_w"),
        people_in(frame),
        spells,
        lower - entry,
        width * spells.event,
        width * spells.other_exit,
    )


def censored_within(pieces: Shards[Exposures], size: int) -> Shards[Exposures]:
    """With the part of its bracket that another exit survives, at its stratum's rate of any exit."""

    def any_exit(part: Exposures) -> Exposures:
        spells = replace(part.spells, event=part.spells.event | part.spells.other_exit)
        return replace(part, spells=spells, width=part.width + part.other_width)

    if not any(pieces.map(lambda part: part.other_width.any())):
        return pieces
    equation = _RateEquation(GROUPED, size, _widths(exits := pieces.view(any_exit)))
    sums = exits.sum(equation.sums)[-size:]
    rates = np.nan_to_num(equation.solve(sums)[0], nan=1e9)
    share = rate(
        pieces.sum(lambda part: tally(part.stratum, part.weight * part.spells.event, size)), sums[:, :-1].sum(1)
    )

    def moved(part: Exposures) -> Exposures:
        within = survived(rates[part.stratum] * part.other_width, share[part.stratum])
        return replace(part, survived=part.survived + within * part.other_width)

    return pieces.keep(moved)


def _widths(pieces: Shards[Exposures]) -> Floats:
    return np.unique(np.concatenate(list(pieces.map(lambda part: np.unique(part.width)))))


@dataclass(frozen=True)
class RateTerms:
    """One estimator's rate for all rows and, given several strata, each one's rate and then its ratio to the first."""

    # Events and exposure, for all rows and each stratum.
    count: Floats
    exposure: Floats
    estimate: Floats
    error: Floats
    low: Floats
    high: Floats
    # Among the terms after the first; None if the strata are too many.
    covariance: Floats | None


@dataclass(frozen=True)
class _RateEquation:
    """An estimator as sums over spells, their solution, and each spell's score."""

    name: str
    size: int
    widths: Floats

    def sums(self, part: Exposures) -> Floats:
        """A row for all rows and each stratum: counts, then exposure."""
        if self.name == GROUPED:
            cell = part.stratum * len(self.widths) + np.searchsorted(self.widths, part.width)
            counts = tally(cell, part.weight * part.spells.event, self.size * len(self.widths))
            exposure = part.survived
        else:
            count, exposure = ESTIMATORS[self.name].parts(part.spells)
            counts = tally(part.stratum, part.weight * count, self.size)
        sums = np.column_stack([counts.reshape(self.size, -1), tally(part.stratum, part.weight * exposure, self.size)])
        return np.vstack([sums.sum(axis=0), sums]) if self.size > 1 else sums

    def solve(self, sums: Floats) -> tuple[Floats, Floats]:
        """The rates, and the derivatives of their estimating equations."""
        if self.name == GROUPED:
            return grouped_rate(sums[:, :-1], self.widths, sums[:, -1])
        return rate(sums[:, 0], sums[:, 1]), sums[:, 1]

    def influence(self, rates: Floats, slopes: Floats, part: Exposures) -> Scores:
        """A sparse row for each person."""
        person, owner = np.unique(part.person, return_inverse=True)
        values = sparse.csr_array((len(person), len(rates)))
        for column in [np.zeros_like(part.stratum), part.stratum + 1][: min(self.size, 2)]:
            usable = rates[column] > 0
            own = np.where(usable, rates[column], 1.0)
            if self.name == GROUPED:
                score = part.spells.event * grouped_slope(own, part.width) - part.survived
            else:
                count, exposure = ESTIMATORS[self.name].parts(part.spells)
                score = count - own * exposure
            pull = usable * part.weight * score / np.where(usable, slopes[column], 1.0)
            values = values + sparse.csr_array((pull, (owner, column)), values.shape)
        return Scores(person, values @ _jacobian(rates).T if self.size > _MOST_JOINT else values.toarray())


def estimate(sample: Sample, pieces: Shards[Exposures], names: list[str], size: int) -> dict[str, RateTerms]:
    """The named estimators, in `size` strata."""
    widths = _widths(pieces := censored_within(pieces, size) if GROUPED in names else pieces)
    equations = [_RateEquation(name, size, widths) for name in names]

    def totals(parts: Shards[Exposures]) -> tuple[Floats, ...]:
        return parts.sum(lambda part: tuple(equation.sums(part) for equation in equations))

    def solved(sums: tuple[Floats, ...]) -> Floats:
        return np.concatenate([_with_ratios(e.solve(own)[0]) for e, own in zip(equations, sums, strict=True)])

    def refit(multiplier: Floats) -> Floats:
        return solved(totals(pieces.view(lambda part: replace(part, weight=part.weight * multiplier[part.person]))))

    sums = totals(pieces)
    fits = [(equation, *equation.solve(own)) for equation, own in zip(equations, sums, strict=True)]

    diagonal = size > _MOST_JOINT

    def model(equation: _RateEquation, rates: Floats, slopes: Floats) -> Floats:
        own = np.nan_to_num(rate(np.ones(1) if equation.name == GROUPED else rates, slopes))
        return _jacobian(rates) ** 2 @ own if diagonal else _delta(rates, np.diag(own))

    def linear(equation: _RateEquation, rates: Floats, slopes: Floats) -> Floats:
        scores = pieces.view(partial(equation.influence, rates, slopes))
        found = linearised(sample, scores, diagonal=diagonal, n_clusters=int(pieces.sum(partial(_at_risk, sample))))
        return found if diagonal else _delta(rates, found)

    def replicate() -> list[Floats]:
        rows = np.split(replicated(sample, solved(sums), refit, diagonal=diagonal), len(names))
        return rows if diagonal else [np.hsplit(block, len(names))[number] for number, block in enumerate(rows)]

    covariances = chosen(
        sample,
        model=lambda: [model(*fit) for fit in fits],
        linear=lambda: [linear(*fit) for fit in fits],
        replicate=replicate,
    )
    return {
        name: _terms(own, _with_ratios(rates), covariance, not sample.robust and name != GROUPED, sample.df)
        for name, own, (_, rates, _), covariance in zip(names, sums, fits, covariances, strict=True)
    }


def _with_ratios(rates: Floats) -> Floats:
    """Tuma and Hannan's (44) and (45)."""
    return np.concatenate([rates, rate(rates[2:], rates[1:2])]) if len(rates) > 1 else rates


def _at_risk(sample: Sample, part: Exposures) -> float:
    """The people with any time at risk."""
    return float(sample.survey.people(np.unique(part.person[(part.spells.time > 0) | part.spells.event])).sum())


def _jacobian(rates: Floats) -> sparse.csr_array:
    """Of `_with_ratios`."""
    size, ratios = len(rates), np.arange(2, len(rates))
    inverse = np.nan_to_num(rate(np.ones(1), rates[1:2]))
    rows = np.concatenate([np.arange(size), np.tile(size - 2 + ratios, 2)])
    columns = np.concatenate([np.arange(size), ratios, np.ones_like(ratios)])
    values = np.concatenate([np.ones(size), np.repeat(inverse, len(ratios)), -np.nan_to_num(rates[2:]) * inverse**2])
    return sparse.csr_array((values, (rows, columns)))


def _delta(rates: Floats, covariance: Floats) -> Floats:
    return np.asarray(_jacobian(rates) @ covariance @ _jacobian(rates).T)


def _terms(sums: Floats, values: Floats, covariance: Floats, exact: bool, df: float | None) -> RateTerms:
    count, exposure = sums[:, :-1].sum(axis=1), sums[:, -1]
    joint = covariance.ndim == 2
    error = np.where(values > 0, np.sqrt((np.diag(covariance) if joint else covariance).clip(0)), np.nan)
    low, high = poisson_interval(count, exposure)
    if len(count) > 1:
        ratios = ratio_interval(count[2:], exposure[2:], count[1:2], exposure[1:2])
        low, high = np.append(low, ratios[0]), np.append(high, ratios[1])
    if not exact:
        # With no events there is no spread to measure, and the Poisson bound is all there is.
        factor = np.exp(critical(df) * rate(error, values))
        low, high = np.where(values == 0, low, values / factor), np.where(values == 0, high, values * factor)
    known = np.where(np.isnan(values), np.nan, 1.0)
    return RateTerms(count, exposure, values, error, known * low, known * high, covariance[1:, 1:] if joint else None)
