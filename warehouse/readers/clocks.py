"""Dates and times that a statistical package stores as counts. The display format's family says what is counted."""

import re
from datetime import datetime, timedelta

import polars as pl

from sojourn.warehouse.readers.base import Reader
from sojourn.warehouse.readers.values import without_codes

R_EPOCH = datetime(1970, 1, 1)
_SAS_EPOCH = datetime(1960, 1, 1)
_SPSS_EPOCH = datetime(1582, 10, 14)
_DAY = 86_400

# By family, the formats without their width. Those that show a part alone (MONTH, WEEKDAY) still hold a whole date.
_SAS = {
    "seconds": r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|[A-Z]{3}DFDT|(IS|[BE])8601(D[NTXZ]|LX)",
    "days": r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|MONNAME|MONTH|QTRR?|YEAR"
    r"|P?D?JUL(DAY|IAN|[GI])|WEEK(DAT[EX]|DAY|[UVW])|YYWEEK[UVW]|WORDDAT[EX]|NLDATE[A-Z]*|NENGO|MINGUO|HE?B?DATE"
    r"|[A-Z]{3}DF(D[DENW]N?|M[NY]|WDX|WKX)|(IS|[BE])8601DA",
    "time": r"TIME|TIMEAMPM|TOD|HHMM|NLTIM(E|AP)|(IS|[BE])8601(T[MXZ]|LZ)",
}
_SPSS = {"seconds": r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", "time": r"D?TIME"}
_STATA = {"time": r"t[cC][Hh][HhMS:.s]*(_?[aA]\.?[mM]\.?)?", "milliseconds": r"t[cC].*", "days": r"t?d.*"}
# Stata's calendar periods, by their number in a year.
_PERIODS = {"tm": 12, "tq": 4, "th": 2, "tw": 52}
_SECONDS_IN = {"days": _DAY, "seconds": 1, "milliseconds": 0.001}


def typed(reader: Reader, counts: pl.Series, shown_as: str) -> pl.Series:
    """A numeric column of a Stata, SPSS or SAS file as what its display format says that it is."""
    if reader.format == "stata":
        families, epoch, name = _STATA, _SAS_EPOCH, shown_as.lstrip("%-")
        if name[:2] in _PERIODS and not (name[:2] == "tw" and reader.request.counts_weeks):
            return _period_starts(reader, counts, _PERIODS[name[:2]])
    else:
        families, epoch = (_SPSS, _SPSS_EPOCH) if reader.format in ("spss", "por") else (_SAS, _SAS_EPOCH)
        name = shown_as.upper().rstrip("0123456789.")
    family = next((family for family, names in families.items() if re.fullmatch(names, name)), None)
    if family is None:
        return counts
    numbers = without_codes(counts.cast(pl.Float64).fill_nan(None), reader.missing.get(counts.name, []))
    if family == "time":
        return _elapsed(numbers / 1000 if reader.format == "stata" else numbers)
    return moments(reader, (numbers.floor() if family == "days" else numbers) * _SECONDS_IN[family], epoch)


def moments(reader: Reader, seconds: pl.Series, epoch: datetime) -> pl.Series:
    second = timedelta(seconds=1)
    seconds = _within(reader, seconds, (datetime.min - epoch) // second, (datetime.max - epoch) // second)
    since_1970 = (seconds * 1000).round().cast(pl.Int64) + 1000 * ((epoch - R_EPOCH) // second)
    return since_1970.cast(pl.Datetime("ms"))


def _within(reader: Reader, counts: pl.Series, low: float, high: float) -> pl.Series:
    counts = counts.cast(pl.Float64).fill_nan(None)
    outside = ~counts.is_between(low, high)
    if outside.any():
        reader.doubts[counts.name] = "has dates outside the years 1 to 9999, which were read as missing"
    return counts.set(outside.fill_null(False), None)


def _period_starts(reader: Reader, counts: pl.Series, a_year: int) -> pl.Series:
    """As dates they mean the same whatever `[episodes] unit` is."""
    counts = _within(reader, counts, -1959 * a_year, 8040 * a_year - 1).floor().cast(pl.Int64)
    year, part = 1960 + pl.first() // a_year, pl.first() % a_year
    start = pl.date(year, 1, 1) + pl.duration(weeks=part) if a_year == 52 else pl.date(year, part * 12 // a_year + 1, 1)
    return counts.to_frame().select(start.alias(counts.name)).to_series()


def _elapsed(seconds: pl.Series) -> pl.Series:
    """As 32:05:00, whose hours go on past a day."""
    micro = (pl.first().abs() * 1e6).round().cast(pl.Int64, strict=False)
    whole, fraction = micro // 10**6, micro % 10**6
    parts = [part.cast(pl.String).str.zfill(2) for part in (whole // 3600, whole // 60 % 60, whole % 60)]
    sign = pl.when(pl.first() < 0).then(pl.lit("-")).otherwise(pl.lit(""))
    rest = pl.when(fraction > 0).then("." + fraction.cast(pl.String).str.zfill(6)).otherwise(pl.lit(""))
    return seconds.to_frame().select((sign + pl.concat_str(parts, separator=":") + rest).alias(seconds.name))[:, 0]
