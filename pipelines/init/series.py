"""Finding the columns that repeat one question over the waves: by their names, their labels or their values."""

import calendar
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from itertools import accumulate, groupby, pairwise

import polars as pl

from sojourn.pipelines.init import psid
from sojourn.pipelines.init.codes import persistence, read_codes
from sojourn.pipelines.init.excerpt import ID_NAME, KNOWN_IDS, Excerpt
from sojourn.schemas.study.series import Series, pattern_regex

_MONTHS = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    if name
} | {"sept": 9}
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})(?![a-z])")
_YEAR = re.compile(r"\b(?:19|20)\d\d\b|(?<=\s)\d\d$")
_SOMEONE_ELSE = re.compile(r"\b(WIFE|WF|SP|SPOUSE|PARTNER|MOTHER|FATHER|CHILD)")

# A series' title, and a column's wave in it.
Place = tuple[str, int]


@dataclass(frozen=True)
class Candidate:
    title: str
    waves: dict[int, str]
    spec: Series
    # Members that were taken in although they are worded or spelled differently.
    adopted: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return list(self.waves.values())

    @property
    def name(self) -> str:
        """What `--state` takes."""
        return self.title or self.columns[0]

    @property
    def counts_from_one(self) -> bool:
        return not isinstance(self.spec, str) and (isinstance(self.spec, list) or "from" in self.spec)


def find_series(excerpt: Excerpt) -> list[Candidate]:
    """Every series, longest first. A column belongs to one."""
    keys = {name for key in KNOWN_IDS for name in key}
    names = [name for name in excerpt.names if not ID_NAME.fullmatch(name) and name.casefold() not in keys]
    by_wording = [
        *_grouped(names, excerpt.places.get),
        *(_by_psid_year(excerpt, names) if excerpt.is_psid else _by_label(excerpt, names)),
    ]
    # Twice, since a wording that is taken in may leave a hole for another to fill.
    candidates = _merged(excerpt, _merged(excerpt, by_wording))
    if not excerpt.is_psid:
        numbered = [*_by_month(excerpt, names), *_by_two_numbers(excerpt, names), *_by_number(excerpt, names)]
        candidates = [*numbered, *_by_letter(names), *candidates]
    found: list[Candidate] = []
    taken: set[str] = set()
    for series in sorted(candidates, key=lambda series: -len(series.waves)):
        if len(series.waves) > 1 and taken.isdisjoint(series.columns):
            found.append(series)
            taken.update(series.columns)
    loose = [name for name in names if name not in taken]
    return [_with_misspelt(excerpt, series, loose) for series in found] or list(_by_values(excerpt, names))


def in_order(excerpt: Excerpt, title: str, columns: list[str], first: int = 1) -> Candidate:
    """The study will number these waves from 1."""
    start = excerpt.names.index(columns[0])
    is_run = excerpt.names[start : start + len(columns)] == columns
    spec: Series = {"from": columns[0], "to": columns[-1]} if is_run else columns
    return Candidate(title, dict(enumerate(columns, first)), spec)


def listed(title: str, waves: dict[int, str]) -> Candidate:
    waves = dict(sorted(waves.items()))
    return Candidate(title, waves, {str(wave): name for wave, name in waves.items()})


def _stepped(excerpt: Excerpt, title: str, waves: dict[int, str]) -> Candidate:
    """Months or weeks: a run of columns, unless one is lacking."""
    series = listed(title, waves)
    whole = max(waves) - min(waves) + 1 == len(waves)
    return in_order(excerpt, title, series.columns, min(waves)) if whole else series


def _year(digits: int) -> int:
    return digits if digits > 99 else digits + (1900 if digits >= 50 else 2000)


def full_years(digits: Sequence[str]) -> list[int]:
    """The numbers, as years if they run like 98, 99, 00."""
    numbers = [int(number) for number in digits]
    wraps = min(numbers) < 40 and max(numbers) >= 68 and not any(40 <= number < 60 for number in numbers)
    return [_year(number) for number in numbers] if wraps and set(map(len, digits)) == {2} else numbers


