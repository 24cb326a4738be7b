"""Dates as people spell them. One spelling must fit every value, and a spelling in doubt is refused."""

import datetime
import re

from duckdb import DuckDBPyConnection, Error

from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.sql import literal

_DAY_OR_MONTH_FIRST = [f"{a}{mark}{b}{mark}%Y" for mark in "/.- " for a, b in (("%d", "%m"), ("%m", "%d"))]
_NAMED = ["%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b-%Y"]
SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%Y/%m", "%Ym%m", "%YM%m", "%m/%Y"),
    *_DAY_OR_MONTH_FIRST,
    *_NAMED,
    *(spelling.replace("%b", "%B") for spelling in _NAMED),
]
# Numbers that count days, named in `date_format` by the program that wrote them.
EPOCHS = {"excel": "1899-12-30", "stata": "1960-01-01", "sas": "1960-01-01", "r": "1970-01-01"}

_CLOCK = r"[T :]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm])? ?(Z|UTC|[+-]\d\d(:?\d\d)?)?$"
_KEY = "[source] date_format"


class TwoSpellingsError(DataError):
    """Two spellings fit every date, and disagree."""

    def __init__(self, message: str, spellings: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.spellings = spellings


def date_sql(
    con: DuckDBPyConnection, relation: str, expressions: list[str], date_format: str | None, place: str
) -> list[str]:
    """Each expression as a DATE if it holds dates or text that spells them; numbers stay as they are.

    `relation` is what may follow FROM. With a `date_format`, numbers such as 20200131 are dates too.
    """
    described = con.execute(f"DESCRIBE SELECT {', '.join(expressions)} FROM {relation}").fetchall()
    result, texts, empty = list(expressions), {}, []
    for at, (expression, (_, kind, *_)) in enumerate(zip(expressions, described, strict=True)):
        if kind == "DATE" or kind.startswith("TIMESTAMP"):
            result[at] = f"CAST({expression} AS DATE)"
        elif not _first(con, f"SELECT 1 FROM {relation} WHERE ({expression}) IS NOT NULL"):
            empty.append(at)
        elif date_format in EPOCHS and kind != "VARCHAR":
            if far := _first(con, f"SELECT {expression} FROM {relation} WHERE NOT abs({expression}) < 3e6"):
                raise DataError(f"{place}: {far[0]} is too large for a count of days. List it under [source] missing.")
            result[at] = f"(DATE '{EPOCHS[date_format]}' + CAST(floor({expression}) AS INTEGER))"
        elif kind == "VARCHAR" or date_format:
            text = f"trim(CAST({expression} AS VARCHAR))"
            if not date_format and not _first(con, f"SELECT 1 FROM {relation} WHERE {_not_number(text)}"):
                result[at] = f"CAST({text} AS DOUBLE)"
            else:
                texts[at] = text if "%M" in (date_format or "") else f"regexp_replace({text}, {literal(_CLOCK)}, '')"
    if texts:
        values = " UNION ".join(
            f"SELECT DISTINCT {t} AS v FROM {relation} WHERE {t} IS NOT NULL" for t in texts.values()
        )
        spelling = _spelling(con, values, date_format, place)
        for at, text in texts.items():
            result[at] = _parse(text, spelling)
    # A column with no value has no type of its own; it follows the others.
    others = [at for at in range(len(result)) if at not in empty]
    if empty and others and _type(con, relation, result[others[0]]) == "DATE":
        for at in empty:
            result[at] = "CAST(NULL AS DATE)"
    return result


def looks_like_dates(con: DuckDBPyConnection, relation: str, expression: str, date_format: str | None) -> str | None:
    """An example, if the expression gives text and most of a sample of it spells dates."""
    spellings = [*([date_format] if date_format else []), *SPELLINGS]
    parsed = f"try_strptime(regexp_replace(v, {literal(_CLOCK)}, ''), [{', '.join(map(literal, spellings))}])"
    # 10-12 is a band of ages, and 03/04/20 a date.
    is_date = rf"year({parsed}) >= 1000 OR ({parsed} IS NOT NULL AND regexp_matches(v, '\w\W+\w+\W+\d\d'))"
    some = f"SELECT {expression} AS v FROM {relation} WHERE {expression} <> '' LIMIT 2000"
    sample = f"SELECT DISTINCT trim(v) AS v FROM ({some})"
    try:
        if _type(con, relation, expression) != "VARCHAR":
            return None
        found = _first(
            con, f"SELECT min(v) FILTER ({is_date}) FROM ({sample}) HAVING 2 * count_if({is_date}) >= count(*)"
        )
    except Error:
        return None  # the expression's own fault is told where it is bound
    return str(found[0]) if found and found[0] else None


def _first(con: DuckDBPyConnection, query: str) -> tuple[object, ...] | None:
    return next(iter(con.execute(f"{query} LIMIT 1").fetchall()), None)


def _type(con: DuckDBPyConnection, relation: str, expression: str) -> str:
    return str(con.execute(f"DESCRIBE SELECT {expression} FROM {relation}").fetchall()[0][1])


def _not_number(text: str) -> str:
    return rf"NOT regexp_full_match({text}, '[+-]?\d+(\.\d*)?')"


def _parse(text: str, spelling: str) -> str:
    date = f"CAST(try_strptime({text}, {literal(spelling)}) AS DATE)"
    if "%y" not in spelling:
        return date
    # strptime makes 55 the year 2055, and a history lies in the past.
    return f"CAST({date} - to_years(100 * (year({date}) > {_last_short_year()})::INTEGER) AS DATE)"


def _last_short_year() -> int:
    """The latest year that two digits stand for. A contract may end a few years from now."""
    return datetime.date.today().year + 5


def _spelling(con: DuckDBPyConnection, values: str, date_format: str | None, place: str) -> str:
    spellings = [date_format] if date_format else SPELLINGS
    # strptime would take the 20 of 03/04/20 for the year 20.
    dates = [f"CASE WHEN isfinite({(p := _parse('v', s))}) AND year({p}) >= 1000 THEN {p} END" for s in spellings]
    if date_format and (len(date_format) > 100 or re.search(r"%-?[^ -~]|\0", date_format)):
        raise StudyError(f'{_KEY}: {date_format[:100]!r} is no spelling of a date. An example is "%d/%m/%Y".')
    try:
        con.execute(f"SELECT {dates[0]} FROM (SELECT '' AS v)").fetchall()
    except Error as error:
        raise StudyError(f'{_KEY}: {str(error).splitlines()[0]}. An example is "%d/%m/%Y".') from None
    columns = ", ".join(f"{date} AS d{at}" for at, date in enumerate(dates))
    con.execute(f"CREATE OR REPLACE TEMP TABLE _dates AS SELECT v, {columns} FROM ({values})")
    try:
        total, *counts = con.execute("SELECT count(COLUMNS(*)) FROM _dates").fetchall()[0]
        best = counts.index(max(counts))
        if counts[best] < total:
            (value,) = _first(con, f"SELECT min(v) FROM _dates WHERE d{best} IS NULL") or (None,)
            like = f" spelled {spellings[best]}" if counts[best] or date_format else " in a spelling that is known"
            raise DataError(
                f"{place}: {str(value)[:60]!r} is not a date{like}. Mend it, list it under [source] missing, "
                f'or give the spelling as in {_KEY} = "%d/%m/%y".'
            )
        if date_format and "%y" in date_format:
            _refuse_two_centuries(con, place)
        for rival in (at for at, count in enumerate(counts) if count == total and at != best):
            if found := _first(con, f"SELECT v, d{best}, d{rival} FROM _dates WHERE d{best} <> d{rival} ORDER BY v"):
                raise TwoSpellingsError(
                    f"{place}: {found[0]!r} may be {found[1]} or {found[2]}, and no other value settles it. "
                    f'Write {_KEY} = "{spellings[best]}" or "{spellings[rival]}".',
                    (spellings[best], spellings[rival]),
                )
        return spellings[best]
    finally:
        con.execute("DROP TABLE _dates")


def _refuse_two_centuries(con: DuckDBPyConnection, place: str) -> None:
    """Years on both sides of the turn, such as 2030 and 1932, are likelier to be neighbours."""
    [(first, last, value)] = con.execute("SELECT year(min(d0)), year(max(d0)), arg_max(v, d0) FROM _dates").fetchall()
    if last > datetime.date.today().year and last - first > 95:
        raise DataError(
            f"{place}: {value!r} may be in {last} or {last - 100}, since other dates are in {first}. Save the years "
            f"with four digits, and write %Y in {_KEY}."
        )
