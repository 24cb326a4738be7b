"""The accounts of a derivation, added up over its batches, and the check of their small frames."""

from collections import Counter

import polars as pl

from sojourn.schemas.derived import Check, Derived
from sojourn.schemas.ingested import Count
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.schemas.tables.validation import check_frame
from sojourn.transforms.plan import CHECKED_AT_ONCE, Piece
from sojourn.transforms.staging.prepare import Prepared
from sojourn.transforms.staging.stage import persons

_ODDITIES = {
    "revived": (
        "An absorbing state is followed by another state for {persons}. The later spells are kept; "
        "if the state can be left, take it out of [spells] absorbing."
    ),
    "instant": (
        "An event comes at entry, with no time at risk, for {persons}. Such a spell has no period, so "
        "models of periods do not see its event. If it means 'within the first unit', add 1 to the durations."
    ),
    "no_destination": "A spell ends in an event and has no `next_state` for {persons}.",
}
_STEPS = ("source", "episodes", *DERIVED_TABLES[:3], "spell starts", "spells at risk", "reported events")
_SHORT_SHARE = 0.01


class Ledger:
    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self._tally = Counter(prepared.tally)
        self._destinations: set[str] = set()
        self._unchecked: dict[str, list[pl.DataFrame]] = {}
        self._examples: dict[str, list[str]] = {}
        self._found = Counter[str]()
        self._n_odd = Counter[str]()
        self._incomplete = Counter[tuple[str, str]]()

    def add(self, piece: Piece) -> None:
        """Batches must come in their order."""
        self._tally.update(piece.tally)
        self._destinations |= piece.destinations
        self._incomplete += piece.incomplete
        self._found += piece.found
        self._unchecked |= {name: [] for name in piece.tables if name not in self._unchecked}
        for name, frame in piece.frames.items():
            waiting = self._unchecked[name]
            waiting += [frame] * (frame.height < CHECKED_AT_ONCE)
            # Wide rows take more memory, and so wait less long.
            if sum(one.height for one in waiting) >= CHECKED_AT_ONCE * 20 // max(frame.width, 20):
                self._check(name)
        for kind, ids in piece.oddities.items():
            self._n_odd[kind] += len(ids)
            self._examples[kind] = [*self._examples.get(kind, []), *ids][:5]

    def _check(self, name: str) -> None:
        if waiting := self._unchecked[name]:
            check_frame(self._prepared.plan.tables[name].own, pl.concat(waiting))
            waiting.clear()

    def close(self) -> Derived:
        plan = self._prepared.plan
        for name in self._unchecked:
            self._check(name)
        destinations = [name for name in plan.outline.destinations if name in self._destinations]
        counts = [
            Count(step=step, unit=unit, outcome=outcome, n=n) for (step, unit, outcome), n in self._tally.items() if n
        ]
        counts.sort(key=lambda count: (*_STEPS, count.step).index(count.step))
        checks = [Check.of_values(name) for name in plan.tables if name in self._unchecked]
        odd = [_ODDITIES[kind].format(persons=persons(self._examples[kind], n)) for kind, n in self._n_odd.items() if n]
        lost = [f"Left out of {step}: {n:,} with a missing {name}." for (step, name), n in self._incomplete.items()]
        found = self._found
        facts = {
            "destinations": destinations,
            "holes": found["holes"] > 0,
            "weights_by_wave": found["weight_changes"] > 0 or plan.shape.replicates_by_wave,
        }
        if found["short_stays"] and found["short_stays"] >= _SHORT_SHARE * found["stays"]:
            lost.append(_too_short(found["short_stays"] / found["stays"], plan.episodes.unit))
        return Derived(
            outline=plan.outline.model_copy(update=facts),
            counts=counts,
            checks=checks,
            sql=self._prepared.sql,
            warnings=[*self._prepared.warnings, *odd, *lost],
        )


def _too_short(share: float, unit: str | None) -> str:
    mend = "Give the times as numbers in a smaller unit" if unit in (None, "day") else 'Write [episodes] unit = "day"'
    return (
        f"{share:.0%} of the stays in [episodes] are lost, since they are too short to have a {unit or 'wave'} of "
        f"their own. The spells on either side may then merge, so that hazards come out too low. {mend}."
    )
