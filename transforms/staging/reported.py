"""Staging a survey question on the time since, or until, an event, as a bracket."""

from sojourn.schemas.errors import DataError
from sojourn.schemas.rounding import tolerance_sql
from sojourn.schemas.study.recurrence import Reported
from sojourn.schemas.tables.derived import AT_RISK
from sojourn.transforms.staging.coding import code_flags, code_states
from sojourn.transforms.staging.durations import MISSING_CODE, YES_OR_NO, refuse_nines, time_term
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.stage import Stage, date_literal

_PLACE = "[recurrence] reported"


def add_reported(stage: Stage, given: Reported, known: list[str]) -> list[str]:
    """Add `reported_lower`, `_upper`, `_state` and `_prior_events`; return `known` with the states that it adds.

    Under a horizon, `reported_limit` is the last boundary of the person's own brackets that is not past it.
    """
    source, horizon = stage.source, stage.study.recurrence.horizon

    def time(key: str) -> str:
        return time_term(stage, getattr(given, key), f"{_PLACE}.{key}").sql

    if given.year is not None:
        lower, upper, limit = _year_bracket(stage, given, horizon)
    elif given.time is not None:
        lower, upper, limit = time("time"), time("time"), str(horizon)
    else:
        upper = f"nullif({time('upper')}, 'inf'::DOUBLE)"
        lower = f"coalesce({time('lower')}, CASE WHEN {upper} IS NOT NULL THEN 0 END)"
        limit = "" if horizon is None else _bracket_limit(stage, lower, upper, horizon)
    if horizon is not None:
        stage.terms["reported_limit"] = Term(f"CAST(greatest({limit}, 0) AS DOUBLE)", "DOUBLE", _PLACE)
    if given.event is not None:
        event = code_flags(source, source.expression(given.event, f"{_PLACE}.event"), YES_OR_NO).sql
        if found := source.find(
            Term(lower, "DOUBLE", _PLACE), "true", Term(f"({event} = 1 AND {upper} IS NULL)", "", "")
        ):
            raise DataError(f"{_PLACE}: an event has no `upper` beside the `lower` of {found}. Mend one of them.")
        lower, upper = f"CASE WHEN {event} IS NOT NULL THEN {lower} END", f"CASE WHEN {event} = 1 THEN {upper} END"
    stage.terms["reported_lower"] = Term(lower, "DOUBLE", _PLACE)
    stage.terms["reported_upper"] = Term(upper, "DOUBLE", _PLACE)
    stage.terms["reported_prior_events"] = time_term(stage, given.prior_events or "NULL", f"{_PLACE}.prior_events")
    state = source.expression(given.state or f"'{AT_RISK}'", f"{_PLACE}.state")
    stage.terms["reported_state"], states = code_states(source, state, known=known, key=None)
    return list(dict.fromkeys([*known, *states]))


def _bracket_limit(stage: Stage, lower: str, upper: str, horizon: float) -> str:
    """The file shows only the bracket that each person chose, so their other brackets are inferred."""
    brackets = stage.source.select(f"{lower} AS low, {upper} AS high")

    def across(time: float) -> tuple[float | None, float, float]:
        slack = tolerance_sql(str(time))
        inside = f"low < {time} - {slack} AND high > {time} + {slack}"
        query = f"SELECT min(low), min(high - low), max(high - low) FROM ({brackets}) WHERE {inside}"
        return stage.source.fetch(query, _PLACE)[0]

    start, narrowest, widest = across(horizon)
    if start is None or across(start)[0] is None:
        # A question's categories, which are the same for all.
        return str(horizon if start is None else start)
    if widest > 1.05 * narrowest:
        stage.warnings.append(
            "[recurrence] horizon cuts through brackets that overlap and differ in width, so where a person is "
            "censored depends on their answer. Choose a horizon at which the brackets end, or none."
        )
    # Brackets of one width that differ from person to person, as calendar years do.
    width = f"CASE WHEN {lower} > 0 AND {upper} > {lower} THEN {upper} - {lower} ELSE {narrowest} END"
    own = f"{lower} - {width} * ceil(({lower} - {horizon} - {tolerance_sql(str(horizon))}) / {width})"
    return f"CASE WHEN {upper} <= {horizon} OR {upper} = {lower} THEN {horizon} ELSE {own} END"


