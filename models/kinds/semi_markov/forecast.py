"""What a fitted process implies for a spell from its start: hazards, survival, median and mean."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.polynomial import legendre

from sojourn.models.core.arrays import Floats
from sojourn.models.core.estimates import Estimates, exponentiated
from sojourn.models.core.profiles import log_scale_curve, survival_curve
from sojourn.models.core.result import Result, curve
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.semi_markov.process import HiddenProcess

_NODES, _WEIGHTS = legendre.leggauss(8)
# In the process's unit. Survival is smooth in log time, so panels that double in length are exact to many digits.
_PANELS = 2.0 ** np.arange(-24, 41)


@dataclass(frozen=True)
class Stays:
    process: HiddenProcess
    terms: Terms
    estimates: Estimates

    def to_json(self) -> dict[str, Any]:
        return {"process": asdict(self.process), "terms": self.terms.to_json(), "estimates": self.estimates.to_json()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(
            HiddenProcess(**stored["process"]),
            Terms.from_json(stored["terms"]),
            Estimates.from_json(stored["estimates"]),
        )

    @property
    def left(self) -> list[int]:
        return sorted({origin for origin, _ in self.process.moves})

    def describe(self, result: Result, prefix: str, x: Floats, step: int, naive: Floats, *, durations: bool) -> None:
        """Adds a profile's curves, with those of the `naive` parameters. Row i of `x` holds during step i."""
        process, df, time = self.process, self.estimates.df, step * np.arange(1.0, len(x) + 1)
        for state in self.left:
            label, log_cumulative = prefix + process.states[state], partial(self._along, state, x, time)
            value, error = self.judged(log_cumulative)
            result.curves.append(survival_curve(label, time, np.exp(value), np.exp(value) * error, df))
            result.curves.append(curve(label, "naive_survival", time, np.exp(-np.exp(log_cumulative(naive)))))
            for key, function in self.durations(state, x[:1]).items() if durations else ():
                parts = exponentiated(key, *self.judged(function), df)
                result.statistics |= {f"{name}[{label}]": part[0] for name, part in parts.items()}
                result.statistics[f"naive_{key}[{label}]"] = np.exp(function(naive)[0])
        for move, label in enumerate(process.labels):
            log_hazard = partial(self.log_hazard, move, x, time)
            result.curves.append(log_scale_curve(prefix + label, "hazard", time, *self.judged(log_hazard), df))
            result.curves.append(curve(prefix + label, "naive_hazard", time, np.exp(log_hazard(naive))))

    def predict(self, x: Floats, time: Floats | None) -> pl.DataFrame:
        process, columns = self.process, {}
        for state in self.left:
            for key, function in self.durations(state, x).items():
                columns[f"{key}[{process.states[state]}]"] = np.exp(self.judged(function)[0])
        if time is not None:
            for state in self.left:
                log_cumulative = self.judged(partial(self.log_cumulative, state, x, time))[0]
                columns[f"survival[{process.states[state]}]"] = np.exp(-np.exp(log_cumulative))
            for move, label in enumerate(process.labels):
                columns[f"hazard[{label}]"] = np.exp(self.judged(partial(self.log_hazard, move, x, time))[0])
        return pl.DataFrame(columns)

    def judged(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """A logarithm with its standard error, and NaN where it moves with something that is not determined."""
        theta, loose = self.estimates.theta, self.estimates.unbounded
        assert loose is not None
        steps = 1e-5 * np.minimum(np.sqrt(np.nan_to_num(np.diag(self.estimates.covariance))).clip(1e-4), 1)
        value = function(theta)
        slopes = np.zeros((len(value), len(theta)))
        for j in self.process.of_moves.ravel():
            slopes[:, j] = (function(theta + steps * (np.arange(len(theta)) == j)) - value) / steps[j]
        slopes = np.where(np.abs(slopes) > 1e-6, np.nan_to_num(slopes), 0)
        value = np.where((np.abs(slopes @ loose) > 1e-2).any(axis=1), np.nan, value)
        return value, np.where(np.isfinite(value), self.estimates.errors(slopes), np.nan)

    def durations(self, state: int, x: Floats) -> dict[str, Callable[[Floats], Floats]]:
        return {"mean_sojourn": partial(self._log_mean, state, x), "median": partial(self._log_median, state, x)}

    def log_hazard(self, move: int, x: Floats, time: Floats, theta: Floats) -> Floats:
        process = self.process
        eta = np.log(process.scales(theta, x)[move] / process.unit)
        return process.law.log_hazard(time / process.unit, eta, process.extras(theta)[move]).value

    def log_cumulative(self, state: int, x: Floats, time: Floats, theta: Floats) -> Floats:
        """At one time for each row of `x`."""
        scales, extras = self._exits(state, x, theta)
        total = (self.process.cumulative(extras, time / self.process.unit)[:, 0] * scales).sum(axis=0)
        return np.asarray(np.log(np.where(np.isnan(time), np.nan, total)))

    def _along(self, state: int, x: Floats, time: Floats, theta: Floats) -> Floats:
        scales, extras = self._exits(state, x, theta)
        rises = np.diff(self.process.cumulative(extras, time / self.process.unit)[:, 0], prepend=0)
        return np.asarray(np.log((rises * scales).sum(axis=0).cumsum()))

    def _exits(self, state: int, x: Floats, theta: Floats) -> tuple[Floats, Floats]:
        moves = self.process.chain.origins == state
        return self.process.scales(theta, x)[moves], self.process.extras(theta)[moves]

    def _log_mean(self, state: int, x: Floats, theta: Floats) -> Floats:
        (scales, extras), unit = self._exits(state, x, theta), self.process.unit
        edges = np.union1d([0, *_PANELS], np.divide(self.process.breaks, unit))
        half = np.diff(edges)[:, None] / 2
        baseline = self.process.cumulative(extras, (edges[:-1, None] + half * (1 + _NODES)).ravel())[:, 0]
        survival = np.exp(-scales.T @ np.minimum(baseline, 1e200))
        return np.where(survival[:, -1] > 1e-15, np.inf, np.log(survival @ (half * _WEIGHTS).ravel() * unit))

    def _log_median(self, state: int, x: Floats, theta: Floats) -> Floats:
        """By false position in log time, in which the log of a Weibull's cumulative hazard is a line."""
        (scales, extras), unit = self._exits(state, x, theta), self.process.unit
        edges = np.union1d(_PANELS, np.divide(self.process.breaks, unit)).astype(float)
        above = (scales.T @ self.process.cumulative(extras, edges)[:, 0] > np.log(2)).argmax(axis=1)
        low, time = np.log(edges[above - 1] * unit), np.log(edges[above] * unit)

        def excess(log_time: Floats) -> Floats:
            return np.asarray(self.log_cumulative(state, x, np.exp(log_time), theta) - np.log(np.log(2)))

        short = excess(low)
        for _ in range(12):
            time = low + (time - low) * short / (short - excess(time))
        return np.where(above > 0, time, np.nan)
