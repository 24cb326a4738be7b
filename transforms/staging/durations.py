"""Staging the durations layout, where a row is a spell."""

from dataclasses import dataclass

from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.limits import MAX_PERIODS_PER_SPELL
from sojourn.schemas.rounding import tolerance_sql
from sojourn.schemas.study.durations import Durations
from sojourn.transforms.staging.coding import code_flags
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.spell_keys import add_spell_keys, spell_key
from sojourn.transforms.staging.stage import Stage

MISSING_CODE = "If it is a code for no answer, list it under [source] missing."
YES_OR_NO = 'Write a condition, such as "status = 2", or list the value under [source] missing.'


@dataclass(frozen=True)
class Times:
    """What the times in the whole file allow."""

    whole: bool
    has_periods: bool


def time_term(stage: Stage, text: str, place: str) -> Term:
    """A time as a DOUBLE. NaN is missing, and what is whole but for rounding is whole."""
    given = stage.source.number(stage.source.expression(text, place))
    term = given.cast("DOUBLE").map("nullif(", ", 'NaN'::DOUBLE)", "DOUBLE")
    whole = f"CASE WHEN abs(t - round(t)) <= {tolerance_sql('t')} THEN round(t) ELSE t END"
    return term.map("list_transform([", f"], lambda t: {whole})[1]", "DOUBLE") if given.type == "DOUBLE" else term


def add_durations(stage: Stage, given: Durations) -> tuple[list[str], list[str]]:
    """Add a column for each key, declared or not; return the states and the destinations."""
    source, terms = stage.source, stage.terms

    def time(key: str) -> Term:
        # In brackets, since a column may be named 0.
        return time_term(stage, getattr(given, key) or "(0)", f"[durations] {key}")

    def flag(key: str) -> Term:
        return code_flags(source, source.expression(getattr(given, key), f"[durations] {key}"), YES_OR_NO)

    terms["entry"] = time("entry")
    if given.duration is not None:
        terms["duration"] = terms["lower"] = time("duration")
        terms["event"] = flag("event")
    else:
        lower, upper = time("lower"), time("upper").map("nullif(", ", 'inf'::DOUBLE)", "DOUBLE")
        terms["lower"] = Term(f"coalesce({lower.sql}, {terms['entry'].sql})", "DOUBLE", lower.place)
        terms["duration"] = Term(f"coalesce({upper.sql}, {lower.sql})", "DOUBLE", upper.place)
        terms["event"] = Term(f"CAST({upper.sql} IS NOT NULL AS SMALLINT)", "INTEGER", upper.place)
    zero = Term("CAST(0 AS SMALLINT)", "INTEGER", "[durations]")
    terms["left_censored"] = zero if given.left_censored is None else flag("left_censored")
    return add_spell_keys(stage, given, "[durations]")


def durations_order(stage: Stage) -> list[str]:
    return [*spell_key(stage), "source_row"]


def check_durations(stage: Stage, given: Durations) -> Times:
    terms = stage.terms
    for name in spell_key(stage):
        stage.refuse(f"{name} IS NULL", "[durations] spell: the value is missing", "Mend it, or drop the key.")
        rows = f"(SELECT person_id, {name} AS spell FROM staged GROUP BY ALL HAVING count(*) > 1)"
        mend = "Mend it, or drop the key to number spells in the file's order."
        stage.refuse("true", "[durations] spell: a spell is repeated", mend, "'spell ' || spell", rows)
    for name in ("entry", "duration", "lower"):
        stage.refuse(
            f"{name} < 0 OR isinf({name})", f"{terms[name].place}: the time is negative or infinite", MISSING_CODE, name
        )
        refuse_nines(stage, name)
    stage.refuse("duration < lower", "[durations]: `upper` is below `lower`", "Mend the file.", "duration")
    mend = "Both are on the spell's own clock, which starts before entry: for time since entry, add `entry` to it."
    stage.refuse("lower < entry", f"{terms['lower'].place}: the spell ends before its `entry`", mend, "lower")
    usable = " AND ".join(f"{name} IS NOT NULL" for name in ("duration", "event", "entry", "state", "left_censored"))
    if stage.holds(f"NOT ({usable})"):
        raise DataError("[durations]: every row lacks its duration, event, entry or state. Check [source] missing.")
    whole = stage.holds(
        f"NOT ({usable}) OR " + " AND ".join(f"{n} = floor({n}) AND {n} < 2e9" for n in ("entry", "duration", "lower"))
    )
    has_periods = whole and given.periods and given.duration is not None
    if has_periods:
        fault = f"{terms['duration'].place}: a spell is past the limit of {MAX_PERIODS_PER_SPELL:,} periods"
        mend = f"{MISSING_CODE} If it is real, use a larger unit, or write [durations] periods = false."
        stage.refuse(f"duration - entry > {MAX_PERIODS_PER_SPELL}", fault, mend, "duration")
    elif stage.study.covariates.varying:
        raise StudyError(
            "[covariates] varying needs periods, and so a `duration` and an `entry` in whole numbers. "
            "Round the times up with ceil(...), or give a row for each stretch, with `entry`."
        )
    return Times(whole, has_periods)


def refuse_nines(stage: Stage, name: str) -> None:
    nines = ", ".join("9" * digits for digits in range(6, 16))
    fault = f"{stage.terms[name].place}: the time is a row of nines"
    stage.refuse(f"{name} >= 999999 AND list_contains([{nines}], {name})", fault, MISSING_CODE, name)
