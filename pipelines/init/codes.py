"""Which values are states, which look like codes for no answer, and how much a column behaves like a state."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from sojourn.pipelines.init.excerpt import FEW_VALUES, Excerpt
from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.limits import MAX_STATES
from sojourn.schemas.study.section import as_number

NLS_MISSING = [-1, -2, -3, -4, -5]
# In the NLS's weekly arrays, a week in work holds the job's number.
FIRST_JOB = 100
_WEEKLY = re.compile(r"(LABOR FORCE|EMPLOYMENT) STATUS.*WEEK|STATUS_WK_NUM|EMP_STATUS_", re.IGNORECASE)
_WEEKLY_STATES = {
    "1": "no employer, not searching",
    "2": "not working, perhaps searching",
    "3": "with an employer, perhaps not at work",
    "4": "unemployed",
    "5": "out of the labour force",
    "6": "military",
    "7": "military",
}

# A whole label, or each part of one such as "DK; NA; refused".
_NO_ANSWER = re.compile(
    r"(respondent |item |answer |system |unit )?(refus(ed|al)|missing|non.?(interview|response)|blank|unknown)"
    r"( to (answer|say)| answer| data| values?| by design| or wild)?|(do(es)? ?n.?t|can.?t) (know|say|remember)"
    r"|dk|rf|n\.?a\.?|na or dk|no (answer|response|data|interview)|(in)?valid skip|wild codes?|incomplete( data)?"
    r"|not (ascertained|answered|stated|asked|reported|known|available|interviewed|recorded)|prefer not to \w+"
    r"|proxy( respondent)?|keine angabe|wei(ß|ss) nicht|verweigert|trifft nicht zu|ne sait pas|refus|[*?-]+"
)
# These say so however they go on, as in "Inap.: not in this year's sample".
_NOT_ASKED = re.compile(r"inap|niu\b|n\.i\.u|not in (universe|sample)|not applicable|does not apply|no info")
_DOUBTFUL = re.compile(r"refus|missing|unknown|don.?t know|\bdk\b|\bna\b|\bniu\b")
_STATE_WORDS = re.compile(
    r"stat(?!e?_?fip|eicp)|emp|work|job|esr|lbrf|lfs|labou?r|marit|marr|activ|region|tenure|enrol|own\b.*rent",
    re.IGNORECASE,
)
_COUNT = re.compile(r"#|\bN[OR]\b|NUMBER|HOW MANY|\b(AGE|HOURS|HRS|WEEKS|WKS|YEARS|YRS|INCOME)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Codes:
    values: list[str]
    missing: list[str]
    labels: dict[str, str]
    # Values, missing or not, about which the data leave a doubt.
    doubtful: list[str] = field(default_factory=list)
    has_jobs: bool = False

    @property
    def states(self) -> list[str]:
        return [value for value in self.values if value not in self.missing]

    def observed(self, excerpt: Excerpt, name: str) -> pl.Series:
        """A column's states as text, and NULL elsewhere."""
        text = excerpt.text(name)
        if self.has_jobs:
            text = text.set((excerpt.frame[name] >= FIRST_JOB).fill_null(False), str(FIRST_JOB))
        return text.set(~text.is_in(self.states).fill_null(False), None)


def read_codes(excerpt: Excerpt, columns: Sequence[str], most: int = FEW_VALUES) -> Codes | None:
    """None if the columns hold more than `most` values."""
    counts: Counter[str] = Counter()
    labels: dict[str, str] = {}
    weekly = excerpt.is_nls and bool(_WEEKLY.search(excerpt.about(columns[0])))
    weekly = weekly and all(excerpt.frame[name].dtype.is_numeric() for name in columns)
    for name in columns:
        values = excerpt.counts(name) if weekly or most > FEW_VALUES else excerpt.values(name)
        if values is None:
            return None
        counts.update(values)
        labels |= _labels(excerpt, name)
    if weekly:
        counts[str(FIRST_JOB)] = sum(counts.pop(code) for code in list(counts) if float(code) >= FIRST_JOB)
        labels = {**_WEEKLY_STATES, "0": "no information", str(FIRST_JOB): "working"}
    if len(counts) > most:
        return None
    missing, doubtful = _judge(excerpt, counts, labels)
    # The SIPP's months out of sample, and the PSID's "Inap.", which a count does not have.
    inapplicable = excerpt.is_psid and len(columns) > 1 and not _COUNT.search(excerpt.label(columns[0]))
    if "0" in counts and "0" not in labels and (inapplicable or re.match(r"(rm)?esr", columns[0], re.IGNORECASE)):
        missing.add("0")
    ordered = sorted(counts, key=_order)
    return Codes(ordered, sorted(missing, key=_order), labels, sorted(doubtful, key=_order), weekly)


