"""A normal frailty that a person's spells share: log T = x b + sd v + log T0.

Being found in the state at the first interview is as likely as the person's spells are long, which is exp(sd v). That
tilts the standard normal v into one with mean sd, so length bias only adds sd ** 2 to the linear predictor.

The integral over v is a trapezoid rule around each person's posterior mode. Gauss-Hermite nodes are too sparse for the
cliff that a Weibull survival puts on one side of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sojourn.models.core.arrays import Floats, Ints, run_starts
from sojourn.models.core.newton import Evaluation
from sojourn.models.core.regression import Block, Data
from sojourn.models.core.shards import add
from sojourn.models.kinds.left_truncated.spells import SpellLikelihood
from sojourn.models.kinds.left_truncated.standard import Curved

_ROWS_AT_ONCE = 2000
_MOST_NODES = 160


class _Units(NamedTuple):
    """Integrals over v: one for each person, then one to divide by for each person who entered late."""

    x: Floats
    data: dict[str, Floats]
    # Each row's unit, and each unit's first row, person within the block, sign and multiple of sd ** 2.
    unit: Ints
    starts: Ints
    person: Ints
    sign: Floats
    tilt: Floats


class _Posterior(NamedTuple):
    """By unit, with a column for each node."""

    log_likelihood: Floats
    nodes: Floats
    mass: Floats
    # By row.
    eta: Floats
    rows: Curved


@dataclass(frozen=True)
class Frailty:
    """Rows also have `_first`, 1 on a person's first, and `_under_way`. The last parameter is sd."""

    spells: SpellLikelihood
    length_biased: bool

    def evaluate(self, theta: Floats, complete: bool, block: Block) -> Evaluation:
        total = Evaluation(0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta))))
        weights = block.weights[block.data["_first"] > 0]
        for units in self._units(block):
            part = self._evaluate(theta, complete, units, weights[units.person] * units.sign)
            total = add(total, part)
        return total

    def scores(self, theta: Floats, block: Block) -> Floats:
        """A row for each person."""
        weights = block.weights[block.data["_first"] > 0]
        scores = np.zeros((len(weights), len(theta)))
        for units in self._units(block):
            posterior = self._posterior(theta, False, units)
            own = np.einsum("uj,ujp->up", posterior.mass, _node_scores(theta[-1], units, posterior))
            np.add.at(scores, units.person, own * units.sign[:, None])
        return scores * weights[:, None]

    def expected_elapsed(self, theta: Floats, block: Block) -> Floats:
        parts = [np.empty(0)]
        for units in self._units(block):
            if len(left := np.flatnonzero(units.data["_left"] > 0)):
                posterior = self._posterior(theta, False, units)
                mass, extra = posterior.mass[units.unit[left]], theta[units.x.shape[1] : -1]
                data = _repeated({name: column[left] for name, column in units.data.items()}, mass.shape[1])
                given = self.spells.expected_elapsed(data, posterior.eta[left].ravel(), extra).reshape(mass.shape)
                parts.append(np.where(mass > 1e-14, mass * given, 0).sum(axis=1))
        return np.concatenate(parts)

    def _evaluate(self, theta: Floats, complete: bool, units: _Units, weight: Floats) -> Evaluation:
        posterior, size, sd = self._posterior(theta, complete, units), units.x.shape[1], theta[-1]
        mass = posterior.mass * weight[:, None]
        scores = _node_scores(sd, units, posterior)
        means = np.einsum("uj,ujp->up", posterior.mass, scores)
        by_row, lever = mass[units.unit], _lever(sd, units, posterior)[units.unit]
        rows = posterior.rows.information * by_row
        # The rows' information in (eta, extra), with sd as one more coefficient, on v.
        with_eta = np.vstack([rows[0, 1:].sum(axis=2), (rows[0, 0] * lever).sum(axis=1)])
        information = np.empty((len(theta), len(theta)))
        information[:size, :size] = (units.x.T * rows[0, 0].sum(axis=1)) @ units.x
        information[size:, :size] = with_eta @ units.x
        information[:size, size:] = information[size:, :size].T
        information[size:-1, size:-1] = rows[1:, 1:].sum(axis=(2, 3))
        information[-1, size:-1] = information[size:-1, -1] = (rows[0, 1:] * lever).sum(axis=(1, 2))
        bend = 2 * units.tilt[units.unit] @ (posterior.rows.slopes[0] * by_row).sum(axis=1)
        information[-1, -1] = (rows[0, 0] * lever**2).sum() - bend
        if not complete:
            spread = (scores - means[:, None]).reshape(-1, len(theta))
            information -= (spread.T * mass.ravel()) @ spread
        value = np.where(weight != 0, posterior.log_likelihood, 0) @ weight
        return Evaluation(float(value), weight @ means, (information + information.T) / 2)

    def _posterior(self, theta: Floats, complete: bool, units: _Units) -> _Posterior:
        size, sd = units.x.shape[1], float(theta[-1])
        extra, centre = theta[size:-1], units.x @ theta[:size] + units.tilt[units.unit] * sd**2
        cliff = 1.5 * self.spells.standard(extra).resolution / max(abs(sd), 1e-9)
        mode, spread = self._modes(units, centre, sd, extra, cliff)
        reach = np.minimum(6.5, 14 * spread)
        needed = np.nan_to_num(2 * reach / np.minimum(0.7 * spread, cliff), nan=0).max()
        count = int(np.clip(np.ceil(needed), 2, _MOST_NODES)) * self.spells.fineness + 1
        nodes = mode[:, None] + reach[:, None] * np.linspace(-1, 1, count)
        eta = centre[:, None] + sd * nodes[units.unit]
        flat = self.spells.log_likelihood(_repeated(units.data, count), eta.ravel(), extra, complete=complete)
        value, slopes, information = (part.reshape(*part.shape[:-1], *eta.shape) for part in flat)
        log_terms = np.add.reduceat(np.where(np.isnan(value), -np.inf, value), units.starts) - nodes**2 / 2
        top = log_terms.max(axis=1)
        mass = np.exp(log_terms - top[:, None])
        total = mass.sum(axis=1)
        # Far nodes have no mass, and slopes that may have overflowed.
        idle = (mass < 1e-15)[units.unit]
        rows = Curved(value, np.where(idle, 0, slopes), np.where(idle, 0, information))
        log_likelihood = top + np.log(total * 2 * reach / (count - 1) / np.sqrt(2 * np.pi))
        return _Posterior(log_likelihood, nodes, mass / total[:, None], eta, rows)

    def _modes(self, units: _Units, centre: Floats, sd: float, extra: Floats, cliff: float) -> tuple[Floats, Floats]:
        """Each unit's posterior mode and spread, by Newton steps that are kept too short to go over the cliff."""
        mode = np.zeros(len(units.starts))
        for _ in range(40):
            rows = self.spells.log_likelihood(units.data, centre + sd * mode[units.unit], extra)
            slope = sd * np.add.reduceat(rows.slopes[0], units.starts) - mode
            precision = 1 + sd**2 * np.fmax(np.add.reduceat(rows.information[0, 0], units.starts), 0)
            step = np.clip(np.nan_to_num(slope / precision), -4 * cliff, 4 * cliff)
            mode += step
            if not (step**2 * precision > 0.01).any():
                break
        return mode, 1 / np.sqrt(precision)

    def _units(self, block: Block) -> Iterator[_Units]:
        firsts = np.flatnonzero(block.data["_first"])
        bounds = np.append(firsts, len(block.data["_first"]))
        for first, last in pairwise([*run_starts(firsts // _ROWS_AT_ONCE), len(firsts)]):
            yield self._of_persons(block, np.arange(first, last), bounds)

    def _of_persons(self, block: Block, persons: Ints, bounds: Ints) -> _Units:
        """A known elapsed time u tells of the frailty through f0(u). It joins the person's rows, and is divided out."""
        data, heads = block.data, bounds[persons]
        under_way = data["_under_way"][heads] > 0
        known = under_way & (data["_left"][heads] == 0)
        late, stationary = np.flatnonzero(known), self.spells.elapsed == "stationary"
        own = np.arange(heads[0], bounds[persons[-1] + 1])
        source = np.concatenate([own, heads[late], heads[late]])
        unit = np.repeat(np.arange(len(persons)), bounds[persons + 1] - heads)
        unit = np.concatenate([unit, late, len(persons) + np.arange(len(late))])
        order = np.argsort(unit, kind="stable")
        source, unit, added = source[order], unit[order], order >= len(own)
        columns = {name: column[source] for name, column in data.items()}
        elapsed = columns["_entry"][added]
        # f0 is the density g, or else the survival over a mean that is proportional to exp(sd v).
        for name, value in ("_entry", 0), ("_lower", elapsed), ("_upper", np.nan if stationary else elapsed):
            columns[name][added] = value
        if "_later" in columns:
            columns["_later"][added] = np.nan
        tilt = 1.0 * (under_way & self.length_biased) - (known & stationary)
        of = np.append(np.arange(len(persons)), late)
        sign = np.append(np.ones(len(persons)), -np.ones(len(late)))
        return _Units(block.x.take(source).dense(), columns, unit, run_starts(unit), persons[of], sign, tilt[of])


def _repeated(data: Data, count: int) -> Data:
    return {name: np.repeat(column, count) for name, column in data.items()}


def _lever(sd: float, units: _Units, posterior: _Posterior) -> Floats:
    """The derivative of the linear predictor in sd."""
    return posterior.nodes + 2 * sd * units.tilt[:, None]


def _node_scores(sd: float, units: _Units, posterior: _Posterior) -> Floats:
    """The score of each unit at each node."""
    slopes = posterior.rows.slopes
    by_x = np.add.reduceat(slopes[0][..., None] * units.x[:, None], units.starts)
    totals = np.add.reduceat(slopes, units.starts, axis=1)
    by_sd = totals[0] * _lever(sd, units, posterior)
    return np.concatenate([by_x, np.moveaxis(totals[1:], 0, 2), by_sd[..., None]], axis=2)
