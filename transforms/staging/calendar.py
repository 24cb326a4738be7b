"""The waves of a long file."""

from datetime import date, timedelta
from typing import Any

from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.limits import MAX_WAVES
from sojourn.schemas.study.series import year_pivot
from sojourn.transforms.expressions.dates import looks_like_dates
from sojourn.transforms.staging.episodes import NOT_A_WAVE, WAVE_OF_DATE
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.stage import Stage

_PLACE = "[panel] wave"
_QUARTER = r"'\d{4}[-/ ]?[Qq][1-4]'"


def add_wave(stage: Stage, text: str) -> list[int]:
    """Add `wave`, and return the calendar."""
    source = stage.source
    term = source.number(_counted(stage, source.expression(text, _PLACE), text))
    waves = _distinct(stage, term)
    if not all(abs(wave) < 1e9 and wave == int(wave) for wave in waves):
        found = source.find(term, f"{NOT_A_WAVE} OR v <> floor(v)")
        raise DataError(f"{_PLACE}: {found} is not a whole number of up to nine digits. Count waves in a smaller unit.")
    if len(waves) > MAX_WAVES:
        raise DataError(f"{_PLACE}: the waves are more than the limit of {MAX_WAVES:,}. Count them in a larger unit.")
    stage.terms["wave"] = term.cast("INTEGER")
    calendar = sorted(map(int, waves))
    if (pivot := year_pivot(calendar)) is not None:
        stage.warnings.append(
            f"{_PLACE}: the waves look like years of two digits, and {calendar[-1]} is taken to come after "
            f'{calendar[0]}. If they are years, write wave = "{text} + if({text} < {pivot}, 2000, 1900)".'
        )
    return calendar


def _distinct(stage: Stage, term: Term) -> list[Any]:
    query = stage.source.select(f"DISTINCT {term.sql}") + f" LIMIT {MAX_WAVES + 2}"
    return [value for (value,) in stage.source.fetch(query, _PLACE) if value is not None]


def _counted(stage: Stage, term: Term, text: str) -> Term:
    """Quarters such as 2019Q4, and dates that stand for months or years, as numbers."""
    source = stage.source
    if term.type == "VARCHAR":
        if not source.find(term, f"NOT regexp_full_match(v, {_QUARTER})"):
            return Term(f"(4 * left({term.sql}, 4)::INTEGER + right({term.sql}, 1)::INTEGER - 1)", "INTEGER", _PLACE)
        if looks_like_dates(source.con, source.relation(term.sql), term.sql, stage.study.source.date_format):
            (term,) = stage.dates([term])
    if term.type != "DATE":
        return term
    dates: list[date] = _distinct(stage, term)
    if len({day.day for day in dates}) > 1 and any((day + timedelta(1)).day > 1 for day in dates):
        raise StudyError(
            f"{_PLACE}: a wave is a whole number, and these dates fall on different days of the month. "
            f'For months, write "12 * year({text}) + month({text}) - 1", and for years "year({text})".'
        )
    unit = "year" if len({day.month for day in dates}) == 1 else "month"
    return Term(WAVE_OF_DATE[unit].format(term.sql), "BIGINT", _PLACE)