def named_codes(excerpt: Excerpt, columns: Sequence[str]) -> Codes:
    """Of columns that the user says are the state."""
    codes = read_codes(excerpt, columns, MAX_STATES)
    if not (codes and codes.states):
        held = "only codes for no answer" if codes else f"more than {MAX_STATES:,} values"
        raise DataError(f"--state: there are {held} in {listing(columns, 3)}, and so no states.")
    return codes


def number_codes(excerpt: Excerpt, name: str) -> Codes:
    """The codes of a column with any number of values. Of a quantity, `values` is empty."""
    if codes := read_codes(excerpt, [name]):
        return codes
    column, labels = excerpt.frame[name], _labels(excerpt, name)
    counts = excerpt.counts(name) if column.dtype.is_numeric() else {}
    missing, doubtful = _judge(excerpt, counts, labels) if counts else (set(), set())
    return Codes([], sorted(missing, key=_order), labels, sorted(doubtful, key=_order))


def missing_in(excerpt: Excerpt, name: str) -> list[str]:
    return number_codes(excerpt, name).missing


def _order(value: str) -> tuple[float, str]:
    return as_number(value) or 0, value


def _labels(excerpt: Excerpt, name: str) -> dict[str, str]:
    """Without the code that some surveys repeat at a label's start, as in "-7 Incomplete data" and "[1] Yes"."""
    labels = excerpt.variables[name].value_labels.items()
    return {code: re.sub(rf"^\[?{re.escape(code)}[\]:.]* +(?=\D)", "", label.strip()) for code, label in labels}


def says_no_answer(label: str) -> bool:
    label = label.casefold().replace("n/a", "na").strip()
    parts = re.split(r"[;,/]| or ", re.sub(r"\(.*", "", label).rstrip(". "))
    return bool(_NOT_ASKED.match(label)) or all(_NO_ANSWER.fullmatch(part.strip()) for part in parts)


def _judge(excerpt: Excerpt, counts: Mapping[str, int], labels: Mapping[str, str]) -> tuple[set[str], set[str]]:
    """The values that mean no answer, and those that may or may not."""
    missing: set[str] = set()
    doubtful: set[str] = set()
    numbers: dict[float, str] = {}
    for value in counts:
        said = labels.get(value, value)
        if (found := as_number(value)) is not None and said == value:
            numbers[found] = value
        elif says_no_answer(said):
            missing.add(value)
        else:
            numbers |= {} if found is None else {found: value}
            doubtful |= {value} if _DOUBTFUL.search(said.casefold()) else set()
    if not excerpt.complete:
        missing |= {code for code, label in labels.items() if says_no_answer(label)}
    frequency = {found: counts[value] for found, value in sorted(numbers.items())}
    low, is_sure = _negative_codes(frequency, {found for found, value in numbers.items() if value in labels})
    if excerpt.is_nls:
        low, is_sure = [found for found in frequency if found in NLS_MISSING], True
    missing |= {numbers[found] for found in low}
    if not is_sure:
        doubtful |= {numbers[found] for found in low or frequency if found < 0}
    if not excerpt.is_nls:
        high, unsure = _high_codes({found: n for found, n in frequency.items() if found >= 0}, excerpt.is_psid)
        missing |= {numbers[found] for found in high if numbers[found] not in labels}
        doubtful |= {numbers[found] for found in unsure if numbers[found] not in labels}
    return missing, doubtful


