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
_INDIVIDUAL = range(30000, 36000)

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
    # An extract puts a year's family variables just before its individual ones, which also dates a year not listed.
    by_place, following = dict(by_number), None
    for name in reversed(excerpt.names):
        following = years.get(name, following)
        if name in by_number and following and (by_number[name], following) != (1968, 1969):
            by_place[name] = following
    return years | min(by_place, by_number, key=lambda dated: _clashes(excerpt, dated))


def _clashes(excerpt: Excerpt, years: dict[str, int]) -> int:
    return sum(n - 1 for n in Counter((excerpt.label(name), year) for name, year in years.items()).values())


def title(label: str) -> str:
    """A label without the number that its question had that year, as in A19 OWN/RENT."""
    return re.sub(r"^[A-Z]{1,2}\d+[A-Z]?(-\d+)? +", "", label)
