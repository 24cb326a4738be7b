"""Attrition weights: one over the chance of having been observed at every wave so far.

They are worked out within each batch from the person's earlier rows, so no table of them is held.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, run_starts
from sojourn.models.core.shards import Shards
from sojourn.models.core.spec import Spec
from sojourn.models.core.survey import Replicates, Survey
from sojourn.models.core.table import Altered, Readable
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import identifier
from sojourn.schemas.tables.derived import ATTRITION, PERIODS

if TYPE_CHECKING:
    from sojourn.models.core.terms import Terms

# Why a row has no attrition weight.
LOST = ("_after_gap", "_no_chance")
# For the logit's columns, beside a model's own.
_OWN = "_logit_"
# The log of a product whose square would overflow. Only a replicate that drops the person comes near it.
_LARGEST = 300


def inverse_products(person: Ints, eta: Floats, *, own_step: bool = True) -> Floats:
    """For rows in order, each with the log odds of being observed at the next wave."""
    logs, starts = np.logaddexp(0, -eta), run_starts(person)
    totals = np.cumsum(logs)
    before = np.repeat((totals - logs)[starts], np.diff(starts, append=len(person)))
    return np.asarray(np.exp(np.minimum(totals - before - (0 if own_step else logs), _LARGEST)))


@dataclass(frozen=True)
class Chances:
    """The fitted logit, and how far it follows each person."""

    terms: "Terms"
    theta: Floats
    cap: float
    absorbing: list[str]
    # By person_no: the wave before the first gap, and the last wave up to which every chance is known.
    unbroken: Ints
    known: Ints

    def weigh(self, steps: bool, own_step: bool, frame: pl.DataFrame) -> pl.DataFrame:
        own = frame.select(pl.selectors.starts_with(_OWN).name.map(lambda name: name.removeprefix(_OWN)))
        person, wave = frame["person_no"].to_numpy(), own["wave"].to_numpy()
        at_risk = (wave < self.known[person]) & ~own["state"].is_in(self.absorbing).to_numpy()
        eta = np.full(frame.height, np.inf)
        if at_risk.any():
            eta[at_risk] = self.terms.matrix(own.filter(at_risk)).dot(self.theta)
        factor = np.minimum(inverse_products(person, eta, own_step=own_step), self.cap)
        lost = {name: wave + steps > last[person] for name, last in zip(LOST, (self.unbroken, self.known), strict=True)}
        frame = frame.with_columns(_w=pl.col("_w") * factor, **lost)
        return frame.filter("_chosen").drop("_chosen", pl.selectors.starts_with(_OWN))


@dataclass(frozen=True)
class Retention:
    chances: Chances
    calendar: Ints
    # For each replicate: its multiplier, and the person, wave and change in the inverse product of each kept step.
    refits: Callable[[], Iterator[tuple[Floats, Iterator[tuple[Ints, Ints, Floats]]]]]

    def weighing(self, table: Readable, *, steps: bool, own_step: bool) -> Readable:
        """`steps` if a row needs the next wave, as a period does, and `own_step` if its weight includes that chance."""
        return _Weighed(table, self.chances, steps, own_step)

    def within(self, survey: Survey, *, at_end: bool) -> Survey:
        """With replicates that refit the logit. `at_end` if a row finds its multiplier at the wave that it reaches."""
        if (base := survey.replicates) is None:
            return survey
        keys = {field.name: getattr(base, field.name) for field in fields(base)}
        keys["waves"] = self.calendar
        return replace(survey, replicates=_Reweighted(**keys, each=partial(self._multipliers, base.waves, at_end)))

    def _multipliers(self, waves: Ints | None, at_end: bool) -> Iterator[Floats]:
        size = len(self.calendar)
        for multiplier, changes in self.refits():
            by_wave = multiplier.reshape(-1, 1 if waves is None else len(waves))
            if waves is not None:
                by_wave = by_wave[:, np.searchsorted(waves, self.calendar, side="right") - 1]
            ratio = np.full((len(by_wave), size), np.nan)
            ratio[:, 0] = 1
            for person, wave, change in changes:
                ratio[person, np.searchsorted(self.calendar, wave) + at_end] = change
            for at in range(1, size):
                ratio[:, at] = np.where(np.isnan(ratio[:, at]), ratio[:, at - 1], ratio[:, at])
            yield (by_wave * ratio).ravel()


@dataclass(frozen=True, kw_only=True)
class _Reweighted(Replicates):
    each: Callable[[], Iterator[Floats]]

    def multipliers(self) -> Iterator[Floats]:
        return self.each()


@dataclass(frozen=True)
class _Weighed(Altered):
    """A table whose shards have the weights in `_w`, and the flags in `LOST`."""

    chances: Chances
    steps: bool
    own_step: bool

    def shards(self, select: Mapping[str, str], where: str | None) -> Shards[pl.DataFrame]:
        names = ("wave", "state", *self.chances.terms.variables)
        if lacking := [name for name in names if name not in self.columns]:
            raise StudyError(
                f"[design] attrition: periods have no column {listing(lacking)}. Make it a covariate.", key="design"
            )
        condition = identifier(where) if where and where in self.columns else where or "true"
        # The rows that `where` leaves out still count in the products of later ones.
        own = {"_chosen": f"coalesce(CAST(({condition}\n) AS BOOLEAN), false)"} | {
            _OWN + n: identifier(n) for n in names
        }
        rows = self.table.shards({"_w": "CAST(1 AS DOUBLE)", **select, **own}, None)
        return rows.view(partial(self.chances.weigh, self.steps, self.own_step))


def takes_attrition_weights(spec: Spec, outline: Outline, warnings: list[str]) -> bool:
    """Refuses a model that they would make wrong, and warns of one that has no use for them."""
    if spec.table(outline) not in (PERIODS, "person_wave"):
        warnings.append(
            f"{spec.kind} takes no attrition weights, since it has no row for each period, and is fitted without them. "
            "life_table, discrete, cox and parametric take them."
        )
        return False
    if spec.joins_rows():
        raise StudyError(
            "this model joins a person's waves, and so needs one weight for each person, where [design] attrition "
            "gives one for each period. Set weighted = false."
        )
    if ATTRITION in (getattr(spec, "to", None) or ()) and ATTRITION not in outline.states:
        raise StudyError("attrition weights leave out the periods that end in attrition. Set weighted = false.")
    return True
