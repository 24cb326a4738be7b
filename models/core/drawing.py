"""Drawing a model's rows from its table, with a count of every row that is left out."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Ints, fixed_within, run_starts
from sojourn.models.core.frequency import WrittenOut, with_frequency
from sojourn.models.core.outcome import looking_ahead, refuse_as_filter
from sojourn.models.core.retention import LOST, Retention, takes_attrition_weights
from sojourn.models.core.sample import Origin, Sample
from sojourn.models.core.selecting import Query, whole_spell_warnings
from sojourn.models.core.spec import Spec, WithFormula
from sojourn.models.core.survey import Survey, slots
from sojourn.models.core.table import Readable
from sojourn.models.core.times import tied
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import identifier
from sojourn.schemas.tables.derived import ATTRITION, PERIODS

_REASONS = {
    "n_left_censored": 'are in left-censored spells (see `left_censored` and [spells] first_spell = "fresh")',
    "n_absorbing": "are in absorbing states",
    "n_zero_weight": "have a weight of 0",
    "n_dropped": "lack a covariate",
    "n_zero_length": "have no time at risk",
    "n_after_gap": "follow a gap",
    "n_no_chance": "have no attrition weight",
    "n_attrition": "end in attrition",
    "n_where_unknown": "lack a value that `where` reads",
}
# Spells under way for fewer than this share of the people hardly select them.
_FEW_UNDER_WAY = 0.05
# Up to this many fixed covariates are kept in every row, which spares repeating them at each pass.
_FEW_COVARIATES = 4


class NoRowsError(FitError):
    def __init__(self, message: str, left_out: dict[str, int]) -> None:
        super().__init__(message)
        self.left_out = left_out


def draw(
    spec: Spec,
    tables: Callable[[str], Readable],
    outline: Outline,
    survey: Survey,
    also: Sequence[str] = (),
    retention: Callable[[], Retention] | None = None,
) -> Sample:
    """The model's rows. The columns in `also` come along without deciding which rows those are."""
    origin = Origin(
        tables, partial(draw, tables=tables, outline=outline, survey=survey, also=also, retention=retention)
    )
    query, weighted = Query.of(spec, lambda name: tables(name).columns, outline), survey.weighted and spec.weighted
    table = tables(query.table)
    warnings = refuse_as_filter(spec, table, query.outcomes)
    retained = None
    if retention and spec.weighted:
        if takes_attrition_weights(spec, outline, warnings):
            retained = retention()
        else:
            outline = outline.model_copy(update={"weights_by_wave": False})
    warnings += whole_spell_warnings(spec, tables, outline)
    warnings += looking_ahead(spec, outline)
    select = {name: identifier(name) for name in also if name in table.columns} | query.select
    select |= {"_w": 'CAST("weight" AS DOUBLE)'} if weighted else {}
    if retained:
        # A wave has the weight of the step that reached it, and `_sift` hands a step that of its end if asked.
        periods, from_end = spec.table(outline) == PERIODS, outline.weight_at == "end"
        steps, weighted = periods or spec.pairs_waves, True
        survey = retained.within(survey, at_end=from_end or not steps)
        table = retained.weighing(table, steps=steps, own_step=periods or (steps and not from_end))
    if survey.waves is not None:
        select["_wave"] = _wave_of_weight(spec.table(outline), outline)
    rows = table.shards(select, query.where)
    if times := [name for name in spec.times(outline) if name in table.fractional]:
        rows = tied(rows.keep(lambda frame: frame, spill=False), times, spec.marks())
    used = survey
    if survey.frequency is not None:
        rows, used = with_frequency(rows, survey, as_counts=spec.takes_counts())
        if not spec.takes_counts():
            frequency = survey.frequency
            origin = replace(origin, table=lambda name: WrittenOut(tables(name), frequency))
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
    mean_weight, sifted = counts["weight"] / counts["rows"], sifted.only([bool(part["rows"]) for part in parts])
    variance = spec.variance or survey.default(dependent=weighted or counts["units"] > counts["persons"])
    used = used.under(variance, sifted.view(lambda shard: shard.frame["person_no"].to_numpy()))
    if spec.joins_rows() and (counts["changes_of_weight"] or used.waves is not None):
        raise StudyError(
            "this model joins a person's spells, as frailty does, and so needs one weight for each person, not one by "
            "wave. Give [design] such a weight, or set weighted = false."
        )
    sample = Sample(
        sifted.view(partial(_with_weights, mean_weight, used.waves)),
        outline,
        used,
        variance,
        weighted,
        mean_weight,
        counts["rows"],
        counts["persons"],
        counts["events"],
        left_out,
        [*warnings, *_warnings(spec, counts), *(used.replicates.warnings if used.replicates else ())],
        f"{spec.table(outline)} {counts['rows']} {counts['events']} {weighted} {counts['hash'] % 2**64:x}",
        sorted(set(chain(*widths))),
        origin,
    )
    return origin.draw(other) if (other := spec.redrawn(sample)) else sample


