"""Drawing a model's rows from its table, with a count of every row that is left out."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from sojourn.models.core.outcome import refuse_as_filter, refuse_as_input
from sojourn.models.core.sample import Origin, Sample
from sojourn.models.core.spec import Spec, WithExit, WithFormula
from sojourn.models.core.survey import Survey
from sojourn.models.core.table import Table
from sojourn.models.core.times import tied
from sojourn.schemas.errors import FitError, StudyError, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import identifier, literal

_REASONS = {
    "n_left_censored": 'are in left-censored spells (see `left_censored` and [spells] first_spell = "fresh")',
    "n_absorbing": "are in absorbing states",
    "n_zero_weight": "have a weight of 0",
    "n_dropped": "lack a covariate",
    "n_zero_length": "have no time at risk",
    "n_after_gap": "follow a gap",
}


class NoRowsError(FitError):
    def __init__(self, message: str, left_out: dict[str, int]) -> None:
        super().__init__(message)
        self.left_out = left_out


def selection(spec: Spec, columns: Sequence[str], outline: Outline, weighted: bool) -> dict[str, str]:
    """The SQL of each column that the model reads. Refuses a name that the table lacks."""
    table = spec.table(outline)
    refuse_as_input(spec, outline)
    for place, names in (("formula", spec.variables()), ("", spec.covariates()), ("", spec.columns(outline))):
        for name in names:
            if name not in columns:
                offer = nearest(name, known := [*columns, *spec.made_columns()])
                if not get_close_matches(name.casefold(), map(str.casefold, known)):
                    offer += " A column of the source must first be listed under [covariates]."
                raise StudyError(f"{place}{': ' * bool(place)}{table} has no column {name!r}. {offer}")
    own = [name for name in ("person_no", "event") if name in columns]
    select = {name: identifier(name) for name in (*own, *spec.columns(outline), *spec.covariates())}
    select |= {name: identifier(name) for name in spec.variables()} | spec.expressions()
    select["_unit"] = next(identifier(name) for name in ("spell", "wave", "person_no") if name in columns)
    if weighted:
        select["_w"] = 'CAST("weight" AS DOUBLE)'
    if "left_censored" in columns and (
        spec.left_censored == "drop" or not (spec.left_censored or spec.keeps_left_censored)
    ):
        select["_left_censored"] = '"left_censored" = 1'
    if outline.absorbing and "state" in columns and not spec.keeps_absorbing:
        select["_absorbing"] = f'"state" IN ({", ".join(map(literal, outline.absorbing))})'
    if isinstance(spec, WithExit) and spec.to:
        if "next_state" not in columns:
            raise StudyError(f"`to` needs the column next_state, which {table} lacks.")
        select["_to"] = f'"next_state" IN ({", ".join(map(literal, spec.to))})'
    return select


def draw(
    spec: Spec, tables: Callable[[str], Table], outline: Outline, survey: Survey, also: Sequence[str] = ()
) -> Sample:
    """The model's rows. The columns in `also` come along without deciding which rows those are."""
    table = tables(spec.table(outline))
    weighted = survey.weighted and spec.weighted
    select = selection(spec, table.columns, outline, weighted)
    select |= {name: identifier(name) for name in also if name in table.columns and name not in select}
    warnings = refuse_as_filter(spec, table, outline)
    rows = table.shards(select, spec.where)
    if times := [name for name in spec.times(outline) if name in table.fractional]:
        rows = tied(rows.keep(lambda frame: frame, spill=False), times, spec.marks())
    sifted = rows.keep(partial(_sift, spec, outline), spill=False)
    parts, widths = zip(*sifted.map(lambda shard: (shard.counts, shard.widths)), strict=True)
    counts: Counter[str] = Counter()
    for part in parts:
        counts.update(part)
    left_out = {name: int(n) for name, n in counts.items() if name.startswith("n_") and n}
    if not counts["rows"]:
        causes = [f"{n:,} {_REASONS.get(name, f'are counted in {name}')}" for name, n in left_out.items()]
        nothing = f"{spec.table(outline)} has none" + (" that passes `where`" if spec.where else "")
        raise NoRowsError(f"no rows to fit: {'; '.join(causes) or nothing}.", left_out)
    mean_weight = counts["weight"] / counts["rows"]
    if counts["unknown_destination"]:
        warnings.append(f"{counts['unknown_destination']:,} exits have no next_state, and count as other exits.")
    if spec.left_censored == "keep" and not spec.keeps_left_censored:
        warnings.append(
            "Left-censored spells are kept as if new, which is valid only if the hazard does not depend on duration."
        )
    variance = spec.variance or survey.default(dependent=weighted or counts["units"] > counts["persons"])
    return Sample(
        sifted.only([bool(part["rows"]) for part in parts]).view(partial(_with_weights, mean_weight)),
        outline,
        survey.under(variance),
        variance,
        weighted,
        mean_weight,
        counts["rows"],
        counts["persons"],
        counts["events"],
        left_out,
        warnings,
        f"{spec.table(outline)} {counts['rows']} {counts['events']} {weighted} {counts['hash'] % 2**64:x}",
        sorted(set(chain(*widths))),
        Origin(tables, lambda other: draw(other, tables, outline, survey)),
    )


