"""Competing exits from a spell, as a multinomial logit on its periods."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import model_validator
from scipy import special

from sojourn.models.core.arrays import Floats, levels_of
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.formula import parse
from sojourn.models.core.margins import WithMargins
from sojourn.models.core.period_margins import add_period_margins
from sojourn.models.core.profiles import CLOCK, check_profile, profile_frame, seen_clock
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec, WithExit
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.multinomial.curves import exit_curves
from sojourn.models.logits.fitting import Logits
from sojourn.models.logits.moves import Moves
from sojourn.models.occupancy.periods import in_order, row_counts
from sojourn.schemas.errors import FitError, StudyError, listing
from sojourn.schemas.outline import Outline

OTHER = "other"


class Multinomial(WithMargins, WithExit):
    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, values in self.profiles.items():
            check_profile(name, values, parse(self.formula).variables, CLOCK)
        self.check_margins()
        return self

    def table(self, outline: Outline) -> str:
        return "person_spell_period"

    def columns(self, outline: Outline) -> list[str]:
        return ["period", "width", "state", "next_state"]

    def takes_counts(self) -> bool:
        return True

    def outcomes(self, outline: Outline) -> dict[str, str]:
        return super().outcomes(outline) | {"exit": "A covariate needs another name."}

    def expand(self, name: str, outline: Outline) -> dict[str, Spec]:
        return {name: self.model_copy(update={"to": None})} if self.to == ["*"] else super().expand(name, outline)

    def check(self, outline: Outline) -> None:
        if not outline.has_periods:
            raise StudyError(
                "a multinomial model needs periods, which only whole-number durations have. Round the durations up "
                'with ceil(), or use kind = "cox" with to = "*".'
            )
        if not outline.destinations:
            raise StudyError(
                "a multinomial model needs destinations: a panel of states, or [durations] next_state. For one kind "
                'of exit, use kind = "discrete".'
            )

    def restrictions(self, smaller: Spec) -> list[str] | None:
        return [] if isinstance(smaller, Multinomial) and set(smaller.to or ()) == set(self.to or ()) else None

    def fit(self, sample: Sample) -> Result:
        states = set(levels_of(sample.rows, "state")["state"])
        exits = row_counts(sample.rows.view(_exits), "state", "next_state")
        if not (n_exits := int(exits["_n"].sum())):
            raise FitError(f"none of the {sample.n_rows:,} rows has an event.")
        apart, pooled = self._destinations(set(exits["next_state"]))
        moves = Moves([apart + [OTHER] * pooled])
        logits = Logits(sample, self.formula, moves, sample.rows.view(partial(_numbered, apart)))
        result = logits.fitted()
        assert result.estimates is not None and result.predictor is not None
        result.summary["n_events"] = n_exits
        result.warnings += self._cautions(sample, states, exits, apart)
        result.predictor["destinations"] = moves.flat
        if self.profiles:
            clock = seen_clock(sample, sample.width)
            for name, values in self.profiles.items():
                rows = profile_frame(values, clock)
                x = logits.terms.new_matrix(rows, f"profiles.{name}")
                result.curves += exit_curves(name, sample, result.estimates, moves, x, rows)
        add_period_margins(self, sample, result, _hazards, outcomes=moves.flat)
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """The hazard of any exit in each row's period, and that of each destination."""
        x, moves = Terms.from_json(stored["terms"]).new_matrix(frame, "the new rows"), Moves([stored["destinations"]])
        chances, errors = moves.predicted(Estimates.from_json(stored["estimates"]), x, 0)
        chances[:, 0] = 1 - chances[:, 0]
        columns: dict[str, Floats] = {}
        for at, of in enumerate(["", *(f"[{destination}]" for destination in moves.flat)]):
            columns |= {f"hazard{of}": chances[:, at], f"hazard_se{of}": errors[:, at]}
        return pl.DataFrame(columns)

    def _destinations(self, seen: set[str | None]) -> tuple[list[str], bool]:
        """Those that are kept apart, and whether there are other exits."""
        known = {state for state in seen if state is not None}
        apart = [state for state in dict.fromkeys(self.to or in_order(known)) if state in known]
        pooled = bool(seen - set(apart))
        if pooled and OTHER in apart:
            raise StudyError(f"the remaining exits are pooled as {OTHER!r}, so give that state another name.")
        return apart, pooled

    def _cautions(self, sample: Sample, states: set[str], exits: pl.DataFrame, apart: list[str]) -> list[str]:
        warnings = []
        if unseen := [state for state in self.to or () if state not in apart]:
            warnings.append(f"No fitted row ends in {listing(unseen)}, which therefore has no terms.")
        if not self.to and (unknown := exits.filter(pl.col("next_state").is_null())["_n"].sum()):
            warnings.append(f"{unknown:,} exits have no next_state, and are pooled as {OTHER!r}.")
        repeated = exits.filter(pl.col("state") == pl.col("next_state"))["state"]
        barred = in_order(states & set(apart) - set(repeated))
        if barred and "state" not in parse(self.formula).variables:
            warnings.append(
                f"Periods in {listing(barred)} cannot end in their own state, yet count as at risk of it. Choose one "
                'state with `where`, or use kind = "multistate".'
            )
        if len(sample.widths) > 1:
            warnings.append(
                f"Periods are from {sample.widths[0]:g} to {sample.widths[-1]:g} wide, and a logit ignores that a "
                'wider one holds more events. kind = "markov" allows for it, as does "discrete" with uneven = "exact".'
            )
        return warnings


def _hazards(eta: Floats, width: Floats) -> tuple[Floats, Floats]:
    chances = special.softmax(np.vstack([eta, np.zeros(len(width))]), axis=0)[:-1]
    return chances, chances[:, None] * (np.eye(len(eta))[..., None] - chances)


def _exits(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.select("^(state|next_state|_n)$").filter(frame["exit"] == 1)


def _numbered(apart: list[str], frame: pl.DataFrame) -> pl.DataFrame:
    ends, choice = np.flatnonzero(frame["exit"].to_numpy()), np.zeros(frame.height, dtype=np.int32)
    numbers = {state: number for number, state in enumerate(apart, 1)}
    choice[ends] = frame["next_state"][ends].replace_strict(numbers, default=len(apart) + 1).to_numpy()
    return frame.with_columns(_origin=pl.lit(0, pl.Int32), _choice=choice)
