"""Margins of a model on periods, with one exit or several, averaged over any frailty."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, floats, levels_of
from sojourn.models.core.margins import CELLS, Averager, WithMargins, add_margins, step_areas, with_area
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.profiles import CLOCK, clock_of
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.terms import Terms
from sojourn.schemas.errors import FitError, StudyError

# From each exit's linear predictor and the periods' widths: each exit's hazard k, and its derivatives [k, j] in them.
Hazards = Callable[[Floats, Floats], tuple[Floats, Floats]]
# From the parameters that follow the formula's: what each class of people adds to the predictor, and their shares.
Mixture = Callable[[Floats], tuple[Floats, Floats]]

_MOST_PERIODS = 100_000


def add_period_margins(
    spec: WithMargins,
    sample: Sample,
    result: Result,
    hazards: Hazards,
    *,
    outcomes: Sequence[str] | None = None,
    mixtures: Mapping[str, Mixture] | None = None,
) -> None:
    """With `outcomes`, the parameters are a copy of the formula's columns for each. `mixtures` is by state.

    A single mixture serves every state.
    """
    if not spec.margins:
        return
    assert result.terms is not None
    width = sample.width
    last = float(max(sample.rows.map(lambda frame: (frame["period"] - 1 + frame["width"]).to_numpy().max())))
    if (spec.horizon or 0) > _MOST_PERIODS * width:
        raise StudyError(f"`horizon` lies past {_MOST_PERIODS:,} periods.")
    starts = width * np.arange(math.ceil(max(last, (spec.horizon or 0) - width) / width - 1e-9))
    clock = _workable(clock_of(pl.Series(starts + 1), width), sample, result.terms)
    times = floats(clock, "t_stop")
    shown = times[starts[: len(times)] < last]
    if len(shown) < (starts < last).sum():
        result.warnings.append(
            f"The formula has no hazard for period {starts[len(shown)] + 1:g}, so the margins' curves stop before it. "
            "A smooth function of `period` would have one."
        )
    horizon = spec.horizon or (shown[-1] if len(shown) else last)
    areas = step_areas(times, 0, horizon) * (1 if horizon <= (len(times) + 1) * width else np.nan)
    averager = _Periods(result.terms, hazards, outcomes, mixtures or {}, clock, len(shown), areas, horizon)
    add_margins(spec, sample, result, averager)


def _workable(clock: pl.DataFrame, sample: Sample, terms: Terms) -> pl.DataFrame:
    """Up to the first period that the formula has no level for."""
    example = sample.rows.first(lambda frame: frame.head(1).drop(CLOCK, strict=False))

    def works(periods: pl.DataFrame) -> bool:
        try:
            terms.matrix(example.join(periods, how="cross"))
        except FitError:
            return False
        return True

    if works(clock):
        return clock
    unseen = np.flatnonzero(~np.isin(floats(clock, "period"), floats(levels_of(sample.rows, "period"), "period")))
    return clock.head(next((at for at in unseen.tolist() if not works(clock[at])), 0))


@dataclass
class _Periods(Averager):
    terms: Terms
    link: Hazards
    outcomes: Sequence[str] | None
    mixtures: Mapping[str, Mixture]
    clock: pl.DataFrame
    # The periods that get rows. Later ones serve only the restricted mean.
    n_shown: int
    areas: Floats
    horizon: float

    def __post_init__(self) -> None:
        times = floats(self.clock, "t_stop")[: self.n_shown].tolist()
        self.read = ["width", *["state"] * (len(self.mixtures) > 1)]
        self.held = [name for name in dict.fromkeys([*self.terms.variables, *self.read]) if name not in CLOCK]
        self.hazards = [("hazard", outcome, None) for outcome in self.outcomes or ()] or [("hazard", None, None)]
        self.curves = [
            *(("survival", None, time) for time in times),
            ("restricted_mean", None, self.horizon),
            *(("incidence", outcome, time) for outcome in self.outcomes or () for time in times),
        ]

    def of_rows(self, theta: Floats, x: Matrix, rows: pl.DataFrame, sloped: bool) -> Floats:
        width = floats(rows, "width")

        def sums(weight: Floats, eta: Floats) -> Floats:
            hazard, slopes = self.link(eta, width)
            if not sloped:
                return (hazard @ weight)[:, None]
            by_beta = [np.concatenate([x.tdot(weight * slope) for slope in own]) for own in slopes]
            return np.column_stack([hazard @ weight, by_beta, slopes.sum(axis=1) @ weight])

        return self._averaged(theta, x, rows, sums, sloped)

    def of_spells(self, theta: Floats, spells: pl.DataFrame, sloped: bool) -> Floats:
        total, periods = np.zeros((len(self.curves), 1 + sloped * len(theta))), self.clock.height
        if not periods:
            return total + np.nan
        for part in spells.iter_slices(max(CELLS // (periods * len(self.terms.names)), 1)):
            x = self.terms.matrix(part.join(self.clock, how="cross", maintain_order="left_right"))
            # The column of ones gives the derivative in a frailty.
            dense = (
                np.column_stack([x.dense(), np.ones(x.shape[0])]).reshape(part.height, periods, -1) if sloped else None
            )
            total += self._averaged(theta, x, part, partial(self._curves, dense), sloped)
        return total

    def _betas(self, theta: Floats) -> Floats:
        return theta[: len(self.hazards) * len(self.terms.names)].reshape(len(self.hazards), -1)

    def _curves(self, x: Floats | None, weight: Floats, eta: Floats) -> Floats:
        """Arrays are by spell i and period t, after any axes for the exits."""
        hazard, slopes = self.link(eta, np.tile(floats(self.clock, "width"), len(weight)))
        hazard, slopes = (part.reshape(*part.shape[:-1], len(weight), -1) for part in (hazard, slopes))
        stays = np.maximum(1 - hazard.sum(axis=0), 0)
        alive = weight[:, None] * np.cumprod(stays, axis=1)
        before = np.column_stack([weight, alive[:, :-1]])
        leaving = before * hazard[: len(self.outcomes or ())]
        survival, exits = [alive.sum(axis=0)[:, None]], [leaving.sum(axis=1)[..., None]]
        if x is not None:
            by_level = 0.0
            for j, own in enumerate(np.divide(-slopes.sum(axis=0), stays, np.zeros_like(hazard), where=stays > 0)):
                # The derivatives of log survival in exit j's coefficients.
                logs = np.cumsum(own[..., None] * x, axis=1)
                found = np.einsum("it,itp->tp", alive, logs)
                survival, by_level = [*survival, found[:, :-1]], by_level + found[:, -1:]
                moved = np.einsum("kit,itp->ktp", before * slopes[: len(leaving), j], x[..., :-1])
                moved[:, 1:] += np.einsum("kit,itp->ktp", leaving[..., 1:], logs[:, :-1, :-1])
                exits.append(moved)
            survival, exits = [*survival, by_level], [*exits, np.zeros_like(exits[0])]
        curve, shown = with_area(np.hstack(survival), self.areas, weight.sum()), slice(self.n_shown)
        return np.vstack([curve[shown], curve[-1:], *np.cumsum(np.concatenate(exits, axis=2), axis=1)[:, shown]])

    def _averaged(
        self, theta: Floats, x: Matrix, rows: pl.DataFrame, sums: Callable[[Floats, Floats], Floats], sloped: bool
    ) -> Floats:
        """`sums` takes weights and eta. If `sloped`, its last column is the derivative in a shift of eta."""
        betas, weight, parts = self._betas(theta), floats(rows, "_w"), []
        eta, extra = np.array([x.dot(beta) for beta in betas]), theta[betas.size :]
        with np.errstate(all="ignore"):
            if not self.mixtures:
                return sums(weight, eta)[:, : -1 if sloped else None]
            for state, mixture in self.mixtures.items():
                own = weight * (rows["state"] == state).to_numpy() if len(self.mixtures) > 1 else weight
                parts.append(_mixed(mixture, extra, eta, partial(sums, own), sloped))
        return np.asarray(np.sum(parts, axis=0))


def _mixed(mixture: Mixture, extra: Floats, eta: Floats, sums: Callable[[Floats], Floats], sloped: bool) -> Floats:
    shifts, shares = mixture(extra)
    used = shares > 1e-14
    found = np.array([sums(eta + shift) for shift in shifts[used]])
    mean = np.tensordot(shares[used], found, 1)
    if not sloped:
        return mean
    moves = [np.subtract(mixture(extra + step), mixture(extra - step)) / 2e-6 for step in 1e-6 * np.eye(len(extra))]
    by_extra = [(shares * shift)[used] @ found[..., -1] + share[used] @ found[..., 0] for shift, share in moves]
    return np.column_stack([mean[:, :-1], *by_extra])
