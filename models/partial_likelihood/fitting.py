"""A Cox model from a sample to its result: estimates, variance, baseline, profiles and the test of proportionality."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.newton import Maximum
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.core.variance import Scores, chosen, estimated, replicated
from sojourn.models.partial_likelihood.batch import Batch
from sojourn.models.partial_likelihood.curves import Path, tabulate, thinned
from sojourn.models.partial_likelihood.event_times import EventTimes
from sojourn.models.partial_likelihood.likelihood import PartialLikelihood
from sojourn.models.partial_likelihood.proportionality import elapsed_share, proportionality
from sojourn.models.partial_likelihood.risk_sets import Ties
from sojourn.models.partial_likelihood.strata import Strata

BASELINE = "baseline"
# The points of one curve. A linearised band costs persons times points, so it gets fewer.
_MOST_POINTS, _MOST_LINEARISED_POINTS = 2000, 200
_MOST_STRATA = 100

# A profile's covariates at the given times: one row for them all, or a row for each of the first few.
Covariates = Callable[[Floats], pl.DataFrame]


class CoxFit:
    """`rows` are the sample's, with `_start` and `_stop` on the model's clock."""

    def __init__(
        self, sample: Sample, rows: Shards[pl.DataFrame], formula: str, strata: Sequence[str], efron: bool
    ) -> None:
        sample.require_events()
        self.sample, self.terms, self.strata = sample, Terms.learn(formula, rows), Strata.of(strata, rows)
        self.names = [name for name in self.terms.names if name != "Intercept"]
        self.rows = rows.view(self.strata.number)
        events = pl.concat(self.rows.map(_events))
        self.times = EventTimes.of(events["_stratum"].to_numpy(), floats(events, "_stop"), events["len"].to_numpy())
        batches = self.rows.keep(partial(Batch.of, terms=self.terms, times=self.times))
        # Centring changes no estimate, and keeps exp(x b) in range for a covariate such as a year.
        centre, self._spread = _centre(batches, sample.n_rows)
        self.centre = centre
        if centre.any():
            batches = batches.keep(lambda batch: replace(batch, matrix=batch.matrix.shifted(centre)))
        self.likelihood = PartialLikelihood(batches, self.times, Ties.of(self.times.ties, efron), sample.n_rows)
        self.maximum = self.likelihood.maximise()
        self.point = self.likelihood.at(self.maximum.theta)

    def result(self, profiles: Mapping[str, tuple[Mapping[str, object], Covariates]]) -> Result:
        """Each profile comes with the values by which it picks its strata."""
        maximum, few = self.maximum, len(self.strata) <= _MOST_STRATA
        paths = [path for name, profile in profiles.items() if few for path in self._profile(name, *profile)]
        estimates = self._estimates()
        result = Result(
            estimates, log_likelihood=maximum.log_likelihood, n_parameters=maximum.n_parameters, terms=self.terms
        )
        if estimates.known.any():
            share = elapsed_share(self.rows, self.times)
            result.statistics |= proportionality(self.sample, self.point, maximum, estimates, share)
        baselines = self._baselines() if few else {}
        with np.errstate(all="ignore"):
            for path in (replace(path, x=-self.centre[None]) for path in baselines.values()):
                # A baseline has a band only where that costs nothing.
                variance = path.model_variance(self.point, estimates) * (np.nan if self.sample.robust else 1)
                result.curves += self._curves(path, estimates, variance, baseline=True)
            for path, variance in zip(paths, self._variances(paths, estimates), strict=True):
                result.curves += self._curves(path, estimates, variance, baseline=False)
        if not few:
            result.warnings.append(f"With more than {_MOST_STRATA} strata, no baselines or profiles are stored.")
        texts = self.strata.texts() if few else []
        result.predictor = {
            "terms": self.terms.to_json(),
            "estimates": estimates.to_json(),
            "centre": self.centre.tolist(),
            "baselines": [
                {
                    "stratum": texts[number],
                    "time": self.times.time[path.edges[1:] - 1].tolist(),
                    "cumulative_hazard": path.values(self.point)[1].tolist(),
                }
                for number, path in baselines.items()
            ],
        }
        return result

    def _estimates(self) -> Estimates:
        maximum, point, likelihood = self.maximum, self.point, self.likelihood

        def scores() -> Shards[Scores]:
            scorer = point.scorer()
            return point.batches.view(lambda batch: Scores(batch.persons, scorer(batch)))

        def refit(multiplier: Floats) -> Floats:
            other = likelihood.reweighted(multiplier).maximise(maximum.theta)
            return np.where(_redefined(other, maximum), np.nan, other.estimate)

        return estimated(self.sample, self.names, maximum, maximum.inverse(), scores, refit)

    def _variances(self, paths: list[Path], estimates: Estimates) -> list[Floats]:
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

    def _baselines(self) -> dict[int, Path]:
        """At the centre of the covariates, for each stratum that has events."""
        spans = {number: (label, self._span(number)) for number, label in self.strata.matching(BASELINE, {}).items()}
        return {
            number: Path(label, thinned(start, stop, _MOST_POINTS), np.zeros((1, len(self.names))))
            for number, (label, (start, stop)) in spans.items()
            if stop > start
        }

    def _profile(self, name: str, values: Mapping[str, object], covariates: Covariates) -> list[Path]:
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
                x = self.terms.new_matrix(rows, f"profiles.{name}")
                x = np.delete(x, self.terms.names.index("Intercept"), axis=1)
                paths.append(Path(label, thinned(start, stop, most), x - self.centre))
        return paths

    def _curves(self, path: Path, estimates: Estimates, variance: Floats, baseline: bool) -> list[pl.DataFrame]:
        values = path.values(self.point)
        for value, error, slopes in zip(values, variance, path.gradient(self.point), strict=True):
            # A slope that is only rounding, beside the value and the column's spread, counts as none.
            slopes = np.where(np.abs(slopes) > 1e-7 * value[:, None] * self._spread, slopes, 0)
            unknown, diverges = estimates.undetermined(slopes), estimates.diverges(slopes)
            error[unknown | diverges] = np.nan
            # The baseline takes in whatever it absorbs, so it is always defined.
            value[unknown & (not baseline)] = np.nan
            value[diverges] = np.where(value[diverges] > 1e3, np.inf, np.where(value[diverges] < 1e-6, 0, np.nan))
        return tabulate(path.label, self.times.time[path.edges[1:] - 1], values, np.sqrt(variance), self.sample.df)


def _events(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.select("_stratum", "_stop").filter(frame["event"] == 1).group_by("_stratum", "_stop").len()


def _centre(batches: Shards[Batch], total: float) -> tuple[Floats, Floats]:
    """The mean of each column that lies further from 0 than its spread (rare dummies stay sparse), and the spread."""
    sums, squares = batches.sum(lambda b: (b.matrix.tdot(b.weights), np.diag(b.matrix.gram(b.weights))))
    mean, square = sums / total, squares / total
    spread = np.sqrt(np.maximum(square - mean**2, 1e-14 * square))
    return np.where(np.abs(mean) > spread, mean, 0), spread


def _redefined(replicate: Maximum, full: Maximum) -> Floats:
    """A replicate that empties a reference level changes what the other levels' terms mean."""
    here, there = ((np.abs(maximum.null) > 1e-7).any(axis=1) for maximum in (replicate, full))
    return np.asarray(here & ~there)
