"""The moves that were seen, and the transition matrices that their logits give."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Flags, Floats
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.implied import Numbers
from sojourn.models.core.terms import Terms
from sojourn.models.logits.moves import Moves
from sojourn.models.occupancy.periods import in_order, state_numbers


@dataclass(frozen=True)
class Steps:
    states: list[str]
    # Whether some period starts in the row's state and ends in the column's.
    seen: Flags

    @classmethod
    def of(cls, pairs: pl.DataFrame) -> Self:
        states = in_order({*pairs["state"], *pairs["_next"]})
        seen = np.zeros((len(states),) * 2, dtype=bool)
        seen[tuple(column.cast(pl.Enum(states)).to_physical().to_numpy() for column in pairs)] = True
        return cls(states, seen)

    def to_json(self) -> dict[str, Any]:
        return {"states": self.states, "seen": np.argwhere(self.seen).tolist()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        pairs = [[stored["states"][number] for number in pair] for pair in stored["seen"]]
        return cls.of(pl.DataFrame(pairs, ["state", "_next"], orient="row"))

    @property
    def left(self) -> Flags:
        """The states in which some period starts. The others are absorbing."""
        return np.asarray(self.seen.any(axis=1))

    @property
    def allowed(self) -> Flags:
        return self.seen & ~np.eye(len(self.states), dtype=bool)

    @property
    def reachable(self) -> Flags:
        return np.linalg.matrix_power(self.seen | np.eye(len(self.states), dtype=bool), len(self.states))

    @property
    def moves(self) -> Moves:
        rows = zip(self.states, self.allowed, strict=True)
        return Moves([[f"{state}->{self.states[to]}" for to in np.flatnonzero(row)] for state, row in rows])

    def numbered(self, frame: pl.DataFrame) -> pl.DataFrame:
        before, after = (frame[name].cast(pl.Enum(self.states)).to_physical().to_numpy() for name in ("state", "_next"))
        choice = (self.allowed.cumsum(axis=1) * self.allowed)[before, after].astype(np.int32)
        return frame.with_columns(_origin=before.astype(np.int32), _choice=choice).with_columns(
            _before="_origin", _width="width"
        )

    def matrices(self, step: float, theta: Numbers, x: Floats) -> tuple[Numbers, Numbers]:
        """A move is taken to come halfway through its step."""
        stays, moves = self.moves.chances(theta, x)
        unit = np.eye(len(self.states))
        matrices = stays[..., None] * unit
        matrices[..., self.allowed] = moves
        return matrices, step * (unit + matrices) / 2

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        x = Terms.from_json(stored["terms"]).new_matrix(frame, "the new rows")
        estimates, moves = Estimates.from_json(stored["estimates"]), self.moves
        if "state" not in frame:
            columns: dict[str, Floats] = {}
            for origin, labels in enumerate(moves.labels):
                columns |= dict(zip(labels, moves.predicted(estimates, x, origin)[0].T[1:], strict=True))
            return pl.DataFrame(columns)
        before = state_numbers(frame["state"], self.states)
        found = np.where(before.is_null().to_numpy()[:, None], np.nan, np.zeros((len(x), len(self.states))))
        for origin in before.drop_nulls().unique():
            rows = (before == origin).arg_true().to_numpy()
            ends = [origin, *np.flatnonzero(self.allowed[origin])]
            found[np.ix_(rows, ends)] = moves.predicted(estimates, x[rows], origin)[0]
            found[rows[np.isnan(x[rows]).any(axis=1)]] = np.nan
        return pl.DataFrame(found, [f"probability[{state}]" for state in self.states], orient="row")
