"""Columns that tell the time: the waves of a long file, and the starts and ends of episodes."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import duckdb
import polars as pl

from sojourn.pipelines.init.excerpt import Excerpt
from sojourn.pipelines.init.notes import Notes, in_sql
from sojourn.schemas.errors import DataError
from sojourn.schemas.sql import literal
from sojourn.transforms.expressions.dates import EPOCHS, TwoSpellingsError, date_sql

_WAVES = (
    r"wave round period t time month year yr week quarter syear welle jahr ann[eé]e a[nñ]i?o vague visit occasion sweep"
    r" (\w+_)?(wave|round|year|yr|month|week|period|visit|time|date|day)(_\w+|n[or]|num|point)? ym modate age"
)
_SHORT_YEARS = ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%d%b%y", "%b-%y"]
# What stands for "not yet ended" among numbers and among dates.
_NO_NUMBER = r"-\d+|9{2,}[4-9]|99|8{4,}|9999(12|1231)"
_NO_DATE = r"\D+|-?\d{1,4}|.*(9999|2999|2099|1900|1899|0000).*"


@dataclass(frozen=True)
class WaveColumn:
    """What may number the waves of a long file."""

    sql: str
    columns: list[str]
    values: pl.Series
    seam: int | None = None


def wave_columns(excerpt: Excerpt, given: str | None) -> Iterator[WaveColumn]:
    frame = excerpt.frame

    def whole(pattern: str) -> list[str]:
        return [name for name in excerpt.matching(pattern) if frame[name].dtype == pl.Int64 and not given]

    for wave, month in zip(whole("swave"), whole("monthcode srefmon"), strict=False):
        n = 12 if month.lower() == "monthcode" else 4
        yield WaveColumn(f"{n} * ({wave} - 1) + {month}", [wave, month], n * (frame[wave] - 1) + frame[month], n)
    for part, n in (("month", 12), ("quarter qtr", 4)):
        for year, within in zip(whole("year yr"), whole(part), strict=False):
            # A month of interview beside the year is no clock: each person has one a year.
            if frame[within].is_between(1, n).all() and frame[within].n_unique() > 1:
                yield WaveColumn(f"{n} * {year} + {within} - 1", [year, within], n * frame[year] + frame[within])
    for name in [given] if given else excerpt.matching(_WAVES):
        values, column = frame[name], in_sql(name)
        if values.count() < 0.95 * len(values):
            continue
        if values.dtype == pl.Int64 and not (values > 10**7).all():
            if (values // 100).is_between(1900, 2100).all() and (values % 100).is_between(1, 12).all():
                yield WaveColumn(
                    f"12 * ({column} // 100) + {column} % 100 - 1", [name], 12 * (values // 100) + values % 100
                )
            else:
                yield WaveColumn(name, [name], values)
        elif values.dtype == pl.String and values.str.contains(r"^\D+\d{1,4}$").all() and _one_stem(values):
            sql = f"CAST(regexp_extract({column}, '[0-9]+') AS INTEGER)"
            yield WaveColumn(sql, [name], values.str.extract(r"(\d+)").cast(pl.Int64))
        elif values.dtype == pl.String and values.str.contains(r"^\d{4}\W?[qQ][1-4]$").all():
            sql = f"4 * CAST(left({column}, 4) AS INTEGER) + CAST(right({column}, 1) AS INTEGER) - 1"
            yield WaveColumn(sql, [name], 4 * values.str.head(4).cast(pl.Int64) + values.str.tail(1).cast(pl.Int64))
        else:
            yield from _dated_waves(excerpt, name)


def _one_stem(values: pl.Series) -> bool:
    return values.drop_nulls().str.replace(r"\d+", "").n_unique() == 1


def _dated_waves(excerpt: Excerpt, name: str) -> Iterator[WaveColumn]:
    """The coarsest unit first: the one that is wanted is the first to give each person one row a wave."""
    times = read_times(excerpt, [name])
    if times is None or not times.are_dates:
        return
    dates, date = times.values[0], times.sql(name)
    year, month = dates.dt.year().cast(pl.Int64), dates.dt.month().cast(pl.Int64)
    yield WaveColumn(f"year({date})", [name], year)
    if (month % 3).n_unique() == 1:
        yield WaveColumn(f"4 * year({date}) + quarter({date}) - 1", [name], 4 * year + (month - 1) // 3)
    yield WaveColumn(f"12 * year({date}) + month({date}) - 1", [name], 12 * year + month)
    days, since = dates.cast(pl.Int64), f"date_diff('day', DATE '1970-01-01', {date})"
    if (days % 7).n_unique() == 1:
        yield WaveColumn(f"({since} - {(days % 7).max()!s}) // 7", [name], days // 7)
    yield WaveColumn(since, [name], days)


@dataclass
class TimeColumns:
    """Columns read as all dates or all numbers."""

    values: list[pl.Series] = field(default_factory=list)
    # By column, what stands for no time.
    codes: dict[str, list[str]] = field(default_factory=dict)
    # The `date_format` that was used, and then those that would fit too.
    formats: list[str] = field(default_factory=list)

    @property
    def are_dates(self) -> bool:
        return self.values[0].dtype == pl.Date

    def sql(self, name: str) -> str:
        """A column as a date or number, inside an expression."""
        if not self.formats:
            return in_sql(name)
        if not self.formats[0].startswith("%"):
            return f"(DATE '{EPOCHS[self.formats[0]]}' + CAST({in_sql(name)} AS INTEGER))"
        return f"CAST(strptime(CAST({in_sql(name)} AS VARCHAR), {literal(self.formats[0])}) AS DATE)"

    def latest(self) -> str:
        last = pl.concat([values.alias("time") for values in self.values]).max()
        return f"DATE '{last!s}'" if self.are_dates else f"{last!s}".removesuffix(".0")


def read_times(excerpt: Excerpt, names: Sequence[str], date_format: str | None = None) -> TimeColumns | None:
    """None if the columns hold neither dates nor numbers."""
    times, columns = TimeColumns(), {}
    texts = [excerpt.text(name) for name in names]
    numeric = all(
        2 * text.str.contains(r"^-?[\d.]+$").sum() >= text.str.contains(r"\d").sum() > 0 for text in texts[:1]
    )
    numeric = numeric and not texts[0].str.contains(r"\..*\.").any()
    real = pl.concat([text.alias("time").filter(~text.str.contains(f"^({_NO_NUMBER})$")) for text in texts])
    real = real.cast(pl.Float64, strict=False).drop_nulls()
    low, high = (real.filter(real != 0).min() or 0, real.max() or 0) if numeric else (0, 0)
    assert isinstance(low, int | float) and isinstance(high, int | float)
    for at, (name, text) in enumerate(zip(names, texts, strict=True)):
        distinct = text.drop_nulls().unique().sort()
        # A start of 0 is real, unless the other times are far from it.
        earliest = low if low < 0 or low > 100 else int(at > 0 and not (texts[0] == "0").any())
        codes = distinct.filter(distinct.str.contains(rf"^(\D+|{_NO_NUMBER}|0)$" if numeric else f"^({_NO_DATE})$"))
        times.codes[name] = [code for code in codes if not numeric or _is_code(code, earliest, high)]
        column = text.set(text.is_in(times.codes[name]).fill_null(False), None)
        typed = excerpt.frame[name].dtype.is_temporal()
        columns[f"t{at}"] = (
            column.str.head(10).str.to_date() if typed else column.cast(pl.Float64, strict=False) if numeric else column
        )
        if columns[f"t{at}"].count() < column.count():
            return None  # dates beside numbers
    rows = pl.DataFrame(columns)
    if rows["t0"].count() < max(texts[0].count(), 1) / 10:
        return None
    if numeric:
        formats = _number_formats(low, high)
        rows = rows.cast(pl.Int64) if (real == real.floor()).all() and high < 1e15 else rows
    else:
        formats = [None, *_SHORT_YEARS]
    return _parsed(excerpt, rows, times, [date_format] if date_format else formats)


def _is_code(code: str, earliest: float, high: float) -> bool:
    if not re.fullmatch(r"-?\d+", code):
        return True
    return int(code) > 1.2 * high or -100 < int(code) < earliest or int(code) in (-999, -9999)


def _number_formats(low: float, high: float) -> list[str | None]:
    if 18000101 <= low <= high <= 21001231:
        return ["%Y%m%d"]
    if 180001 <= low <= high <= 210012:
        return ["%Y%m"]
    if low > 12 * 2100 and high < 80_000:
        return ["excel", "stata"]
    return ["stata", "r"] if low > 5000 and high - low > 700 and high < 30_000 else [None]


def _parsed(
    excerpt: Excerpt, rows: pl.DataFrame, times: TimeColumns, formats: Sequence[str | None]
) -> TimeColumns | None:
    with duckdb.connect() as con:
        con.register("times", rows)

        def read(date_format: str | None) -> list[pl.Series]:
            columns = date_sql(con, "times", rows.columns, date_format, excerpt.file)
            named = (f"{sql} AS {name}" for sql, name in zip(columns, rows.columns, strict=True))
            return list(con.sql(f"SELECT {', '.join(named)} FROM times").pl())

        for date_format in formats:
            try:
                values = read(date_format)
            except TwoSpellingsError as error:
                return _parsed(excerpt, rows, times, error.spellings)
            except DataError:
                continue
            times.values = times.values or values
            if date_format is None:
                break
            times.formats.append(date_format)
    return times if len({values.dtype == pl.Date for values in times.values}) == 1 else None


def settle_times(notes: Notes, names: Sequence[str], times: TimeColumns) -> TimeColumns:
    """Ask about a spelling in doubt, and write `date_format` and the codes for no time."""
    draft = notes.draft
    if times.formats:
        example = notes.excerpt.text(names[0]).drop_nulls()[0]
        if chosen := draft.choose("date_format", f"How is a date such as {example} written?", times.formats):
            times = read_times(notes.excerpt, names, times.formats[chosen]) or times
        draft.set("source", "date_format", times.formats[0])
        draft.say(f"Dates: read as {times.formats[0]}")
    for name, codes in times.codes.items():
        notes.missing([name], codes)
    if codes := list(dict.fromkeys(code for codes in times.codes.values() for code in codes)):
        draft.say(f"Taken to stand for no date: {', '.join(codes[:8])}")
    return times
