"""A series names one source column for each wave."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.limits import MAX_WAVES

_FORMS = '"emp{wave}", ["jan", "feb"], { from = "jan", to = "dec" } or { 1979 = "R0217500", 1981 = "R0618600" }'
_PLACEHOLDER = re.compile(r"\{(?:wave|n)\}")


def _checked(value: Any) -> Any:
    if isinstance(value, str) and value.strip():
        return value
    names = list(value.values()) if isinstance(value, Mapping) else value
    if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"should be a series: {_FORMS}")
    if not isinstance(value, Mapping) or set(value) in ({"from", "to"}, {"question"}):
        return value
    for key in value:
        if not re.fullmatch(r"-?\d{1,9}", str(key)):
            raise ValueError(f"{key!r} is not a wave. A series is {_FORMS}")
    if len({int(key) for key in value}) < len(value):
        raise ValueError("a wave is given twice")
    return {str(key): name for key, name in value.items()}


_JSON = {
    "type": ["string", "array", "object"],
    "items": {"type": "string"},
    "patternProperties": {r"^(from|to|question|-?[0-9]+)$": {"type": "string"}},
    "additionalProperties": False,
}
Series = Annotated[str | list[str] | dict[str, str], PlainValidator(_checked), WithJsonSchema(_JSON)]


def is_pattern(series: object) -> bool:
    return isinstance(series, str) and _PLACEHOLDER.search(series) is not None


def is_series(value: object) -> bool:
    """Whether a key that takes an expression or a series was given a series."""
    return not isinstance(value, str) or is_pattern(value)


def question_of(series: Series) -> str | None:
    """The question of an NLS variable list, if the series is given by one."""
    return series.get("question") if isinstance(series, dict) else None


def year_pivot(waves: Sequence[int]) -> int | None:
    """The first year of the 1900s, if these waves look like years of two digits that run on past 99."""
    ordered = sorted(waves)
    if len(ordered) < 3 or not 0 <= ordered[0] <= 10 or not 90 <= ordered[-1] <= 99:
        return None
    *steps, (widest, pivot) = sorted((later - earlier, later) for earlier, later in pairwise(ordered))
    usual = max(2, *(step for step, _ in steps))
    return pivot if ordered[0] + 100 - ordered[-1] <= usual + 1 and widest > 3 * usual else None


def pattern_regex(pattern: str) -> re.Pattern[str]:
    """Matches the names of a pattern in any letter case; group 1 is the wave."""
    head, *tail = (re.escape(part) for part in _PLACEHOLDER.split(pattern))
    return re.compile(head + r"(\d{1,9})" + r"\1".join(tail), re.IGNORECASE)


def find_column(name: str, columns: Sequence[str], place: str) -> str:
    """The source's own spelling of a column named in any letter case."""
    return _find(name, {column.casefold(): column for column in columns}, place)


def _find(name: str, by_case: Mapping[str, str], place: str) -> str:
    try:
        return by_case[name.strip().casefold()]
    except KeyError:
        raise StudyError(f"{place}: the source has no column {name!r}. {nearest(name, by_case.values())}") from None


def resolve(series: Series, columns: Sequence[str], place: str) -> dict[int, str]:
    """The column of each wave, in wave order. `place` names the study key in errors."""
    by_case = {column.casefold(): column for column in columns}
    if isinstance(series, str):
        waves = _match(series, columns, place)
    elif question_of(series) is not None:
        raise StudyError(f'{place}: a question needs the survey\'s variable list, as in [source] dictionary = "x.sdf".')
    elif isinstance(series, list):
        waves = {wave: _find(name, by_case, place) for wave, name in enumerate(series, 1)}
    elif "from" in series:
        first, last = (columns.index(_find(series[end], by_case, place)) for end in ("from", "to"))
        if last < first:
            raise StudyError(f"{place}: {series['to']!r} comes before {series['from']!r} in the file.")
        waves = dict(enumerate(columns[first : last + 1], 1))
    else:
        waves = {int(wave): _find(name, by_case, place) for wave, name in series.items()}
    if len(waves) > MAX_WAVES:
        raise StudyError(f"{place}: {len(waves):,} waves are past the limit of {MAX_WAVES:,}.")
    return dict(sorted(waves.items()))


def _match(pattern: str, columns: Sequence[str], place: str) -> dict[int, str]:
    if not is_pattern(pattern):
        raise StudyError(f"{place}: {pattern!r} should name a column for each wave: {_FORMS}.")
    regex = pattern_regex(pattern)
    waves: dict[int, str] = {}
    for column in columns:
        if found := regex.fullmatch(column):
            wave = int(found[1])
            if wave in waves:
                raise StudyError(f"{place}: both {waves[wave]!r} and {column!r} are wave {wave}. List the columns.")
            waves[wave] = column
    if not waves and re.search(r"[=<>(]", pattern):
        raise StudyError(
            f"{place}: an expression cannot hold {{wave}}. Give the series a name under [series], and use that."
        )
    if not waves:
        patterns = dict.fromkeys(re.sub(r"\d+", "{wave}", column, count=1) for column in columns)
        raise StudyError(f"{place}: no column of the source matches {pattern!r}. {nearest(pattern, patterns)}")
    return waves
