"""A Cox model from a sample to its result: estimates, variance, baseline, profiles and the test of proportionality."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats
from sojourn.models.core.conditioning import computed
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.core.variance import Refitted, Scores, chosen, estimated, replicated
from sojourn.models.partial_likelihood import prediction
from sojourn.models.partial_likelihood.batch import Batch
from sojourn.models.partial_likelihood.columns import centred
from sojourn.models.partial_likelihood.curves import CovariatePath, tabulate, thinned
from sojourn.models.partial_likelihood.event_times import EventTimes
from sojourn.models.partial_likelihood.likelihood import PartialLikelihood
from sojourn.models.partial_likelihood.outliers import maximum_of
from sojourn.models.partial_likelihood.proportionality import elapsed_share, proportionality
from sojourn.models.partial_likelihood.risk_sets import Ties
from sojourn.models.partial_likelihood.strata import CoxStrata

BASELINE = "baseline"
# The points of one curve. A linearised band costs persons times points, so it gets fewer.
_MOST_POINTS, _MOST_LINEARISED_POINTS = 2000, 200
MOST_STRATA = 100

# A profile's covariates at the given times: one row for them all, or a row for each of the first few.
Covariates = Callable[[Floats], pl.DataFrame]


class CoxFit:
    """`rows` are the sample's, with `_start` and `_stop` on the model's clock."""

    def __init__(
        self, sample: Sample, rows: Shards[pl.DataFrame], formula: str, strata: Sequence[str], efron: bool
    ) -> None:
        sample.require_events()
        self.sample, self.terms, self.strata = sample, Terms.learn(formula, rows), CoxStrata.of(strata, rows)
        self.names = [name for name in self.terms.names if name != "Intercept"]
        self.rows = rows.view(self.strata.number)
        self.times = _event_times(self.rows)
        # What a fit holds for each event time: three numbers for each term, and about a dozen more.
        self.rows.make_room(self.times, 8 * len(self.times) * (3 * len(self.names) + 12))
        batches = self.rows.keep(partial(Batch.of, terms=self.terms, times=self.times))
        batches, self.columns = centred(batches, self.times.stratum, len(self.strata), computed(self.names, self.terms))
        likelihood = PartialLikelihood(batches, self.times, Ties.of(self.times.ties, efron), sample.n_rows)
        self.likelihood, self.maximum, self._certain = maximum_of(likelihood)
        self.point = self.likelihood.at(self.maximum.theta)

    def result(self, profiles: Mapping[str, tuple[Mapping[str, object], Covariates]]) -> Result:
        """Each profile comes with the values by which it picks its strata."""
        maximum, few = self.maximum, len(self.strata) <= MOST_STRATA
        paths = [path for name, profile in profiles.items() if few for path in self._profile(name, *profile)]
        own = self._estimates()
        estimates = self.as_fitted(own)
        result = Result(own, log_likelihood=maximum.log_likelihood, n_parameters=maximum.n_parameters, terms=self.terms)
        if estimates.known.any():
            share = elapsed_share(self.rows, self.times)
            result.statistics |= proportionality(self.sample, self.point, maximum, own, share, self.columns.mix)
        baselines = self._baselines() if few else {}
        with np.errstate(all="ignore"):
            for number, centre in baselines.items():
                path = replace(centre, x=self.columns.fitted(centre.x, number))
                # A baseline has a band only where that costs nothing.
                variance = path.model_variance(self.point, estimates) * (np.nan if self.sample.robust else 1)
                result.curves += self._curves(path, estimates, variance, baseline=True)
            for path, variance in zip(paths, self._variances(paths, estimates), strict=True):
                result.curves += self._curves(path, estimates, variance, baseline=False)
        if not few:
            result.warnings.append(f"With more than {MOST_STRATA} strata, no baselines or profiles are stored.")
        if self._certain:
            result.warnings.append(
                f"{self._certain} event(s) have so extreme a covariate that the model takes them as certain. They add "
                "nothing to the estimates or the baseline. Is the value a code for missing?"
            )
        stored = []
        for number, stratum in enumerate(self.strata.texts() if few else []):
            steps = baselines.get(number)
            stored.append(
                {
                    "stratum": stratum,
                    "centre": self.columns.centre(number).tolist(),
                    "time": self.times.time[steps.edges[1:] - 1].tolist() if steps else [],
                    "cumulative_hazard": steps.values(self.point)[1].tolist() if steps else [],
                }
            )
        result.predictor = {
            "terms": self.terms.to_json(),
            "estimates": own.to_json(),
            "centre": self.columns.common.tolist(),
            "baselines": stored,
        }
        return result

    def as_fitted(self, own: Estimates) -> Estimates:
        """The estimates of the fitted columns, in which curves are worked out."""
        back, maximum = np.linalg.inv(self.columns.mix), self.maximum
        if (back == np.eye(len(back))).all():
            return own
        root = None if own.root is None else back @ own.root
        found = back @ own.covariance @ back.T if root is None else root @ root.T
        return replace(Estimates.of(own.names, maximum, found, own.df), root=root)

    def _estimates(self) -> Estimates:
        maximum, point, likelihood, mix = self.maximum, self.point, self.likelihood, self.columns.mix

        def scores() -> Shards[Scores]:
            scorer = point.scorer()
            return point.batches.view(lambda batch: Scores(batch.persons, scorer(batch)))

        def refit(multiplier: Floats) -> Refitted:
            found = likelihood.reweighted(multiplier).maximise(maximum.theta).turned(mix, maximum)
            return Refitted(found.estimate, found)

        return estimated(self.sample, self.names, maximum.turned(mix), maximum.inverse(), scores, refit, mix)

    def _variances(self, paths: list[CovariatePath], estimates: Estimates) -> list[Floats]:
        sample, point, likelihood = self.sample, self.point, self.likelihood
        if not paths:
            return []

        def linear() -> list[Floats]:
            scorer, bread = point.scorer(), self.maximum.inverse()
            batches = point.batches.keep(lambda batch: (batch, scorer(batch) @ bread))
            return [path.linearised_variance(sample, point, batches) for path in paths]

        def refit(multiplier: Floats) -> Floats:
            other = likelihood.reweighted(multiplier)
            there = other.at(other.maximise(point.beta).theta)
            return np.hstack([path.values(there) for path in paths]).ravel()

        def replicate() -> list[Floats]:
            values = np.hstack([path.values(point) for path in paths]).ravel()
            variances = replicated(sample, values, refit, diagonal=True).reshape(2, -1)
            return np.hsplit(variances, np.cumsum([len(path.edges) - 1 for path in paths])[:-1])

        def model() -> list[Floats]:
            return [path.model_variance(point, estimates) for path in paths]

        return chosen(sample, model=model, linear=linear, replicate=replicate)

    def _span(self, stratum: int) -> tuple[int, int]:
        start, stop = np.searchsorted(self.times.stratum, [stratum, stratum + 1])
        return int(start), int(stop)

    def _baselines(self) -> dict[int, CovariatePath]:
        """At the centre of the covariates, for each stratum that has events."""
        spans = {number: (label, self._span(number)) for number, label in self.strata.matching(BASELINE, {}).items()}
        return {
            number: CovariatePath(label, thinned(start, stop, _MOST_POINTS), np.zeros((1, len(self.names))))
            for number, (label, (start, stop)) in spans.items()
            if stop > start
        }

    def _profile(self, name: str, values: Mapping[str, object], covariates: Covariates) -> list[CovariatePath]:
        most = chosen(
            self.sample,
            model=lambda: _MOST_POINTS,
            linear=lambda: _MOST_LINEARISED_POINTS,
            replicate=lambda: _MOST_POINTS,
        )
        paths = []
        for number, label in self.strata.matching(name, values).items():
            start, stop = self._span(number)
            rows = covariates(self.times.time[start:stop])
            stop = start + rows.height if "_time" in rows else stop
            if stop > start:
                x = self.columns.fitted(prediction.covariates(self.terms, rows, f"profiles.{name}"), number)
                paths.append(CovariatePath(label, thinned(start, stop, most), x))
        return paths

    def _curves(
        self, path: CovariatePath, estimates: Estimates, variance: Floats, baseline: bool
    ) -> list[pl.DataFrame]:
        values = path.values(self.point)
        for value, error, slopes in zip(values, variance, path.gradient(self.point), strict=True):
            # A slope that is only rounding, beside the value and the column's spread, counts as none.
            slopes = np.where(np.abs(slopes) > 1e-7 * value[:, None] * self.columns.spread, slopes, 0)
            unknown, diverges = estimates.undetermined(slopes), estimates.diverges(slopes)
            error[unknown | diverges] = np.nan
            # The baseline takes in whatever it absorbs, so it is always defined.
            value[unknown & (not baseline)] = np.nan
            value[diverges] = np.where(value[diverges] > 1e3, np.inf, np.where(value[diverges] < 1e-6, 0, np.nan))
        return tabulate(path.label, self.times.time[path.edges[1:] - 1], values, np.sqrt(variance), self.sample.df)


def _event_times(rows: Shards[pl.DataFrame]) -> EventTimes:
    return EventTimes.of(*(np.concatenate(part) for part in zip(*rows.map(_events), strict=True)))


def _events(frame: pl.DataFrame) -> list[Any]:
    events = frame.select("_stratum", "_stop", len="_n" if "_n" in frame else pl.lit(1, pl.Int64)).filter(
        frame["event"] == 1
    )
    return [column.to_numpy().copy() for column in events.group_by("_stratum", "_stop").sum()]
