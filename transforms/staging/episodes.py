"""Staging a file of dated episodes."""

from dataclasses import replace

from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.limits import MAX_WAVES
from sojourn.schemas.study.episodes import Episodes
from sojourn.transforms.queries import queries
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.stage import Stage, date_literal

WAVE_OF_DATE = {
    "day": "({0} - DATE '1970-01-01')",
    # Weeks begin on a Monday.
    "week": "floor(({0} - DATE '1969-12-29') / 7)",
    "month": "(12 * year({0}) + month({0}) - 1)",
    "quarter": "(4 * year({0}) + quarter({0}) - 1)",
    "year": "year({0})",
}
NOT_A_WAVE = "NOT abs(v) < 1e9"


def add_episodes(stage: Stage, episodes: Episodes) -> list[int]:
    source = stage.source
    given = {"start": episodes.start, "end": episodes.end, "until": episodes.until and date_literal(episodes.until)}
    start, end, *rest = stage.dates(
        [source.expression(text, f"[episodes] {key}") for key, text in given.items() if text]
    )
    if len({term.type for term in (start, end, *rest)}) > 1:
        raise StudyError("[episodes]: start, end and until should be all dates or all numbers.")
    if rest:
        end = replace(end, sql=f"coalesce({end.sql}, {rest[0].sql})")
    wave = WAVE_OF_DATE[episodes.unit] if start.type == "DATE" else "floor({0})"
    first, last = (Term(wave.format(term.sql), "DOUBLE", term.place) for term in (start, end))
    ((low, high),) = source.fetch(source.select(f"min({first.sql}), max({last.sql})"), "[episodes] start, end")
    mend = "If it stands for no date, list it under [source] missing, and close open episodes with [episodes] until."
    for term in (start, end):
        if found := source.find(term, "NOT year(v) BETWEEN 1000 AND 2999" if term.type == "DATE" else NOT_A_WAVE):
            raise DataError(f"{term.place}: {found} is out of range. {mend}")
    if low is not None and high is not None and high - low >= MAX_WAVES:
        ((earliest, latest),) = source.fetch(source.select(f"min({start.sql}), max({end.sql})"), "[episodes]")
        raise DataError(
            f"[episodes]: from {earliest} to {latest} there are {int(high - low) + 1:,} waves, past the limit of "
            f"{MAX_WAVES:,}. Choose a larger `unit`, list a code for no date under [source] missing, or, for dates "
            'such as 20200131, write [source] date_format = "%Y%m%d".'
        )
    stage.terms |= {"start": start, "end": end, "wave": first.cast("INTEGER"), "last_wave": last.cast("INTEGER")}
    if low is None or high is None:
        return []
    if start.type != "DATE":
        _refuse_spelled_dates(stage, start, end)
        if episodes.unit != "day":
            _question_day_counts(stage, start, end, int(low), int(high))
    return list(range(int(low), int(high) + 1))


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
    rows = stage.source.select(f'__id, {start.sql} AS "start", {end.sql} AS "end"')
    ((on_firsts, length, life),) = stage.source.fetch(queries("staging")["day_counts"].format(rows=rows), start.place)
    has_unit = "unit" in (stage.study.episodes.model_fields_set if stage.study.episodes else ())
    if low < 12 * 1900 or on_firsts or (has_unit and length > 60) or life > 12 * 80:
        stage.warnings.append(doubt)


def check_episodes(stage: Stage, episodes: Episodes) -> None:
    span = """replace("start" || ' to ' || "end", '.0 ', ' ')"""
    span = rf"regexp_replace({span}, '\.0$', '')"
    stage.refuse('"start" IS NULL', "[episodes] start: an episode has no start", "Leave it out with [source] where.")
    mend = 'Say when observation stopped, as in [episodes] until = "2020-12-31", or name a column that holds it.'
    stage.refuse('"end" IS NULL', "[episodes] end: an episode has no end", mend)
    stage.refuse('"end" < "start"', "[episodes]: an episode ends before it starts", "Mend the dates.", span)
    if episodes.priority is None:
        rows = queries("staging")["episodes_before"]
        overlap = '"start" < reached OR (times_before = ["start", "end"] AND state_before <> state)'
        mend = 'Mend the dates, or rank the states, the winner first, as in [episodes] priority = ["work", "out"].'
        stage.refuse(overlap, "[episodes]: an episode overlaps an earlier one", mend, span, f"({rows})")
