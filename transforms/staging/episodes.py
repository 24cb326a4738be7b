"""Staging dated episodes: a row for each, a roster, or a list of events."""

import re
from dataclasses import replace

from sojourn.schemas.errors import DataError, StudyError, listing
from sojourn.schemas.limits import MAX_WAVES
from sojourn.schemas.sql import identifier
from sojourn.schemas.study import Study
from sojourn.schemas.study.episodes import Episodes
from sojourn.schemas.study.section import code_text
from sojourn.transforms.plan import EpisodeRules
from sojourn.transforms.queries import queries
from sojourn.transforms.staging.roster import Roster
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.stage import Stage, date_literal, span_sql

WAVE_OF_DATE = {
    "day": "({0} - DATE '1970-01-01')",
    # Weeks begin on a Monday.
    "week": "floor(({0} - DATE '1969-12-29') / 7)",
    "month": "(12 * year({0}) + month({0}) - 1)",
    "quarter": "(4 * year({0}) + quarter({0}) - 1)",
    "year": "year({0})",
}
NOT_A_WAVE = "NOT abs(v) < 1e9"


def add_episodes(stage: Stage, episodes: Episodes) -> tuple[list[int], Term]:
    """Add the times as given; return the calendar and the state. A roster's are lists until `check_episodes`."""
    source, roster = stage.source, Roster(stage.source, episodes.start)
    times = _times(stage, episodes, roster)
    calendar = _calendar(stage, episodes, times)
    start, end = roster.listed(times["start"]), roster.listed(times["end"])
    if calendar and start.type != "DATE" and source.find(start, "true"):
        _question_numbers(stage, episodes, start, end, calendar)
    stage.terms |= {"start": start, "end": end, "from": times["from"][0], "until": times["until"][0]}

    by_entry = {f"[covariates] varying.{name}": one.columns for name, one in stage.study.covariates.varying.items()}
    for place, text in by_entry.items():
        if roster.numbers and isinstance(text, str) and "{n}" in text:
            stage.variables[place] = roster.listed(roster.entries(text, place))
    if (rule := stage.study.spells.new_spell) is not None:
        if not roster.numbers:
            order = f"ORDER BY {start.sql}, {end.sql} ROWS UNBOUNDED PRECEDING"
            person = f"OVER (PARTITION BY {', '.join(map(identifier, source.ids))} {order})"
            rule = re.sub(r"\bOVER\s+person\b", lambda _: person, rule, flags=re.IGNORECASE)
        stage.variables["[spells] new_spell"] = roster.listed(roster.entries(rule, "[spells] new_spell"))

    states = roster.entries(episodes.state, "[episodes] state")
    if roster.numbers:
        # An unused entry may hold any code.
        pairs = zip(states, times["start"], strict=True)
        states = [state.map(f"CASE WHEN {begun.sql} IS NOT NULL THEN ", " END", state.type) for state, begun in pairs]
    return calendar, roster.listed(states)


def between_state(study: Study) -> str | None:
    """`[episodes] between`, after the `states` recode if it is one of its codes."""
    between = study.episodes.between if study.episodes else None
    recode = (study.panel and study.panel.states) or {}
    if between is None or between in recode:
        return between
    return next((state for state, codes in recode.items() if between in map(code_text, codes)), between)


def episode_rules(stage: Stage, states: list[str]) -> EpisodeRules:
    if (episodes := stage.study.episodes) is None:
        return EpisodeRules()
    ranked, between = (
        [state for state in dict.fromkeys(episodes.priority or ()) if state in states],
        between_state(stage.study),
    )
    return EpisodeRules(
        priority=None if episodes.priority is None else tuple(map(states.index, ranked)),
        between=None if between is None else states.index(between),
        enters_late=episodes.from_ is not None,
        unit=episodes.unit if stage.terms["start"].type == "DATE" else None,
    )


def _times(stage: Stage, episodes: Episodes, roster: Roster) -> dict[str, list[Term]]:
    """The entries of each key, all as dates or all as numbers. A key that is not given is NULL."""
    given = {"start": episodes.start, "end": episodes.end}
    read = {key: roster.entries(text, f"[episodes] {key}") for key, text in given.items() if text}
    # A bare 2020-05 is the month's first day as `from`, and its last as `until`.
    since = episodes.from_ and re.sub(r"^\d{4}-\d\d?$", r"\g<0>-01", episodes.from_)
    for key, text in (("from", since), ("until", episodes.until)):
        if text is not None:
            read[key] = [stage.source.expression(date_literal(text), f"[episodes] {key}")]
    dated = stage.dates([stage.source.as_column(term) for terms in read.values() for term in terms])
    if len({term.type for term in dated}) > 1:
        raise StudyError(f"[episodes]: {listing(read)} should be all dates or all numbers.")
    kind, each = dated[0].type, iter(dated)
    times = {key: [next(each) for _ in terms] for key, terms in read.items()}
    sizes = {"end": len(times["start"]), "from": 1, "until": 1}
    return {key: [Term(f"CAST(NULL AS {kind})", kind, f"[episodes] {key}")] * n for key, n in sizes.items()} | times


