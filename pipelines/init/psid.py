"""The PSID's conventions. A variable's name is a serial number, and only an individual variable's label has a year."""

import re
from bisect import bisect_right
from collections import Counter

from sojourn.pipelines.init.excerpt import Excerpt

_YEARS = [*range(1968, 1998), *range(1999, 2025, 2)]
# The first variable of each year's family file: V numbers up to 1993, and ER numbers since.
_V = [1, 441, 1101, 1801, 2401, 3001, 3401, 3801, 4301, 5201, 5701, 6301, 6901, 7501, 8201, 8801, 10001, 11101, 12501]
_V += [13701, 14801, 16301, 17701, 19001, 20301, 21601]
_ER = [2001, 5001, 7001, 10001, 13001, 17001, 21001, 25001, 36001, 42001, 47301, 53001, 60001, 66001, 72001, 78001]
_ER += [82001]
# The first of each year's individual variables. Those that belong to no year lie between 1993's and 1994's.
_OWN = [30001, 30020, 30043, 30067, 30091, 30117, 30138, 30160, 30188, 30217, 30246, 30283, 30313, 30343, 30373, 30399]
_OWN += [30429, 30463, 30498, 30535, 30570, 30606, 30642, 30689, 30733, 30806, *range(33101, 34302, 100)]
_OWN += [34501, 34701, 34901]
_INDIVIDUAL, _UNDATED = range(30000, 36000), range(31000, 33101)

SEQUENCE = re.compile(r"SEQUENCE N", re.IGNORECASE)
# These say which file and family a row is from, and nothing about the person.
BOOKKEEPING = re.compile(
    r"RELEASE N|\b(INT(ERVIEW)?|ID|FAMILY|PERSON|SEQUENCE)\b[ ()ID]*(NUMBER|NO\b|#)", re.IGNORECASE
)


def survey_years(excerpt: Excerpt) -> dict[str, int]:
    """The year of each column that belongs to one."""
    years: dict[str, int] = {}
    by_number: dict[str, int] = {}
    for name in excerpt.matching(r"(V|ER)\d{1,5}[A-Z]?\d?"):
        number = int(re.findall(r"\d+", name)[0])
        if name[0] in "Vv":
            by_number[name] = _YEARS[max(bisect_right(_V, number) - 1, 0)]
        elif number not in _INDIVIDUAL:
            by_number[name] = _YEARS[len(_V) + max(bisect_right(_ER, number) - 1, 0)]
        elif found := re.search(r"(?<= )(\d\d|(19|20)\d\d)$|^(19|20)\d\d\b", excerpt.label(name)):
            years[name] = int(found[0]) + (0 if len(found[0]) == 4 else 1900 if int(found[0]) >= 68 else 2000)
        elif _OWN[0] <= number < _OWN[-1] + 200 and number not in _UNDATED:
            years[name] = _YEARS[bisect_right(_OWN, number) - 1]
    # An extract puts a year's family variables just before its individual ones, which also dates a year not listed.
    by_place, following = dict(by_number), None
    for name in reversed(excerpt.names):
        following = years.get(name, following)
        if name in by_number and following and (by_number[name], following) != (1968, 1969):
            by_place[name] = following
    return years | min(by_place, by_number, key=lambda dated: _clashes(excerpt, dated))


def _clashes(excerpt: Excerpt, years: dict[str, int]) -> int:
    return sum(n - 1 for n in Counter((excerpt.label(name), year) for name, year in years.items()).values())


def unlabelled_title(name: str) -> str:
    """A year's individual variables begin with the interview and sequence numbers. Later places are less sure."""
    number = int(re.findall(r"\d+", name)[0])
    if name[0] in "Vv" or number not in _INDIVIDUAL or number < _OWN[0]:
        return name
    place = number - _OWN[bisect_right(_OWN, number) - 1] + 1
    return {1: "INTERVIEW NUMBER", 2: "SEQUENCE NUMBER"}.get(place, f"VARIABLE {place} OF THE YEAR")


def title(label: str) -> str:
    """A label without the number that its question had that year, as in A19 OWN/RENT."""
    return re.sub(r"^[A-Z]{1,2}\d+[A-Z]?(-\d+)? +", "", label)