def _grouped(names: Iterable[str], place_of: Callable[[str], Place | None]) -> Iterator[Candidate]:
    """A question asked twice in one wave gives two series, each in the file's order."""
    groups: defaultdict[str, list[dict[int, str]]] = defaultdict(list)
    for name in names:
        if place := place_of(name):
            title, wave = place
            if all(wave in waves for waves in groups[title]):
                groups[title].append({})
            next(waves for waves in groups[title] if wave not in waves)[wave] = name
    return (listed(title, waves) for title, several in groups.items() for waves in several)


def _without_year(label: str) -> str:
    return " ".join(_YEAR.sub("", label.upper()).split()).strip(" -,()?")


def _by_psid_year(excerpt: Excerpt, names: list[str]) -> Iterator[Candidate]:
    years = psid.survey_years(excerpt)
    titles = {name: psid.title(_without_year(excerpt.label(name))) or psid.unlabelled_title(name) for name in years}
    return _grouped([name for name in names if name in years], lambda name: (titles[name], years[name]))


def _by_label(excerpt: Excerpt, names: list[str]) -> Iterator[Candidate]:
    """The same question in another year or week."""
    # After such a title, 10 is a count and not 2010.
    counted = {label[:-1].upper().strip() for label in map(excerpt.label, names) if label.endswith(" 1")}

    def place_of(name: str) -> Place | None:
        variable, label = excerpt.variables[name], excerpt.label(name).upper()
        if variable.question:
            if re.fullmatch(r"\d{4}", variable.year or ""):
                return variable.question, int(variable.year or 0)
            numbered = re.fullmatch(r"(\D*)(\d{1,6})(_XRND)?", variable.question)
            return (numbered[1], int(numbered[2])) if numbered else None
        if week := re.search(r"\b(?:WEEK|WK|MONTH|WAVE|ROUND) ?#?(\d{1,5})\b", label):
            return re.sub(r"\d+", "", label).strip(" ()"), int(week[1])
        title, _, count = label.rpartition(" ")
        if title in counted and re.fullmatch(r"[0-9]{1,5}", count):
            return title, int(count)
        years = _YEAR.findall(label)
        return (_without_year(label), _year(int(years[-1]))) if years else None

    for series in _grouped(names, place_of):
        yield _stepped(excerpt, series.title, series.waves) if len(series.waves) > 60 else series


def _merged(excerpt: Excerpt, groups: list[Candidate]) -> list[Candidate]:
    """A question that was reworded makes two groups with no wave in common."""
    merged: list[Candidate] = []
    for group in sorted(groups, key=lambda group: -len(group.waves)):
        hosts = [at for at, host in enumerate(merged[:50]) if host.waves.keys().isdisjoint(group.waves)]
        likeness = {at: _likeness(excerpt, merged[at], group) for at in hosts if not merged[at].counts_from_one}
        for at in sorted(likeness, key=lambda at: -likeness[at])[:3]:
            host = merged[at]
            inside = min(host.waves) < min(group.waves) and max(group.waves) < max(host.waves)
            if likeness[at] >= 0 and _continues(excerpt, host, group, likeness[at] > 0.6, inside):
                adopted = (*host.adopted, *group.columns)
                merged[at] = replace(listed(host.title, host.waves | group.waves), adopted=adopted)
                break
        else:
            merged.append(group)
    return merged


def _likeness(excerpt: Excerpt, one: Candidate, other: Candidate) -> float:
    """Of the wordings, from 0 to 1; below 0 if they are about different people."""
    first, second = (psid.title(_without_year(excerpt.label(s.columns[0]))) or s.title for s in (one, other))
    if bool(_SOMEONE_ELSE.search(first)) != bool(_SOMEONE_ELSE.search(second)):
        return -1
    if psid.SEQUENCE.search(first) and psid.SEQUENCE.search(second):
        return 1
    return SequenceMatcher(None, first, second).ratio()


def _continues(excerpt: Excerpt, host: Candidate, group: Candidate, is_alike: bool, is_inside: bool) -> bool:
    """Whether the data bear out that the group's columns are further waves of the host."""
    ours, theirs = min(((a, b) for a in host.waves for b in group.waves), key=lambda pair: abs(pair[0] - pair[1]))
    known, new = (read_codes(excerpt, series.columns) for series in (host, group))
    if known is None or new is None:
        return is_alike and known is new
    shared = len(set(known.states) & set(new.states)) / max(len(new.states), 1)
    if shared <= 0.5 or not (is_alike or (shared == 1 and len(new.states) > 1)):
        return False
    if is_alike:
        return True
    kappa = persistence(known.observed(excerpt, host.waves[ours]), new.observed(excerpt, group.waves[theirs]))
    return (kappa or 0) > (0.3 if is_inside else 0.6)