def _wave(time: str, kind: str, episodes: Episodes) -> str:
    return f"CAST({(WAVE_OF_DATE[episodes.unit] if kind == 'DATE' else 'floor({0})').format(time)} AS INTEGER)"


def _calendar(stage: Stage, episodes: Episodes, times: dict[str, list[Term]]) -> list[int]:
    """Every wave from the first at which anyone is observed to the last."""
    source, kind, until = stage.source, times["start"][0].type, times["until"][0]
    mend = "If it stands for no date, list it under [source] missing, and close open episodes with [episodes] until."
    starts, ends = [term.sql for term in times["start"]], [term.sql for term in times["end"]]
    if episodes.bounded and episodes.until is not None:
        last = until.sql
    else:
        pairs = zip(starts, ends, strict=True)
        closed = (f"CASE WHEN {start} IS NOT NULL THEN coalesce({end}, {until.sql}) END" for start, end in pairs)
        last = f"greatest({', '.join(closed)})"
    first = f"least({', '.join(starts)})" if episodes.from_ is None else times["from"][0].sql
    # Episodes are cut into waves before `from` and `until` apply, so the limits hold for them too.
    earliest, latest = f"least({first}, {', '.join(starts)})", f"greatest({last}, {', '.join([*starts, *ends])})"
    for term in (*times["start"], *times["end"], *times["from"], Term(last, kind, until.place)):
        if found := source.find(term, "NOT year(v) BETWEEN 1000 AND 2999" if kind == "DATE" else NOT_A_WAVE):
            raise DataError(f"{term.place}: {found} is out of range. {mend}")
    extremes = [f"min({earliest})", f"max({latest})", f"min({first})", f"max({last})"]
    columns = ", ".join([*extremes[:2], *(_wave(time, kind, episodes) for time in extremes)])
    ((since, to, lowest, highest, low, high),) = source.fetch(source.select(columns), "[episodes] start, end")
    if low is None or high is None:
        return []
    if highest - lowest >= MAX_WAVES:
        raise DataError(
            f"[episodes]: from {since} to {to} there are {highest - lowest + 1:,} waves, past the limit of "
            f"{MAX_WAVES:,}. Choose a larger `unit`, list a code for no date under [source] missing, or, for dates "
            'such as 20200131, write [source] date_format = "%Y%m%d".'
        )
    return list(range(low, high + 1))


def _question_numbers(stage: Stage, episodes: Episodes, start: Term, end: Term, calendar: list[int]) -> None:
    _refuse_spelled_dates(stage, start, end)
    if episodes.unit != "day":
        _question_day_counts(stage, start, end, calendar[0], calendar[-1])
    for term in (start, end):
        if found := stage.source.find(term, "v <> floor(v)"):
            stage.warnings.append(
                f"{term.place}: times such as {found} are rounded down to whole waves, and `unit` applies only to "
                'dates. To keep the fractions, count in a smaller unit, as in start = "round(12 * began)".'
            )
            return


def _refuse_spelled_dates(stage: Stage, start: Term, end: Term) -> None:
    for spelling, low, high in (("%Y%m", 190001, 210012), ("%Y%m%d", 19000101, 21001231)):
        other = (
            f"v NOT BETWEEN {low} AND {high} OR try_strptime(CAST(CAST(v AS BIGINT) AS VARCHAR), '{spelling}') IS NULL"
        )
        if not any(stage.source.find(term, other) for term in (start, end)):
            raise DataError(
                f"[episodes] start, end: numbers such as {stage.source.find(start, 'true')} look like dates, and as "
                f'waves they would leap at each new year. Write [source] date_format = "{spelling}".'
            )


