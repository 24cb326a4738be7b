"""Each spell's log-likelihood, whether its start was seen, reported or unknown."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.core.regression import Data
from sojourn.models.kinds.left_truncated.residual import Elapsed, Integral, LaterSpells
from sojourn.models.kinds.left_truncated.standard import LAWS, Curved, Standard, differenced, standard
from sojourn.models.laws.law import Law, Sloped
from sojourn.models.laws.likelihood import log_likelihood
from sojourn.models.laws.rows import TIMES

COUNT_TERMS = ("count_intercept", "count_log_elapsed")


@dataclass(frozen=True)
class SpellLikelihood:
    """Rows have `TIMES` and `_left`, 1 if the start is unknown. `extra` is the law's, then any `COUNT_TERMS`.

    With `counted` they also have `_later`: on a first spell that was under way, the number of the person's later
    spells, and elsewhere NaN.
    """

    distribution: str
    elapsed: Elapsed
    counted: bool = False
    fineness: int = 1

    @property
    def baseline(self) -> Law:
        return LAWS[self.distribution]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.baseline.names, *(COUNT_TERMS if self.counted else ()))

    def standard(self, extra: Floats) -> Standard:
        return standard(self.distribution, extra)

    def log_likelihood(self, data: Data, eta: Floats, extra: Floats, *, complete: bool = False) -> Curved:
        """With `complete`, the information is what the rows would hold if the elapsed times were known."""
        size, own, rows = 1 + len(extra), 1 + len(self.baseline.names), len(eta)
        found = Curved(np.zeros(rows), np.zeros((size, rows)), np.zeros((size, size, rows)))
        left = data["_left"] > 0
        if len(known := np.flatnonzero(~left)):
            _put(found, known, self._ordinary(data, known, eta[known], extra[: own - 1]))
        if self.counted and len(late := np.flatnonzero(~left & ~np.isnan(data["_later"]))):
            counted = _count(data, late, eta, extra).at((np.log(data["_entry"][late]) - eta[late])[:, None])
            found.value[late] += counted.value[:, 0]
            found.slopes[own:, late], found.information[own:, own:, late] = (part[..., 0] for part in counted[1:])
        if len(unknown := np.flatnonzero(left)):
            _put(found, unknown, self._remainder(data, unknown, eta, extra, complete=complete))
        if len(late := np.flatnonzero(left & (data["_entry"] > 0))):
            entered = self._integral(extra, ended=False)(np.log(data["_entry"][late]) - eta[late])
            found.value[late] -= entered.value
            found.slopes[:own, late] -= entered.slopes
            found.information[:own, :own, late] -= entered.information
        return found

    def expected_elapsed(self, data: Data, eta: Floats, extra: Floats) -> Floats:
        """E[u | what was seen] of rows whose start is unknown; infinity under too heavy a tail."""
        rows = np.arange(len(eta))
        plain, moment = (self._remainder(data, rows, eta, extra, power=power).value for power in (0, 1))
        expected = np.exp(eta + moment - plain)
        # A bracket has a finite mean even where the two survivals that bound it have none, so sum its densities.
        if len(rows := np.flatnonzero((data["_upper"] > data["_lower"]) & ~np.isfinite(expected))):
            lower, width = data["_lower"][rows], (data["_upper"] - data["_lower"])[rows]
            count = _count(data, rows, eta, extra) if self.counted else None
            density, expected[rows] = self._integral(extra, ended=True, power=1), 0
            for node, weight in zip(*legendre.leggauss(24), strict=True):
                # Squaring smooths the cusp at time 0.
                root = (1 + node) / 2
                at = density(np.log(lower + width * root**2) - eta[rows], count).value
                expected[rows] += weight * root * width * np.exp(at - plain[rows])
        return expected

    def _ordinary(self, data: Data, rows: Ints, eta: Floats, extra: Floats) -> Curved:
        times = [data[name][rows] for name in TIMES]

        def at(shift: float, moved: Floats) -> Sloped:
            return log_likelihood(self.baseline, times[0], times[1], times[2], eta + shift, moved)

        return differenced(at, extra, eta.shape)

    def _remainder(
        self, data: Data, rows: Ints, eta: Floats, extra: Floats, *, complete: bool = False, power: int = 0
    ) -> Curved:
        lower, upper, size = data["_lower"][rows], data["_upper"][rows], 1 + len(extra)
        found = Curved(np.empty(len(rows)), np.empty((size, len(rows))), np.empty((size, size, len(rows))))

        def at(time: Floats, chosen: Ints, *, ended: bool) -> Curved:
            count = _count(data, rows[chosen], eta, extra) if self.counted else None
            integral = self._integral(extra, ended=ended, complete=complete, power=power)
            return integral(np.log(time[chosen]) - eta[rows[chosen]], count)

        if len(exact := np.flatnonzero(upper == lower)):
            density = at(lower, exact, ended=True)
            density.value[:] -= eta[rows[exact]]
            _put(found, exact, density)
        if len(censored := np.flatnonzero(np.isnan(upper))):
            _put(found, censored, at(lower, censored, ended=False))
        if len(grouped := np.flatnonzero(upper > lower)):
            bracket = _between(at(lower, grouped, ended=False), at(upper, grouped, ended=False))
            if complete:
                # The M-step needs only a good curvature, and an exit in mid-bracket gives one.
                bracket = bracket._replace(information=at((lower + upper) / 2, grouped, ended=True).information)
            _put(found, grouped, bracket)
        return found

    def _integral(self, extra: Floats, *, ended: bool, complete: bool = False, power: int = 0) -> Integral:
        return Integral(self.standard(extra), self.elapsed, ended, complete, power, self.fineness)


def _count(data: Data, rows: Ints, eta: Floats, extra: Floats) -> LaterSpells:
    return LaterSpells(data["_later"][rows], extra[-2] + extra[-1] * eta[rows], float(extra[-1]), eta[rows])


def _between(start: Curved, end: Curved) -> Curved:
    """log(exp(start) - exp(end)), with its derivatives."""
    gap = start.value - end.value
    odds = 1 / np.expm1(gap)
    apart = np.where(odds > 0, start.slopes - end.slopes, 0)
    change = np.where(odds > 0, start.information - end.information, 0)
    information = start.information + odds * (change + (1 + odds) * apart * apart[:, None])
    return Curved(start.value + np.log(-np.expm1(-gap)), start.slopes + odds * apart, information)


def _put(into: Curved, rows: Ints, part: Curved) -> None:
    size = len(part.slopes)
    into.value[rows] = part.value
    # Assigning one row of an array at a time is several times faster than a mixed index.
    for a in range(size):
        into.slopes[a][rows] = part.slopes[a]
        for b in range(size):
            into.information[a, b][rows] = part.information[a, b]