def _wave_of_weight(table: str, outline: Outline) -> str:
    if table == PERIODS and outline.weight_at == "end":
        return '"wave" + "width"'
    return '"start_wave"' if table == "spells" else '"wave"'


def _warnings(spec: Spec, counts: Counter[str]) -> Iterator[str]:
    if counts["unknown_destination"]:
        yield f"{counts['unknown_destination']:,} exits have no next_state, and count as other exits."
    if spec.keeps_left_censored:
        return
    if not spec.drops_left_censored:
        yield "Left-censored spells are kept as if new, which is valid only if the hazard does not depend on duration."
    if getattr(spec, "frailty", None) and counts["under_way"] > _FEW_UNDER_WAY * counts["persons"]:
        chosen = (
            "only people who leave theirs have another, so frailty is fitted to the frequent movers"
            if spec.drops_left_censored
            else "people with long spells are likelier to be found in one, so frailty is fitted to the stayers"
        )
        yield (
            f"{counts['under_way']:,} people have a spell that was under way when first seen, and {chosen}: a selected "
            'group. kind = "left_truncated" allows for that.'
        )


@dataclass(frozen=True)
class _Sifted:
    frame: pl.DataFrame
    counts: dict[str, int]
    widths: tuple[float, ...]
    # The covariates that are kept once for each person, and the number of each one's rows.
    persons: pl.DataFrame
    sizes: Ints

    def whole(self) -> pl.DataFrame:
        if not self.persons.width:
            return self.frame
        return self.frame.hstack(self.persons[np.repeat(np.arange(len(self.sizes), dtype=np.uint32), self.sizes)])


