"""What a part of a source shows of itself, to prove that the parts were staged as their whole would be."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sojourn.schemas.study.section import as_number
from sojourn.transforms.staging.doubts import ENDS, MOST_LEVELS, NUMBERS_A_WORD, folded, odd_codes, questioned
from sojourn.transforms.staging.stage import STAGED, Stage

# Persons are numbered in this order.
IdKey = tuple[int, str]


@dataclass(frozen=True)
class Evidence:
    # The first and the last id, of the rows that `where` leaves out too.
    ids: tuple[IdKey, IdKey]
    # Values that staging judges as a set, each set with its judge.
    sets: list[tuple[Callable[[list[Any]], object], frozenset[Any]]]

    @classmethod
    def of(cls, stage: Stage) -> "Evidence":
        ends = "min((length(__id), __id)) FILTER (__id NOT NULL), max((length(__id), __id)) FILTER (__id NOT NULL)"
        (ids,) = stage.source.fetch(stage.source.select(ends, every_row=True), "[source] id")
        fetch = stage.source.con.execute
        return cls(
            ids, [(judge, frozenset(v for (v,) in fetch(sql).fetchall() if v == v)) for judge, sql in _sets(stage)]
        )


def judged_alike(parts: Sequence[Evidence]) -> bool:
    """Whether each set of values leads to the same in every part as in all of them together."""
    for sets in zip(*(part.sets for part in parts), strict=True):
        judge, each = sets[0][0], {values for _, values in sets}
        whole = judge(sorted(frozenset[Any]().union(*each)))
        if any(judge(sorted(values)) != whole for values in each):
            return False
    return True


def _sets(stage: Stage) -> Iterator[tuple[Callable[[list[Any]], object], str]]:
    source, panel = stage.source, stage.study.panel

    def distinct(cells: str) -> str:
        return f"SELECT DISTINCT v FROM ({cells}) WHERE v IS NOT NULL"

    if panel is not None and panel.wave is not None:
        # Dates stand for months or for years, according to which of them occur.
        yield list, distinct(source.select(f"{source.expression(panel.wave, '[panel] wave').sql} AS v"))
    for term, _, _ in questioned(stage):
        values = distinct(source.select(f"{term.values} AS v"))
        if term.is_number:
            yield odd_codes, f"SELECT unnest(min(v, {ENDS}) || max(v, {ENDS})) FROM ({values})"
        else:
            yield _spellings, f"{values} LIMIT {MOST_LEVELS}"
    for name, term in stage.terms.items():
        if name.startswith(("fixed_", "varying_")) and term.type == "VARCHAR":
            values = distinct(f"SELECT {replace(term, sql=name).values} AS v FROM {STAGED}")
            yield _spellings, f"{values} LIMIT {MOST_LEVELS}"


def _spellings(values: list[str]) -> object:
    """The values that have twins, and the words among numbers."""
    if len(values) >= MOST_LEVELS:
        return None
    counts, words = Counter(map(folded, values)), [value for value in values if as_number(value) is None]
    strays = words if NUMBERS_A_WORD * len(words) < len(values) - len(words) else []
    return [value for value in values if counts[folded(value)] > 1], strays