def _negative_codes(frequency: Mapping[float, int], labelled: set[float]) -> tuple[list[float], bool]:
    """The negative values that are codes, and whether that is sure. A scale or a change is negative for real."""
    real, codes = [found for found in frequency if found < 0], []
    others = [found for found in frequency if found >= 0 and not _is_nines(found)]
    if not real or not others:
        return [], True
    # Codes lie below the real values, and apart from them.
    while real and real[0].is_integer():
        above = real[1] if len(real) > 1 else min(others[0], 0)
        spread = (others[-1] - above) / len(frequency)
        is_round = _is_nines(-real[0]) or real[0] in (-7, -8, -77, -88, -66)
        if not (is_round and (real[0] < 1.5 * above - 1 or (real[0] < above - spread and -real[0] > others[-1]))):
            break
        codes.append(real.pop(0))
    if not real or real[0] < -10 or not all(found.is_integer() for found in real):
        return codes, True
    is_scale = real == list(range(int(real[0]), 0)) and (others[0] == 0 or others[-1] == -real[0])
    is_centred = is_scale and others[-1] <= 1 - real[0]
    if is_centred and (len(real) > 1 or others == [1]) and others[-1] > 1 - (others == [1]):
        return codes, True
    share = sum(frequency[found] for found in real) / sum(frequency.values())
    tapers = is_scale and len(real) > 2 and 4 * frequency[-1] > frequency.get(0, 0) > frequency[real[0]]
    if (is_centred and len(real) == others[-1] and (share > 0.2 or set(real) <= labelled)) or (tapers and share > 0.1):
        return codes, False
    return codes + real, not is_scale or set(real) <= labelled


def _is_nines(value: float) -> bool:
    return value.is_integer() and bool(re.fullmatch(r"9|9+[4-9]", str(int(value))))


def _high_codes(frequency: Mapping[float, int], is_psid: bool) -> tuple[list[float], list[float]]:
    """A 9, 98 or 999 above the other values, and those among them that could be real."""
    values, total = list(frequency), sum(frequency.values())
    if len(values) < 3 or not _is_nines(values[-1]):
        return [], []
    codes = [values.pop()]
    while len(values) > 2 and values[-1] in (7, 8, 77, 88, *codes[-1:], codes[-1] - 1) and values[-1] > 6:
        if codes[0] == 9 and ((values[-2] > 4 and values[-2] != 7) or frequency[values[-1]] > total / 7):
            break
        codes.append(values.pop())
    if codes[-1] > (values[-1] + 2 if codes[0] == 9 else 2 * values[-1]):
        return codes, codes if frequency[codes[0]] > total / 4 or codes[0] == 9 != codes[-1] else []
    if is_psid and len(values) < 10:
        return codes[:1], codes[:1]
    heaped = codes[-1] > values[-1] + 4 and frequency[codes[0]] > 2 * frequency[values[-1]] and codes[0] % 10 == 9
    return (codes, codes) if heaped else ([], [])


def persistence(before: pl.Series, after: pl.Series) -> float | None:
    """Cohen's kappa between a value and the next: near 1 for a state, near 0 for noise. None if it never changes."""
    pairs = pl.DataFrame({"a": before, "b": after}).drop_nulls()
    same = int((pairs["a"] == pairs["b"]).sum())
    if same == pairs.height:
        return None
    shares = pl.concat([pairs["a"], pairs["b"].alias("a")]).value_counts(normalize=True)["proportion"]
    chance = float((shares**2).sum())
    return (same / pairs.height - chance) / (1 - chance)


def sounds_like_state(text: str) -> bool:
    return bool(_STATE_WORDS.search(text))


def merit(text: str, codes: Codes, kappa: float | None) -> float:
    """How likely a column or series with this name and label is to be the state."""
    if kappa is None:
        return -2
    counts = bool(_COUNT.search(text.replace("_", " ").upper())) or len(codes.states) > 15
    return kappa + 0.5 * sounds_like_state(text) - 0.3 * counts