def _sift(spec: Spec, outline: Outline, frame: pl.DataFrame) -> _Sifted:
    used, counts = [*spec.variables(), *spec.covariates(), *spec.expressions()], Counter[str]()

    def without(name: str, frame: pl.DataFrame, gone: pl.Series) -> pl.DataFrame:
        counts[name] += _count(frame, gone)
        return frame.filter(~gone) if gone.any() else frame

    if "_unsure" in frame:
        frame = without("n_where_unknown", frame, frame["_unsure"]).drop("_unsure")
    if spec.pairs_waves and outline.weight_at == "end":
        following = pl.col(name for name in ("_w", "_wave") if name in frame)
        frame = frame.with_columns(following.shift(-1).forward_fill().over("person_no").fill_null(following))
    if "_last_seen" in frame:
        frame = _censored_before_attrition(frame, counts)
    frame = spec.extend(frame)
    if "_selected" in frame:
        frame = without("n_where_unknown", frame, frame["_selected"].is_null())
        frame = frame.filter(pl.col("_selected").cast(pl.Boolean)).drop("_selected")
    with_nan = [name for name in set(used) if frame[name].dtype.is_float() and frame[name].is_nan().any()]
    frame = frame.with_columns(pl.col(with_nan).fill_nan(None))
    if spec.joins_rows() and "_left_censored" in frame:
        at_risk = ~pl.col("_absorbing") if "_absorbing" in frame else True
        counts["under_way"] = frame.filter(pl.col("_left_censored") & at_risk)["person_no"].n_unique()
        frame = frame if spec.drops_left_censored else frame.drop("_left_censored")
    flags = [name for name in ("_absorbing", "_left_censored", "_attrition") if name in frame]
    tests: dict[str, pl.Expr | pl.Series] = {f"n{name}": pl.col(name) for name in flags}
    if "_w" in frame:
        tests["n_zero_weight"] = pl.col("_w") == 0
    tests |= spec.exclusions(outline)
    tests |= {f"n{name}": pl.col(name) | tests.get(f"n{name}", False) for name in LOST if name in frame}
    tests["n_dropped"] = _missing(spec, frame)
    gone = pl.repeat(False, frame.height, eager=True)
    for name, test in tests.items():
        hit = frame.select(test).to_series().fill_null(False) & ~gone
        counts[name], gone = counts[name] + _count(frame, hit), gone | hit
    frame = frame.drop(flags).filter(~gone) if gone.any() else frame.drop(flags)
    if "event" in frame:
        frame = frame.with_columns(exit=pl.col("event")) if "exit" not in used else frame
        if "_to" in frame:
            counts["unknown_destination"] = _count(frame, frame["_to"].is_null() & (frame["event"] == 1))
            frame = frame.with_columns(event=pl.col("event") * pl.col("_to").fill_null(False)).drop("_to")
    if spec.joins_rows() and "_w" in frame:
        counts["changes_of_weight"] = int(((frame["_w"].diff() != 0) & (frame["person_no"].diff() == 0)).sum())
    widths = _extremes(frame["width"]) if "width" in spec.columns(outline) else ()
    starts = run_starts(frame["person_no"].to_numpy())
    once = [name for name in outline.fixed if name in frame]
    once = fixed_within(frame, once, starts) if len(once) > _FEW_COVARIATES else []
    persons, sizes = frame.select(once)[starts if once else []], np.diff(starts, append=frame.height)
    return _Sifted(frame.drop("_unit", *once), dict(counts) | _summary(frame), widths, persons, sizes)


def _count(frame: pl.DataFrame, flags: pl.Series) -> int:
    return int((frame["_n"].filter(flags) if "_n" in frame else flags).sum())


def _censored_before_attrition(frame: pl.DataFrame, counts: Counter[str]) -> pl.DataFrame:
    """Whether the event came in the period that ends in attrition is unknown, so the spell stops before it."""
    lost = frame["_attrition"].fill_null(False)
    counts["n_attrition"] = _count(frame, lost & ~frame["_left_censored"] if "_left_censored" in frame else lost)
    instead = {"duration": pl.col("_last_seen"), "upper": None, "event": 0, "censor_reason": pl.lit(ATTRITION)}
    changed = {name: pl.when(lost).then(value).otherwise(name) for name, value in instead.items() if name in frame}
    return frame.with_columns(**changed).drop("_attrition", "_last_seen")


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
    counts = {"rows": frame.height, "persons": new_person.sum() + 1, "units": len(starts), "events": event.sum()}
    weight = frame["_w"].sum() if "_w" in frame else frame.height
    if "_n" in frame:
        times = frame["_n"].to_numpy()
        by_person, by_unit = times[np.append(True, new_person)].sum(), times[starts].sum()
        counts = {"rows": times.sum(), "persons": by_person, "units": by_unit, "events": times @ event}
        weight = times @ frame["_w"].to_numpy() if "_w" in frame else times.sum()
    # The sum of the weights alone is no count.
    return {name: int(n) for name, n in counts.items()} | {"hash": int(mixed.sum()), "weight": weight}  # type: ignore[return-value]


def _extremes(column: pl.Series) -> tuple[float, ...]:
    values = column.to_numpy()
    return (values.min().item(), values.max().item()) if len(values) else ()


def _with_weights(mean_weight: float, waves: Ints | None, shard: _Sifted) -> pl.DataFrame:
    frame = shard.whole()
    weight = pl.col("_w") / mean_weight if "_w" in frame else pl.lit(1.0)
    frame = frame.with_columns(_w=weight * pl.col("_n") if "_n" in frame else weight, _person="person_no")
    if waves is None:
        return frame
    return frame.with_columns(person_no=slots(frame["person_no"].to_numpy(), frame["_wave"].to_numpy(), waves))
