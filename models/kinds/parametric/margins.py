"""Margins of a fitted law."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.polynomial import legendre

from sojourn.models.core.arrays import Floats, floats, levels_of
from sojourn.models.core.margins import CELLS, Averager, WithMargins, add_margins, most_points
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.laws.predictor import Predictor

_NODES, _WEIGHTS = legendre.leggauss(8)


def add_law_margins(
    spec: WithMargins, sample: Sample, result: Result, predictor: Predictor, rows: Shards[pl.DataFrame]
) -> None:
    """`rows` have `_upper`, the time by which each event had come."""
    if not spec.margins:
        return
    times = floats(levels_of(rows, "_upper").drop_nulls(), "_upper")
    times = times[np.unique(np.linspace(0, len(times) - 1, most_points(sample)).round().astype(int))]
    horizon = spec.horizon or float(times[-1])
    # Panels shrink towards 0, where a Weibull curve is not smooth, and end wherever the hazard jumps.
    cuts = [0, *horizon * 0.25 ** np.arange(2, 10), *np.linspace(0, horizon, 9), *predictor.segments([])[0]]
    panels = np.array(list(pairwise(np.unique(np.minimum(cuts, horizon))))).reshape(-1, 2)
    half = np.diff(panels) / 2
    nodes, areas = (panels[:, :1] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()
    add_margins(spec, sample, result, _Law(predictor, times, nodes, areas, horizon))


@dataclass
class _Law(Averager):
    predictor: Predictor
    times: Floats
    # The quadrature of the restricted mean.
    nodes: Floats
    areas: Floats
    horizon: float

    def __post_init__(self) -> None:
        self.terms, clock = self.predictor.terms, self.predictor.segments([])[1]
        self.held = [name for name in self.terms.variables if name not in clock]
        survival = [("survival", None, time) for time in self.times.tolist()]
        self.curves = [*survival, ("restricted_mean", None, self.horizon)]

    def of_spells(self, theta: Floats, spells: pl.DataFrame, sloped: bool) -> Floats:
        predictor = replace(self.predictor, estimates=replace(self.predictor.estimates, theta=theta))
        times, weights = np.append(self.times, self.nodes), floats(spells, "_w")
        total = np.zeros((len(times), 1 + len(theta)))
        for rows, forecast in predictor.forecasts(spells, np.arange(spells.height), "margins"):
            weight, size = weights[rows], max(CELLS // (8 * forecast.x.size + 1), 1)
            for start in range(0, len(times), size):
                own = times[start : start + size]
                each = replace(forecast, x=np.tile(forecast.x, (len(own), 1, 1)))
                hazard = each.sloped_cumulative(own.repeat(len(weight))).reshape(len(own), len(weight), -1)
                alive = weight * np.exp(-hazard[..., 0])
                slopes = np.where(alive[..., None] == 0, 0, hazard[..., 1:])
                total[start : start + size] += np.column_stack([alive.sum(axis=1), -(alive[:, None] @ slopes)[:, 0]])
        return np.vstack([total[: len(self.times)], self.areas @ total[len(self.times) :]])[:, : None if sloped else 1]