def _with_misspelt(excerpt: Excerpt, series: Candidate, loose: list[str]) -> Candidate:
    """emp_3 and epm4 among emp1, emp2 and emp5."""
    for name in list(loose) if isinstance(series.spec, str) else ():
        digits = re.findall(r"\d+", name)
        if len(digits) != 1 or len(digits[0]) > 4 or (wave := int(digits[0])) in series.waves:
            continue
        ours, theirs = (re.sub(r"[\W\d_]", "", text.lower()) for text in (series.title, name))
        inside = min(series.waves) < wave < max(series.waves)
        alike = ours == theirs or (inside and SequenceMatcher(None, ours, theirs).ratio() > 0.6)
        near = min(abs(wave - other) for other in series.waves) <= max(series.waves) - min(series.waves)
        if alike and near and _continues(excerpt, series, listed("", {wave: name}), True, inside):
            series = replace(listed(series.title, series.waves | {wave: name}), adopted=(*series.adopted, name))
            loose.remove(name)
    return series


def _by_month(excerpt: Excerpt, names: list[str]) -> Iterator[Candidate]:
    """Jul.93 and jan00."""

    def place_of(name: str) -> Place | None:
        text = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
        if not (month := _MONTH.search(text)):
            return None
        year = re.search(r"(?<!\d)(\d\d|\d{4})(?!\d)", text)
        wave = 12 * _year(int(year[0])) if year else 0
        return re.sub(r"\d", "", _MONTH.sub("", text)).strip("_. -"), wave + _MONTHS[month[0]] - 1

    for series in _grouped(names, place_of):
        if len({wave % 12 for wave in series.waves}) == 1:
            continue  # mar1979 and mar1980 are marital states
        if max(series.waves) >= 12:
            yield _stepped(excerpt, series.title, series.waves)
        elif len(series.waves) > 2:  # no year: a run may begin in September
            months = sorted(series.waves, key=lambda month: excerpt.names.index(series.waves[month]))
            steps = accumulate(((later - earlier) % 12 for earlier, later in pairwise(months)), initial=1)
            waves = dict(zip(steps, (series.waves[month] for month in months), strict=True))
            yield _stepped(excerpt, series.title, waves if max(waves) <= 12 else series.waves)


def _by_two_numbers(excerpt: Excerpt, names: list[str]) -> Iterator[Candidate]:
    """A year or wave, and a part of it: emp2019m1, emp201901, q3_2019, w2_m4 and the NLS's STATUS_1997.52."""
    groups: defaultdict[str, dict[tuple[int, int], str]] = defaultdict(dict)
    for name in names:
        text = (excerpt.variables[name].question or name).removesuffix("_XRND")
        text = re.sub(r"(?<!\d)((?:19|20)\d\d)(\d\d)(?!\d)", r"\1.\2", text)
        text = re.sub(r"(?<=\d{4}-\d\d)-\d\d( 00:00:00)?$", "", text)  # a date at the head of a spreadsheet's column
        if found := re.fullmatch(r"(\D*)(\d{1,4})(\D+)(\d{1,4})(\D*)", text):
            first, second = int(found[2]), int(found[4])
            outer, inner = (second, first) if second > 1900 else (first, second)
            groups[f"{found[1]}\0{found[3]}\0{found[5]}"].setdefault((outer, inner), name)
    for shape, members in groups.items():
        outers = sorted({outer for outer, _ in members})
        years = dict(zip(outers, full_years([f"{outer:02}" for outer in outers]), strict=True))
        members = dict(sorted(((years[outer], inner), name) for (outer, inner), name in members.items()))
        low, high = min(inner for _, inner in members), max(inner for _, inner in members)
        words = shape.lower() + " " + excerpt.label(next(iter(members.values()))).lower()
        unit = re.search(r"(?<![a-z])(q|quarter|m|mo|month|w|wk|week)(?![a-z])", words[words.index("\0") :] + words)
        is_dated = outers[0] > 1900
        is_plain = is_dated and unit and "q" not in unit[0]  # q1 may be a question
        if low == high or low < 1 or high > 53 or not (is_plain or _runs_on(excerpt, members)):
            continue
        size = high if not is_dated else 52 if high > 12 or "week" in words else 4 if unit and "q" in unit[0] else 12
        size = high if is_dated and not unit and high in (2, 4) and low == 1 and len(outers) > 1 else size
        first = min(years.values())
        # Some years have 53 weeks.
        lengths = (max(size, 53 * ((year, 53) in members)) for year in range(first, max(years.values())))
        starts = list(accumulate(lengths, initial=size * first if is_dated else 1))
        title = re.sub(r"(?<![a-z])[qmwy]?\0|[_. -]+\0", "", shape, flags=re.IGNORECASE).replace("\0", "").strip("_. -")
        yield _stepped(excerpt, title, {starts[y - first] + part - 1: name for (y, part), name in members.items()})


