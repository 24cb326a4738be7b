"""Staging the periods layout, where a row is a stretch of time at risk."""

from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.rounding import tolerance_sql
from sojourn.schemas.study.periods import Periods
from sojourn.transforms.queries import queries
from sojourn.transforms.staging.coding import code_flags
from sojourn.transforms.staging.durations import MISSING_CODE, YES_OR_NO, Times, refuse_nines, time_term
from sojourn.transforms.staging.spell_keys import add_spell_keys, spell_key
from sojourn.transforms.staging.stage import Stage, span_sql

_SPAN = span_sql("t_start", "t_stop")


def add_periods(stage: Stage, given: Periods) -> tuple[list[str], list[str]]:
    """Add a column for each key, declared or not; return the states and the destinations."""
    source, terms = stage.source, stage.terms
    for name, varying in stage.study.covariates.varying.items():
        if varying.lag:
            raise StudyError(
                f"[covariates] varying.{name}: `lag` counts waves, and the periods layout has none. For the value in "
                'the row before, write "lag(x) OVER (PARTITION BY id ORDER BY period)".'
            )
    if given.period is not None:
        terms["t_stop"] = time_term(stage, given.period, "[periods] period")
        terms["t_start"] = terms["t_stop"].map("(", " - 1)", "DOUBLE")
    else:
        terms["t_start"] = time_term(stage, given.start or "", "[periods] start")
        terms["t_stop"] = time_term(stage, given.stop or "", "[periods] stop")
    terms["event"] = code_flags(source, source.expression(given.event, "[periods] event"), YES_OR_NO)
    return add_spell_keys(stage, given, "[periods]")


def periods_order(stage: Stage) -> list[str]:
    return [*spell_key(stage), "t_start", "t_stop", "event", "state"]


def check_periods(stage: Stage, given: Periods) -> Times:
    _check_times(stage, given)
    for name in spell_key(stage):
        stage.refuse(f"{name} IS NULL", "[periods] spell: the value is missing", "Mend it, or drop the key.")
    # Without `spell`, all of a person's rows are on one clock.
    rows = f"({queries('staging')['periods_before'].format(spell=(*spell_key(stage), 0)[0])})"
    slack = tolerance_sql("t_start")
    if given.spell is None:
        mend = "Mend the times. If the clock starts again with each spell, name the spell's number in [periods] spell."
        changes = f"event_before = 0 AND t_start <= stop_before + {slack}"
    else:
        mend, changes = "Mend the times, or the spell's number.", "true"
    stage.refuse(f"follows AND t_start < stop_before - {slack}", "[periods]: two rows overlap", mend, _SPAN, rows)
    if given.spell is not None:
        mend = "An event ends its spell: mend `spell`, or drop the key, and the row after an event opens the next."
        stage.refuse(
            "follows AND event_before = 1", "[periods] spell: a spell goes on after its event", mend, _SPAN, rows
        )
    mend = "A spell is spent in one state. Mark the row before the change as an event, or give it a `spell` of its own."
    fault = "[periods] state: the state changes within a spell"
    stage.refuse(f"follows AND state <> state_before AND {changes}", fault, mend, _SPAN, rows)
    if stage.holds("t_start + t_stop + event + state IS NULL"):
        raise DataError("[periods]: every row lacks its time, event or state. Check [source] missing.")
    return Times(stage.holds("t_start = floor(t_start) AND t_stop = floor(t_stop)"), has_periods=True)


def _check_times(stage: Stage, given: Periods) -> None:
    if given.period is not None:
        mend = f"Period k is the time from k - 1 to k, so add 1 to periods that count from 0. {MISSING_CODE}"
        fault = "[periods] period: the period is not a whole number from 1"
        stage.refuse("t_stop < 1 OR t_stop <> floor(t_stop)", fault, mend, "t_stop")
    for name in ("t_stop", "t_start"):
        refuse_nines(stage, name)
        fault = f"{stage.terms[name].place}: the time is negative or past 2,000,000,000"
        stage.refuse(f"{name} NOT BETWEEN 0 AND 2e9", fault, MISSING_CODE, name)
    mend = "A row needs some time at risk. Mend it, or leave such rows out with [source] where."
    empty = f"t_stop <= t_start + {tolerance_sql('t_start')}"
    stage.refuse(empty, "[periods]: a row's `stop` is not after its `start`", mend, _SPAN)