def _year_bracket(stage: Stage, given: Reported, horizon: float | None) -> tuple[str, str, str]:
    """Years from the interview to each end of the year, or month, that the answer names, and to the limit."""
    source = stage.source
    year = time_term(stage, given.year or "", f"{_PLACE}.year")
    month = time_term(stage, given.month or "NULL", f"{_PLACE}.month")
    if found := source.find(year, "v <> floor(v) OR v NOT BETWEEN 1000 AND 2999"):
        raise DataError(f"{year.place}: {found} is not a year of four digits. {MISSING_CODE}")
    if found := source.find(month, "v <> floor(v) OR v NOT BETWEEN 1 AND 12"):
        raise DataError(f"{month.place}: {found} is not a month from 1 to 12. {MISSING_CODE}")
    (interview,) = stage.dates([source.expression(date_literal(given.interview or ""), f"{_PLACE}.interview")])
    backward = given.direction == "backward"
    if interview.type == "DATE":
        # The interview's day counts as a day in which the event may lie.
        now = _decimal_year(f"({interview.sql} + {int(backward)})")
    else:
        now = interview.sql
        if found := source.find(interview, "v NOT BETWEEN 1000 AND 3000"):
            raise DataError(f"{interview.place}: {found} is not a date. Give its spelling in [source] date_format.")
        if not source.find(interview, "v <> floor(v)"):
            raise DataError(
                f"{interview.place}: a year alone does not say how much of it had passed. Give a date, as in "
                '"make_date(year, month, 15)", or a year with its fraction, as in "year + 0.5".'
            )
    first_day = f"make_date(CAST({year.sql} AS INTEGER), CAST(coalesce({month.sql}, 1) AS INTEGER), 1)"
    opens = _decimal_year(first_day)
    closes = (
        f"CASE WHEN {month.sql} IS NULL THEN {year.sql} + 1 ELSE {_decimal_year(f'(last_day({first_day}) + 1)')} END"
    )
    near, far = (
        (f"({now} - {closes})", f"({now} - {opens})") if backward else (f"({opens} - {now})", f"({closes} - {now})")
    )
    if found := source.find(year, "true", Term(f"({far} <= 0)", "BOOLEAN", "")):
        side = "after" if backward else "before"
        raise DataError(f"{year.place}: the event in {found} lies {side} the interview. {MISSING_CODE}")
    limit = "" if horizon is None else _calendar_limit(now, month.sql, horizon, backward)
    return f"CASE WHEN {near} < 0 THEN 0 ELSE {near} END", far, limit


def _calendar_limit(now: str, month: str, horizon: float, backward: bool) -> str:
    """Years from the interview to the furthest new year, or first of a month, within the horizon."""
    reach = f"({horizon} + {tolerance_sql(str(horizon))})"
    end = f"greatest({now} - {reach}, 1)" if backward else f"least({now} + {reach}, 9000)"
    year, inward = f"CAST(floor({end}) AS INTEGER)", "ceil" if backward else "floor"
    days = f"{inward}(({end} - {year}) * dayofyear(make_date({year}, 12, 31)))"
    day = f"(make_date({year}, 1, 1) + CAST({days} AS INTEGER))"
    first = f"(last_day({day} - 1) + 1)" if backward else f"date_trunc('month', {day})"
    boundary = f"CASE WHEN {month} IS NULL THEN {inward}({end}) ELSE {_decimal_year(first)} END"
    return f"{now} - {boundary}" if backward else f"{boundary} - {now}"


def _decimal_year(date: str) -> str:
    """The start of the day, in years."""
    return f"(year({date}) + (dayofyear({date}) - 1) / dayofyear(make_date(year({date}), 12, 31)))"


def check_reported(stage: Stage) -> bool:
    """Refuse impossible answers, and tell whether the times are whole."""
    lower, upper, count = "reported_lower", "reported_upper", "reported_prior_events"
    stage.refuse(f"{lower} < 0 OR isinf({lower})", f"{_PLACE}: the time is negative or infinite", MISSING_CODE, lower)
    stage.refuse(f"{upper} < {lower}", f"{_PLACE}: `upper` is below `lower`", MISSING_CODE, upper)
    for name in (lower, upper):
        refuse_nines(stage, name)
    not_count = f"{count} <> floor({count}) OR {count} NOT BETWEEN 0 AND 1e6"
    stage.refuse(not_count, f"{_PLACE}.prior_events: the value is not a count", MISSING_CODE, count)
    if stage.holds(f"{lower} IS NULL OR reported_state IS NULL"):
        raise DataError(f"{_PLACE}: nobody has an answer. Check its keys and [source] missing.")
    return stage.holds(f"{lower} = floor({lower}) AND {upper} = floor({upper}) AND greatest({lower}, {upper}) < 2e9")