def _question_day_counts(stage: Stage, start: Term, end: Term, low: int, high: int) -> None:
    """Excel counts days from 1900, Stata, SAS and R from 1960 or 1970. Months since the year 0 lie in between."""
    doubt = (
        f"[episodes] start, end: the numbers {low} to {high} look like dates stored as counts of days. If so, write "
        '[source] date_format = "excel" (or "stata", "sas", "r"); to keep them as days, [episodes] unit = "day".'
    )
    if low > 12 * 2100 and high < 80_000:
        raise DataError(doubt)
    if not 5_000 < low <= 12 * 2100 or high - low <= 100:
        return
    rows = stage.source.select(f'__id, {start.values} AS "start", {end.values} AS "end"')
    ((on_firsts, length, life),) = stage.source.fetch(queries("episodes")["day_counts"].format(rows=rows), start.place)
    has_unit = "unit" in (stage.study.episodes.model_fields_set if stage.study.episodes else ())
    if low < 12 * 1900 or on_firsts or (has_unit and length > 60) or life > 12 * 80:
        stage.warnings.append(doubt)


def check_episodes(stage: Stage, episodes: Episodes, states: list[str]) -> None:
    """Make each staged row one episode, with its waves, and refuse what is at fault."""
    sql, roster = queries("episodes"), stage.terms["start"].columns is not None
    if roster:
        mend = "A roster has one row for each person: remove the repeats, or add a column to [source] id."
        stage.refuse("true", "[source] id: the id is repeated", mend, rows=f"({sql['repeated']})")
    _unroll(stage, episodes, states)
    if not roster:
        # With `between`, a blank row is how the file lists a person who has no episode.
        blank = '"start" IS NULL' + ' AND "end" IS NOT NULL' * (episodes.between is not None)
        stage.refuse(blank, "[episodes] start: an episode has no start", "Leave it out with [source] where.")
    for key, given in (("from", episodes.from_), ("until", episodes.until)):
        if given is not None and episodes.bounded:
            mend = "Mend the file, or leave them out with [source] where."
            stage.refuse(f'"{key}" IS NULL', f"[episodes] {key}: the time is missing", mend)
    mend = 'Say when observation stopped, as in [episodes] until = "2020-12-31", or name a column that holds it.'
    stage.refuse('"start" IS NOT NULL AND "end" IS NULL', "[episodes] end: an episode has no end", mend)
    if stage.holds("(from_wave <= until_wave) IS NOT TRUE"):
        raise DataError("[episodes]: nobody is observed at any wave. Check `start`, `from` and `until`.")
    if episodes.between is not None and episodes.until is None:
        stage.warnings.append(
            f"[episodes] between has no `until`, so observation ends with each person's last episode, and no spell in "
            f"{episodes.between!r} is censored. That makes them seem short: say in `until` when observation stopped."
        )
    span = span_sql('"start"', '"end"')
    stage.refuse('"end" < "start"', "[episodes]: an episode ends before it starts", "Mend the dates.", span)
    if episodes.priority is not None:
        return
    mend = 'Mend the dates, or rank the states, the winner first, as in [episodes] priority = ["work", "out"].'
    if episodes.end is None:
        stage.refuse("true", "[episodes]: two events have the same date", mend, '"start"', f"({sql['tied']})")
    overlap = '"start" < reached OR (times_before = ["start", "end"] AND state_before <> state)'
    stage.refuse(overlap, "[episodes]: an episode overlaps an earlier one", mend, span, f"({sql['episodes_before']})")


def _unroll(stage: Stage, episodes: Episodes, states: list[str]) -> None:
    terms, kind, rules = stage.terms, stage.terms["start"].type, episode_rules(stage, states)
    lists = [name for name, term in terms.items() if term.columns is not None and name != "replicates"]
    # An episode that begins after `until` has no length, and is counted as outside.
    closing = 'CASE WHEN max(until) OVER person IS NOT NULL THEN greatest("start", max(until) OVER person) END'
    if episodes.end is None:
        end = f'coalesce(lead("start") OVER in_order, {closing})'
    else:
        end = f'coalesce("end", {closing if episodes.bounded else "until"})'
    statement = queries("episodes")["dated"].format(
        unrolled=f"""REPLACE ({", ".join(f'unnest("{name}") AS "{name}"' for name in lists)})""" if lists else "",
        end=end,
        between="NULL" if rules.between is None else rules.between,
        rank=f"list_position({list(rules.priority or ())}::SMALLINT[], state)",
        start_wave=_wave('"start"', kind, episodes),
        end_wave=_wave('"end"', kind, episodes),
        from_wave=_wave('"from"', kind, episodes),
        until_wave=_wave("until", kind, episodes) if episodes.bounded else "NULL",
    )
    stage.run("A row for each episode, with its waves", statement)
    terms |= {name: replace(terms[name], columns=None) for name in lists}
