"""Finding the columns that repeat one question over the waves: by number, by month, by label, or by their values."""

import calendar
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

from sojourn.pipelines.init.sample import ID_NAME, Excerpt
from sojourn.schemas.study.series import Series, pattern_regex

_MONTHS = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    if name
} | {"sept": 9}
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})(?![a-z])")
_YEAR = re.compile(r"\b(?:19|20)\d\d\b|(?<=\s)\d\d$")

# A series' title, and a column's wave in it.
Place = tuple[str, int]


@dataclass(frozen=True)
class Candidate:
    title: str
    waves: dict[int, str]
    spec: Series

    @property
    def columns(self) -> list[str]:
        return list(self.waves.values())

    @property
    def key(self) -> str | None:
        """How `[source] missing` names the whole series, if it can."""
        return self.spec if isinstance(self.spec, str) else None


def find_series(sample: Excerpt) -> list[Candidate]:
    """Every series, longest first. A column belongs to one."""
    names = [name for name in sample.names if not ID_NAME.fullmatch(name)]
    counted = {sample.label(name)[:-1].upper().strip() for name in names if sample.label(name).endswith(" 1")}
    labelled = _grouped(sample, names, lambda name: _by_question(sample, name, counted))
    candidates = [*_by_month(sample, names), *_by_number(sample, names), *labelled]
    found: list[Candidate] = []
    taken: set[str] = set()
    for series in sorted(candidates, key=lambda series: -len(series.waves)):
        if taken.isdisjoint(series.columns):
            found.append(series)
            taken.update(series.columns)
    return found or list(_by_values(sample, names))


def in_order(sample: Excerpt, title: str, columns: list[str]) -> Candidate:
    """Waves 1 to n."""
    start = sample.names.index(columns[0])
    is_run = sample.names[start : start + len(columns)] == columns
    return Candidate(title, dict(enumerate(columns, 1)), {"from": columns[0], "to": columns[-1]} if is_run else columns)


def _listed(title: str, waves: dict[int, str]) -> Candidate:
    waves = dict(sorted(waves.items()))
    return Candidate(title, waves, {str(wave): name for wave, name in waves.items()})


def _year(digits: int) -> int:
    return digits if digits > 99 else digits + (1900 if digits >= 50 else 2000)


def _grouped(sample: Excerpt, names: list[str], place_of: Callable[[str], Place | None]) -> Iterator[Candidate]:
    groups: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
    for name in names:
        if place := place_of(name):
            groups[place[0]].append((place[1], name))
    for title, members in groups.items():
        waves = dict(sorted(members))
        if len(waves) == len(members) > 1:
            steady = len(waves) > 60 and max(waves) - min(waves) + 1 == len(waves)
            run = in_order(sample, title, list(waves.values()))
            yield run if steady and isinstance(run.spec, dict) else _listed(title, waves)


def _by_question(sample: Excerpt, name: str, counted: set[str]) -> Place | None:
    """The same question in another year or week. After a title in `counted`, 10 is a count and not 2010."""
    if question := sample.questions.get(name):
        if re.fullmatch(r"\d{4}", question.year):
            return question.name, int(question.year)
        if dated := re.fullmatch(r"(.*?)[_.](\d{4})\.(\d\d)(_XRND)?", question.name):
            return dated[1], 100 * int(dated[2]) + int(dated[3])
        numbered = re.fullmatch(r"(.*?)(\d{1,6})(_XRND)?", question.name)
        return (numbered[1], int(numbered[2])) if numbered else None
    label = " ".join(sample.label(name).upper().split())
    if week := re.search(r"\b(?:WEEK|WK|MONTH|WAVE|ROUND) ?#?(\d{1,5})\b", label):
        return re.sub(r"\d+", "", label).strip(" ()"), int(week[1])
    title, _, count = label.rpartition(" ")
    if title in counted and re.fullmatch(r"[0-9]{1,5}", count):
        return title, int(count)
    years = _YEAR.findall(label)
    return (" ".join(_YEAR.sub("", label).split()).strip(" -,()"), _year(int(years[-1]))) if years else None


def _by_month(sample: Excerpt, names: list[str]) -> Iterator[Candidate]:
    """Jul.93, jan00, emp_2020_01 and emp202001."""

    def place_of(name: str) -> Place | None:
        text = name.lower()
        if month := _MONTH.search(text):
            year = re.search(r"(?<!\d)(\d\d|\d{4})(?!\d)", text)
            wave = 12 * _year(int(year[0])) if year else 0
            return re.sub(r"\d", "", _MONTH.sub("", text)).strip("_. -"), wave + _MONTHS[month[0]]
        if dated := re.fullmatch(r"(\D*)((?:19|20)\d\d)[_.m-]?(\d\d)(\D*)", text):
            return (dated[1] + dated[4]).strip("_. -"), 100 * int(dated[2]) + int(dated[3])
        return None

    for series in _grouped(sample, names, place_of):
        columns = series.columns
        if not any(_MONTH.search(name.lower()) for name in columns):
            yield in_order(sample, series.title, columns)
        elif max(series.waves) <= 12 and len(columns) > 2:  # no year: a run may begin in September
            yield in_order(sample, series.title, sorted(columns, key=sample.names.index))
        elif all(later - earlier == 1 for earlier, later in pairwise(series.waves)):
            yield in_order(sample, series.title, columns)
        elif max(series.waves) > 12:
            yield _listed(series.title, {wave - 1: name for wave, name in series.waves.items()})


def _by_number(sample: Excerpt, names: list[str]) -> Iterator[Candidate]:
    groups: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
    spelled: dict[str, str] = {}
    for name in names:
        for digits in re.finditer(r"(?<!\d)\d{1,4}(?!\d)", name):
            pattern = f"{name[: digits.start()]}{{wave}}{name[digits.end() :]}"
            groups[spelled.setdefault(pattern.casefold(), pattern)].append((digits[0], name))
    # A pattern must not sweep in a column that is not a member.
    left_out = {*sample.names} - {name for name in names if not re.search(r"\d{5}", name)}
    for pattern, members in groups.items():
        waves = dict(sorted((int(digits), name) for digits, name in members))
        # V1 to V900 are numbered, but their labels show that they are different questions.
        labels = {re.sub(r"[\d\W]", "", sample.label(name))[:12] for name in waves.values()}
        if len(waves) < max(2, len(members)) or len(labels) > max(2, len(waves) // 3):
            continue
        title = pattern.replace("{wave}", "").strip("_. -")
        two_digits = all(len(digits) == 2 for digits, _ in members)
        if two_digits and min(waves) < 30 and max(waves) > 90 and not any(30 <= wave < 60 for wave in waves):
            yield _listed(title, {_year(wave): name for wave, name in waves.items()})  # emp98, emp99, emp00
        elif not any(map(pattern_regex(pattern).fullmatch, left_out)):
            yield Candidate(title, waves, pattern)
        else:
            yield _listed(title, waves)


def _by_values(sample: Excerpt, names: list[str]) -> Iterator[Candidate]:
    """With nothing else to go by: neighbouring columns that hold the same few values."""

    def commonest(name: str) -> frozenset[str]:
        values = {value: n for value, n in (sample.values(name) or {}).items() if not value.startswith("-")}
        return frozenset(sorted(values, key=values.__getitem__)[-2:])

    for values, run in groupby(names, commonest):
        if len(columns := list(run)) >= 5 and len(values) == 2:
            yield in_order(sample, "", columns)
