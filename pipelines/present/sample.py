"""The published run: who was in it, where its spells went, and what it warned of."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from sojourn.pipelines.present.blocks import Block, Grid, Line
from sojourn.pipelines.present.numbers import counted, percent
from sojourn.schemas.ingested import Count
from sojourn.warehouse.reading import Warehouse

_UNITS = {
    "persons": ("person", "people"),
    "spells": ("spell", None),
    "person_spell_period": ("period at risk", "periods at risk"),
}


@dataclass(frozen=True)
class PublishedRun:
    # Its row of `meta.runs`.
    row: dict[str, Any]
    # The rows of each published table, by its label.
    sizes: dict[str, int]
    counts: list[Count]
    warnings: list[str]

    @classmethod
    def of(cls, warehouse: Warehouse) -> Self:
        this = f"WHERE run_id = {warehouse.run_id}"
        tables = warehouse.rows(f"SELECT schema_name, table_name, n_rows FROM meta.tables {this}")
        counts = warehouse.records(f"SELECT step, unit, outcome, n FROM meta.accounting {this} AND n > 0")
        return cls(
            warehouse.records(f"FROM meta.runs {this}")[0],
            {name if schema == "main" else f"{schema}.{name}": n for schema, name, n in tables},
            [Count(**count) for count in counts],
            [message for (message,) in warehouse.rows(f"SELECT message FROM meta.warnings {this}")],
        )

    @property
    def size(self) -> str:
        """`712 people, 2,526 spells, 50,552 periods at risk`."""
        return ", ".join(counted(self.sizes[name], *unit) for name, unit in _UNITS.items() if self.sizes.get(name))

    def step(self, name: str) -> list[Count]:
        return [count for count in self.counts if count.step == name]


def brief(run: PublishedRun) -> Iterator[Block]:
    yield Line(f"{run.row['study']}, run {run.row['run_id']}: {run.size}".removesuffix(": "), "heading")
    steps = {"persons": "People", "spells": "Spells", "spell starts": "Their starts"}
    if not run.sizes.get("spells"):
        steps |= {f"{way}_recurrence": f"{way.capitalize()} recurrence times" for way in ("backward", "forward")}
    for step, title in steps.items():
        kept = [count for count in run.step(step) if not count.left_out]
        if len(kept) > 1 or (kept and step != "persons"):
            yield Line(f"{title}: {', '.join(f'{count.n:,} {phrase(count.outcome)}' for count in kept)}.")
    left_out = [
        f"{count.n:,} {count.unit} ({count.outcome.partition(': ')[2]})"
        for count in run.counts
        if count.left_out and (count.step in steps or not count.step.endswith("_recurrence"))
    ]
    if left_out:
        yield Line(f"Left out: {', '.join(left_out)}.")
    yield from (Line(warning, "warning") for warning in run.warnings)


def accounting(run: PublishedRun) -> Grid:
    """Every count of the run, with its share of its step."""
    steps: dict[tuple[str, str], list[Count]] = {}
    for count in run.counts:
        steps.setdefault((count.step, count.unit), []).append(count)
    rows = [
        [step if not at else "", f"{count.n:,}", unit, count.outcome, percent(count.n, sum(c.n for c in counts))]
        for (step, unit), counts in steps.items()
        for at, count in enumerate(counts)
    ]
    return Grid(["step", "n", "unit", "outcome", "share"], rows, text=(0, 2, 3))


def phrase(outcome: str) -> str:
    what, _, why = outcome.partition(": ")
    return f"{what} ({why.replace('_', ' ')})" if why else what
