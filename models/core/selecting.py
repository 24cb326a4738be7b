"""What a model asks of the warehouse: a table, its columns as SQL, and a condition."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Self

import polars as pl

from sojourn.models.core.outcome import refuse_as_input
from sojourn.models.core.spec import LENGTH, Spec, WithExit
from sojourn.models.core.table import Readable
from sojourn.schemas.errors import StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import all_of, conditions, identifier, literal, mentioned
from sojourn.schemas.tables.derived import ATTRITION, OF_SPELLS, PERIODS, PERIODS_OF_SPELLS

# Columns whose NULL says that there is no such thing, not that it is unknown; and those that are never NULL.
_NEVER_MISSING = (
    *OF_SPELLS,
    *("person_id", "person_no", "spell", "episode", "state", "event", "next_state", "left_censored", "after_gap"),
    *("prev_duration", "period", "wave", "t_start", "t_stop", "width", "seam", "time", "prior_events"),
)
_FROZEN = (
    "Weights change by wave, and this model reads {}. That does not allow for later attrition: life_table, discrete, "
    "cox and parametric do."
)


@dataclass(frozen=True)
class Query:
    table: str
    # The SQL of each column that is read. Those that begin with an underscore say why a row is left out.
    select: dict[str, str]
    where: str | None
    outcomes: dict[str, str]

    @classmethod
    def of(cls, spec: Spec, columns_of: Callable[[str], Sequence[str]], outline: Outline) -> Self:
        """Refuses a name that the table lacks, and the outcome as an input."""
        table, outcomes = spec.table(outline), spec.outcomes(outline)
        columns, named = columns_of(table), [*spec.variables(), *spec.covariates(), *spec.columns(outline)]
        lacking = [name for name in OF_SPELLS if table == PERIODS and name not in columns]
        sql = [spec.where or "", *spec.expressions().values()]
        if any(name in lacking for name in named) or any(mentioned(text, lacking) for text in sql):
            table, outcomes = PERIODS_OF_SPELLS, LENGTH | outcomes
            columns = columns_of(table)
        refuse_as_input(spec, outcomes)
        _require(spec, columns, outline)
        own = [name for name in ("person_no", "event") if name in columns]
        select = {name: identifier(name) for name in (*own, *named)} | spec.expressions()
        select["_unit"] = next(identifier(name) for name in ("spell", "wave", "person_no") if name in columns)
        if "left_censored" in columns and (spec.drops_left_censored or spec.joins_rows()):
            select["_left_censored"] = '"left_censored" = 1'
        if outline.absorbing and "state" in columns and not spec.keeps_absorbing:
            select["_absorbing"] = f'"state" IN ({", ".join(map(literal, outline.absorbing))})'
        where, flags = _condition(spec, columns, outline)
        return cls(table, select | flags | _exits(spec, columns, outline), where, outcomes)


def _require(spec: Spec, columns: Sequence[str], outline: Outline) -> None:
    for place, names in (("formula: ", spec.variables()), ("", spec.covariates()), ("", spec.columns(outline))):
        for name in names:
            if name not in columns:
                offer = nearest(name, known := [*columns, *spec.made_columns()])
                if not get_close_matches(name.casefold(), map(str.casefold, known)):
                    offer += " A column of the source must first be listed under [covariates]."
                raise StudyError(f"{place}{spec.table(outline)} has no column {name!r}. {offer}")


def _exits(spec: Spec, columns: Sequence[str], outline: Outline) -> dict[str, str]:
    if not (isinstance(spec, WithExit) and spec.to):
        return {}
    if "next_state" not in columns:
        raise StudyError(f"`to` needs the column next_state, which {spec.table(outline)} lacks.")
    select = {"_to": f'"next_state" IN ({", ".join(map(literal, spec.to))})'}
    if outline.is_panel and ATTRITION in set(outline.destinations) - {*outline.states, *spec.to}:
        select["_attrition"] = f'"next_state" = {literal(ATTRITION)}'
        select |= {"_last_seen": identifier("lower")} if spec.table(outline) == "spells" else {}
    return select


def _condition(spec: Spec, columns: Sequence[str], outline: Outline) -> tuple[str | None, dict[str, str]]:
    """The part of `where` that the table applies, and the columns by which the rest is applied later."""
    parts, select = conditions(spec.where) if spec.where else [], {}
    # A wave that fails such a part still closes the step from the wave before.
    if spec.pairs_waves and (later := [part for part in parts if mentioned(part, outline.varying)]):
        parts, select["_selected"] = [part for part in parts if part not in later], str(all_of(later))
    where = all_of(parts) if select else spec.where
    if where and mentioned(where, [name for name in columns if name not in _NEVER_MISSING]):
        known = [part for part in parts if not mentioned(part, set(columns) - set(_NEVER_MISSING))]
        unsure = f"CAST({all_of(_quoted(part, columns) for part in parts if part not in known)} AS BOOLEAN)"
        return all_of([*known, f"coalesce({unsure}, true)"]), select | {"_unsure": f"{unsure} IS NULL"}
    return where, select


def _quoted(sql: str, columns: Sequence[str]) -> str:
    return identifier(sql) if sql in columns else sql


def whole_spell_warnings(spec: Spec, tables: Callable[[str], Readable], outline: Outline) -> list[str]:
    """For a model on whole spells: refuses what it would get wrong, and says what it takes from the first wave."""
    if spec.table(outline) == "forward_recurrence" and spec.weighted and outline.weights_by_wave:
        return [_FROZEN.format("times from a reference wave, so each has that wave's weight")]
    if spec.table(outline) != "spells":
        return []
    if outline.holes:
        raise StudyError(
            "some spells have time not at risk between two rows, which a model on whole spells would count. Use "
            "life_table, discrete, cox or parametric on periods."
        )
    warnings, parts = [], conditions(spec.where or "")
    varying = [name for name in spec.variables() if name in outline.varying]
    for sql in (*parts, *spec.covariates()):
        if (names := mentioned(sql, outline.varying)) and spec.splits_spells:
            varying += names
        elif names and _changes(
            tables(PERIODS_OF_SPELLS), sql, [p for p in parts if not mentioned(p, outline.varying)]
        ):
            raise StudyError(
                f"{listing(names)} changes within a spell, and {spec.kind} reads whole spells, which cannot enter and "
                "leave the risk set. Select by a fixed covariate, or use life_table, discrete, cox or parametric."
            )
    if varying:
        warnings.append(
            f"{listing(sorted(set(varying)))}: the value at a spell's first wave stands for all of the spell."
        )
    if spec.weighted and outline.weights_by_wave:
        warnings.append(_FROZEN.format("whole spells, so each has the weight of its first period"))
    return warnings


def _changes(periods: Readable, sql: str, where: Sequence[str]) -> bool:
    select = {name: identifier(name) for name in ("person_no", "spell")} | {"_value": _quoted(sql, periods.columns)}
    changes = (pl.col("_value").n_unique().over("person_no", "spell") > 1).any()
    return any(periods.shards(select, all_of(where)).map(lambda frame: frame.select(changes).item()))
