"""Steps of unlike width: the formula gives the hazard of each unit of time, and a step's units multiply up."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats, tally
from sojourn.models.core.competing import survived
from sojourn.models.core.regression import Block, Data, Likelihood, Regression, Slopes
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.discrete.links import Link
from sojourn.schemas.errors import FitError


def in_units(sample: Sample, formula: str, link: Link) -> Sample:
    """With a row for each unit of each period."""
    if not all(
        sample.rows.map(lambda frame: frame.select((pl.col("period", "width") % 1 == 0).all()).row(0) == (1, 1))
    ):
        raise FitError('uneven = "exact" needs periods of whole units of time. Use kind = "parametric" or "cox".')
    units = partial(_units, at_waves=sample.outline.layout != "periods")
    rows = sample.rows.keep(units, spill=False)
    if any(rows.map(lambda frame: (frame["_other"] > 1).any())):
        terms, exits = Terms.learn(formula, rows), sample.rows.view(lambda frame: frame.with_columns(event="exit"))
        any_exit = _rough(sample, terms, link, exits.view(units))
        rows = rows.keep(partial(_survived, terms, link, any_exit, _rough(sample, terms, link, rows)), spill=False)
    return replace(sample, rows=rows, widths=[1])


def _rough(sample: Sample, terms: Terms, link: Link, rows: Shards[pl.DataFrame]) -> Floats:
    regression = Regression(sample, terms, Units(link), rows, collapse=False)
    return regression.own(regression.maximise(regression.start(link.link(0.1)))).theta


def _survived(terms: Terms, link: Link, of_exits: Floats, of_event: Floats, frame: pl.DataFrame) -> pl.DataFrame:
    """With `_share` at the hazards of these two fits."""
    x, units, one = terms.matrix(frame), floats(frame, "_other"), np.ones(frame.height)
    with np.errstate(all="ignore"):
        share = link.hazard(x.dot(of_event), one) / link.hazard(x.dot(of_exits), one)
        part = survived(units * link.cumulative(x.dot(of_exits), one), share, units.clip(1))
    return frame.with_columns(_share=np.where(units > 1, part, floats(frame, "_share")))


def _units(frame: pl.DataFrame, *, at_waves: bool) -> pl.DataFrame:
    """`_shared` is 1 in the first unit of those in which an event may lie, and 2 in the others.

    `_share` is the part of the unit that is survived, and `_other` the width of a step that ends in another exit.
    """
    unit, width = pl.col("_unit"), pl.col("width")
    frame = frame.with_columns(_unit=pl.int_ranges(width.cast(pl.Int64))).explode("_unit")
    # In a file of periods, a row stops when its exit comes.
    ends = (pl.col("event") == 1) & (at_waves | (unit == width - 1))
    other = (pl.col("exit") > pl.col("event")) & at_waves
    moved = {name: pl.col(name) + unit for name in ("period", "t_start", "wave") if name in frame}
    return frame.with_columns(
        **moved | ({"t_stop": moved["period"]} if "t_stop" in frame else {}),
        width=1,
        _shared=pl.when(ends).then(1 + (at_waves & (unit > 0)).cast(pl.Int8)).otherwise(0),
        _share=pl.when(ends).then(0).when(other).then((width + 1) / (2 * width)).otherwise(1),
        _other=other * width,
    ).drop("_unit")


class Units(Likelihood):
    """A step with an event contributes g(H) = log(1 - exp(-H)), where H sums its units' cumulative hazards."""

    columns = ("_shared", "_share")
    coupled = True

    def __init__(self, link: Link) -> None:
        self.link = link

    def slopes(self, data: Data, eta: Floats, extra: Floats) -> Slopes:
        one = np.ones(len(eta))
        value, slope = -data["_share"] * self.link.cumulative(eta, one), self.link.cumulative_slope(eta, one)
        rows, starts, total = self._steps(data, eta)
        value[rows[starts]] = np.log(-np.expm1(-total))
        factor = -data["_share"]
        factor[rows] = np.repeat(1 / np.expm1(total), np.diff(starts, append=len(rows)))
        return Slopes(value, factor * slope)

    def coupling(self, theta: Floats, block: Block) -> Floats:
        """The information has -g'' u u' with u = sum(H'_j x_j), where differencing in eta moves all units together."""
        eta = block.x.dot(theta)
        rows, starts, total = self._steps(block.data, eta)
        if not len(rows):
            return np.zeros((len(theta), len(theta)))
        odds, slope = 1 / np.expm1(total), self.link.cumulative_slope(eta[rows], np.ones(len(rows)))
        weight = block.weights[rows[starts]]
        bend, sums = np.where(weight != 0, weight * odds * (1 + odds), 0), block.x.sum_runs(starts, slope, rows)
        whole = np.repeat(bend * np.add.reduceat(slope, starts), np.diff(starts, append=len(rows)))
        return np.asarray((sums.T * bend) @ sums - block.x.gram(tally(rows, whole * slope, len(eta))))

    def _steps(self, data: Data, eta: Floats) -> tuple[Ints, Ints, Floats]:
        """The units of the steps with an event, where among them each step begins, and each step's H."""
        rows = np.flatnonzero(data["_shared"])
        starts = np.flatnonzero(data["_shared"][rows] == 1)
        return rows, starts, np.add.reduceat(self.link.cumulative(eta[rows], np.ones(len(rows))), starts)


def width_warnings(sample: Sample, link: str, *, by_duration: bool) -> list[str]:
    """An offset for the width is all that a cloglog needs, if the hazard is constant and the widths are the waves'."""
    widths = sample.widths
    if len(widths) < 2 or widths[-1] - widths[0] < 1e-6 * widths[0]:
        return []
    faults = [f'a {link}, unlike link = "cloglog", ignores that a wider one holds more events'] * (link != "cloglog")
    faults += ["one period's term then covers unlike stretches of time"] * by_duration
    faults += ["an exit cuts its period short"] * (sample.outline.layout == "periods")
    whole = not (widths[0] % 1 or widths[-1] % 1)
    mend = 'uneven = "exact" gives the hazard of each unit of time' if whole else 'Use kind = "parametric" or "cox"'
    return [f"Periods are from {widths[0]:g} to {widths[-1]:g} wide, and {', and '.join(faults)}. {mend}."] * bool(
        faults
    )