def _runs_on(excerpt: Excerpt, members: dict[tuple[int, int], str]) -> bool:
    """Whether the parts follow one another in time. If they are items, each is most like itself a year before."""
    order = [(members[a], members[b]) for a, b in pairwise(members)]
    above = [(name, members[y + 1, part]) for (y, part), name in members.items() if (y + 1, part) in members]

    def agreement(pairs: list[tuple[str, str]]) -> float:
        before, after = (pl.concat([excerpt.text(pair[at]).head(2000) for pair in pairs[:60]]) for at in (0, 1))
        return 1 if (kappa := persistence(before, after)) is None else kappa

    if not above:
        return min(members)[0] > 1900
    turns = [(members[a], members[b]) for a, b in pairwise(members) if a[0] != b[0]]
    return agreement(order) >= agreement(above) - 0.05 and agreement(turns) > agreement(order) / 2


def _by_number(excerpt: Excerpt, names: list[str]) -> Iterator[Candidate]:
    groups: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
    spelled: dict[str, str] = {}
    for name in names:
        for digits in re.finditer(r"(?<!\d)\d{1,4}(?!\d)", name):
            pattern = f"{name[: digits.start()]}{{wave}}{name[digits.end() :]}"
            groups[spelled.setdefault(pattern.casefold(), pattern)].append((digits[0], name))
    # A pattern must not sweep in a column that is not a member.
    left_out = {*excerpt.names} - {name for name in names if not re.search(r"\d{5}", name)}
    for pattern, members in groups.items():
        numbers, columns = zip(*members, strict=True)
        waves = dict(sorted(zip(full_years(numbers), columns, strict=True)))
        # V1 to V900 are numbered, but their labels show that they are different questions.
        labels = {re.sub(r"[\d\W]", "", excerpt.label(name))[:12] for name in columns}
        steps = [later - earlier for earlier, later in pairwise(waves)] or [0]
        is_even = len(steps) > len(set(steps)) or all(wave % 5 == 0 or wave % 7 == 0 for wave in waves)
        scattered = min(steps) > 30 and not is_even
        if len(waves) < max(2, len(members)) or len(labels) > max(2, len(waves) // 3) or scattered:
            continue
        title = pattern.replace("{wave}", "").strip("_. -")
        exact = set(waves) == set(map(int, numbers)) and not any(map(pattern_regex(pattern).fullmatch, left_out))
        yield Candidate(title, waves, pattern) if exact else listed(title, waves)


def _by_letter(names: list[str]) -> Iterator[Candidate]:
    """a_jbstat and b_jbstat, as in Understanding Society."""
    lettered = [name for name in names if re.fullmatch(r"[a-zA-Z]_\w+", name)]
    for series in _grouped(lettered, lambda name: (name[2:], ord(name[0].lower()) - ord("a") + 1)):
        if max(series.waves) - min(series.waves) < 2 * len(series.waves) - 2:
            yield series


def _by_values(excerpt: Excerpt, names: list[str]) -> Iterator[Candidate]:
    """With nothing else to go by: neighbouring columns that hold the same few values."""

    def commonest(name: str) -> frozenset[str]:
        values = {value: n for value, n in (excerpt.values(name) or {}).items() if not value.startswith("-")}
        return frozenset(sorted(values, key=values.__getitem__)[-2:])

    for values, run in groupby(names, commonest):
        if len(columns := list(run)) >= 5 and len(values) == 2:
            yield in_order(excerpt, "", columns)
