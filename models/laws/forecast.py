"""Fitted hazards, survival, medians and means, with delta-method errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from sojourn.models.core.arrays import Flags, Floats
from sojourn.models.core.estimates import Estimates
from sojourn.models.laws.law import Law, Sloped
from sojourn.models.laws.log_rate import WeibullHazard
from sojourn.models.laws.log_time import LogTime
from sojourn.models.laws.scaled import Scaled

# The mean is summed up to the time when survival is exp(-_SPENT).
_SPENT = 36.0
_NODES, _WEIGHTS = legendre.leggauss(64)


@dataclass(frozen=True)
class Forecast:
    """Spells whose covariates are `x[i, j]` on (edges[j], edges[j + 1]]. NaN stands for covariates that are unknown.

    The first edge is 0 and the last may be infinite. Each method gives a value for each spell and its standard error.
    """

    law: Law
    estimates: Estimates
    edges: Floats
    x: Floats

    def log_hazard(self, time: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            segment = np.searchsorted(self.edges[1:-1], time)
            x = self._rows(len(time))[np.arange(len(time)), segment]
            value, slopes = self.law.log_hazard(time, x @ self._beta, self._extra)
            gradient = np.hstack([slopes[0][:, None] * x, slopes[1:].T])
            return judged(self.estimates, np.where(time <= self.edges[-1], value, np.nan), gradient, limit=True)

    def cumulative_hazard(self, time: Floats) -> tuple[Floats, Floats]:
        sloped = self.sloped_cumulative(time)
        return judged(self.estimates, sloped[:, 0], sloped[:, 1:], limit=True)

    def sloped_cumulative(self, time: Floats) -> Floats:
        """A row for each time: the cumulative hazard, then its derivative in each parameter."""
        with np.errstate(all="ignore"):
            value, gradient = self._cumulative(time)
            return np.column_stack([np.where(time <= self.edges[-1], value, np.nan), gradient])

    def log_median(self) -> tuple[Floats, Floats]:
        """Infinite where half of the spells never end, and NaN where a path ends too soon to tell."""
        with np.errstate(all="ignore"):
            if isinstance(self.law, LogTime) and self._steady:
                return self._closed(self.law.log_quantile(0.5, self._eta[:, 0], self._extra))
            time = self._time_at(np.log(2))
            inside = np.where(np.isfinite(time), time, self.edges[1] if np.isfinite(self.edges[1]) else 1)
            slope = np.exp(self.log_hazard(inside)[0]) * inside
            return judged(self.estimates, np.log(time), -self._cumulative(inside)[1] / slope[:, None])

    def log_mean(self) -> tuple[Floats, Floats]:
        """Infinite where the tail is too heavy or some spells never end, and NaN for a path that ends."""
        with np.errstate(all="ignore"):
            if isinstance(self.law, LogTime | Scaled | WeibullHazard) and self._steady:
                return self._closed(self.law.log_mean(self._eta[:, 0], self._extra))
            size = len(self.x)
            if np.isfinite(self.edges[-1]):
                return np.full(size, np.nan), np.full(size, np.nan)
            spent = self._time_at(_SPENT)
            end = np.where(np.isfinite(spent), spent, 1)
            mean, gradient = np.zeros(size), np.zeros((size, len(self.estimates.theta)))
            for edges in zip(self.edges, self.edges[1:], strict=False):
                start, stop = (np.minimum(edge, end) for edge in edges)
                for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                    hazard, slopes = self._cumulative(start + (stop - start) * (1 + node) / 2)
                    area = np.exp(-hazard) * weight * (stop - start) / 2
                    mean, gradient = mean + area, gradient - area[:, None] * slopes
            return judged(self.estimates, np.where(np.isfinite(spent), np.log(mean), spent), gradient / mean[:, None])

    @property
    def _beta(self) -> Floats:
        return self.estimates.theta[: self.x.shape[2]]

    @property
    def _extra(self) -> Floats:
        return self.estimates.theta[self.x.shape[2] :]

    @cached_property
    def _eta(self) -> Floats:
        return self.x @ self._beta

    @property
    def _steady(self) -> bool:
        return len(self.edges) == 2 and bool(np.isinf(self.edges[1]))

    def _rows(self, size: int) -> Floats:
        """One spell serves any number of times."""
        return np.broadcast_to(self.x, (size, *self.x.shape[1:]))

    def _pieces(self, time: Floats) -> tuple[Flags, Sloped]:
        """The segments that each spell has entered by its time, and the hazard summed within each."""
        start, stop = np.broadcast_arrays(self.edges[:-1], np.minimum(self.edges[1:], time[:, None]))
        entered = stop > start
        eta = np.broadcast_to(self._eta, entered.shape)
        return entered, self.law.cumulative_hazard(start[entered], stop[entered], eta[entered], self._extra)

    def _cumulative(self, time: Floats) -> tuple[Floats, Floats]:
        entered, pieces = self._pieces(time)
        parts = np.zeros((2 + len(self._extra), *entered.shape))
        parts[:, entered] = np.vstack([pieces.value, pieces.slopes])
        # An interval with no events adds nothing, so its diverging term should not void the sum.
        parts[1] *= parts[0] > 1e-12 * parts[0].sum(axis=1, keepdims=True)
        by_beta = (parts[1][:, None, :] @ np.nan_to_num(self.x))[:, 0]
        return parts[0].sum(axis=1), np.hstack([by_beta, parts[2:].sum(axis=2).T])

    def _time_at(self, hazard: float) -> Floats:
        """When the cumulative hazard reaches a level, by bisection in log time."""

        def total(log_time: Floats) -> Floats:
            entered, pieces = self._pieces(np.exp(log_time))
            return np.asarray(np.bincount(np.nonzero(entered)[0], pieces.value, len(log_time)), dtype=float)

        # Upwards in strides first, because quadrature over a vast span would miss a polynomial's turns.
        high, unsure = np.full(len(self.x), -24.0), np.ones(len(self.x), dtype=bool)
        reached = np.zeros(len(self.x))
        while unsure.any():
            high += 2 * unsure
            reached = total(high)
            unsure = (reached < hazard) & (high < 60)
        low = high - 2
        for _ in range(44):
            middle = (low + high) / 2
            short = total(middle) < hazard
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        time = np.where(reached < hazard, np.inf if np.isinf(self.edges[-1]) else np.nan, np.exp(high))
        return np.where(np.isnan(total(high)), np.nan, time)

    def _closed(self, found: Sloped) -> tuple[Floats, Floats]:
        return judged(
            self.estimates, found.value, np.hstack([found.slopes[0][:, None] * self.x[:, 0], found.slopes[1:].T])
        )


def judged(estimates: Estimates, value: Floats, gradient: Floats, *, limit: bool = False) -> tuple[Floats, Floats]:
    """A value that rests on a diverging term is kept only if it is near its `limit`, as a hazard of 0 is."""
    gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
    diverges, unknown = estimates.diverges(gradient), estimates.undetermined(gradient)
    value = np.where(unknown | (diverges & (not limit)), np.nan, value)
    return value, np.where(np.isfinite(value) & ~diverges, estimates.errors(gradient), np.nan)