@dataclass(frozen=True)
class _Sifted:
    frame: pl.DataFrame
    counts: dict[str, int]
    widths: tuple[float, ...]


def _sift(spec: Spec, outline: Outline, frame: pl.DataFrame) -> _Sifted:
    used = [*spec.variables(), *spec.covariates(), *spec.expressions()]
    frame = spec.extend(frame)
    frame = frame.with_columns(pl.col(name).fill_nan(None) for name in set(used) if frame[name].dtype.is_float())
    tests: dict[str, pl.Expr | pl.Series] = {
        f"n{name}": pl.col(name) for name in ("_absorbing", "_left_censored") if name in frame
    }
    if "_w" in frame:
        tests["n_zero_weight"] = pl.col("_w") == 0
    tests |= spec.exclusions(outline)
    tests["n_dropped"] = _missing(spec, frame)
    counts, gone = {}, pl.repeat(False, frame.height, eager=True)
    for name, test in tests.items():
        hit = frame.select(test).to_series().fill_null(False) & ~gone
        counts[name], gone = int(hit.sum()), gone | hit
    frame = frame.drop("_absorbing", "_left_censored", strict=False)
    frame = frame.filter(~gone) if any(counts.values()) else frame
    if "event" in frame:
        frame = frame.with_columns(exit=pl.col("event")) if "exit" not in used else frame
        if "_to" in frame:
            counts["unknown_destination"] = int((frame["_to"].is_null() & (frame["event"] == 1)).sum())
            frame = frame.with_columns(event=pl.col("event") * pl.col("_to").fill_null(False)).drop("_to")
    widths = _extremes(frame["width"]) if "width" in spec.columns(outline) else ()
    return _Sifted(frame.drop("_unit"), counts | _summary(frame), widths)


def _missing(spec: Spec, frame: pl.DataFrame) -> pl.Series:
    missing = pl.repeat(False, frame.height, eager=True)
    if isinstance(spec, WithFormula):
        from sojourn.models.core.formula import parse

        missing = parse(spec.full_formula()).missing(frame)
    for name in (*spec.covariates(), *spec.expressions()):
        missing = missing | frame[name].is_null()
    return missing


def _summary(frame: pl.DataFrame) -> dict[str, int]:
    if frame.is_empty():
        return {"rows": 0}
    person, unit = frame["person_no"].to_numpy(), frame["_unit"].to_numpy()
    event = frame["event"].to_numpy() if "event" in frame else np.zeros(len(person), dtype=np.int8)
    new_person = person[1:] != person[:-1]
    starts = np.append(0, np.flatnonzero(new_person | (unit[1:] != unit[:-1])) + 1)
    # Each spell's size, events and first period pin down its rows, at a fraction of the cost of hashing them all.
    parts = [person[starts], unit[starts], np.diff(starts, append=len(person)), np.add.reduceat(event, starts)]
    parts += [np.add.reduceat(frame["period"].to_numpy(), starts)] if "period" in frame else []
    mixed = np.zeros(len(starts), dtype=np.uint64)
    for part in parts:
        mixed = (mixed ^ (mixed >> np.uint64(31)) ^ part.astype(np.int64).view(np.uint64)) * np.uint64(
            0x9E3779B97F4A7C15
        )
    return {
        "rows": frame.height,
        "persons": int(new_person.sum()) + 1,
        "units": len(starts),
        "events": int(event.sum()),
        "weight": frame["_w"].sum() if "_w" in frame else frame.height,  # type: ignore[dict-item]
        "hash": int(mixed.sum()),
    }


def _extremes(column: pl.Series) -> tuple[float, ...]:
    values = column.to_numpy()
    return (values.min().item(), values.max().item()) if len(values) else ()


def _with_weights(mean_weight: float, shard: _Sifted) -> pl.DataFrame:
    return shard.frame.with_columns(_w=pl.col("_w") / mean_weight if "_w" in shard.frame else pl.lit(1.0))
