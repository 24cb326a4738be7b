"""Which values are states, which look like codes for no answer, and how much a column behaves like a state."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from sojourn.pipelines.init.sample import FEW_VALUES, Excerpt
from sojourn.warehouse.readers.dictionaries.layout import number

NLS_MISSING = [-1, -2, -3, -4, -5]

_NO_ANSWER = re.compile(
    r"refus|don.?t know|do not know|^dk\b|^na\b|^n/a$|missing|\bniu\b|not in (universe|sample)|^inap|not applicable"
    r"|no answer|not ascertained|non.?(interview|response)|valid skip|^unknown$|wild code|no info|^[*?-]+$",
    re.IGNORECASE,
)
_STATE_WORDS = re.compile(r"stat|emp|work|job|esr|lbrf|labou?r|marit|marr|activ|region|tenure|enrol", re.IGNORECASE)


@dataclass(frozen=True)
class Codes:
    states: list[str]
    missing: list[str]
    labels: dict[str, str]


def read_codes(sample: Excerpt, columns: Sequence[str]) -> Codes | None:
    """None if the columns hold too many values to be states."""
    counts: Counter[str] = Counter()
    labels: dict[str, str] = {}
    for name in columns:
        if (values := sample.values(name)) is None:
            return None
        counts.update(values)
        labels |= sample.variables[name].value_labels
    if len(counts) > FEW_VALUES:
        return None
    values_in_order = sorted(counts, key=lambda value: (number(value) or 0, value))
    missing = [value for value in values_in_order if _is_missing(value, values_in_order, labels)]
    # The SIPP's months out of sample, and the PSID's "Inap."
    if "0" in counts and "0" not in missing and re.match(r"(rm)?esr|ER\d{5}", columns[0], re.IGNORECASE):
        missing.insert(0, "0")
    return Codes([value for value in values_in_order if value not in missing], missing, labels)


def _is_missing(value: str, values: Sequence[str], labels: dict[str, str]) -> bool:
    if value in labels or number(value) is None:
        return bool(_NO_ANSWER.search(labels.get(value, value)))
    ordinary = [n for other in values if (n := number(other)) is not None and not _is_nines(other) and n >= 0]
    if value.startswith("-"):
        return len(ordinary) > 1
    return _is_nines(value) and len(ordinary) > 1 and float(value) > max(ordinary) + 2


def _is_nines(value: str) -> bool:
    return bool(re.fullmatch(r"9|9+[6-9]", value))


def missing_in_number(sample: Excerpt, name: str) -> list[str]:
    """Codes in a quantity: a few small negative numbers below values that are otherwise positive, or a far 999."""
    if codes := read_codes(sample, [name]):
        return codes.missing
    column = sample.frame[name].drop_nulls()
    if not column.dtype.is_numeric():
        return []
    labelled = [code for code, label in sample.variables[name].value_labels.items() if _NO_ANSWER.search(label)]
    distinct = column.unique().sort()
    negative, (second, top) = distinct.filter(distinct < 0).to_list(), distinct.tail(2)
    found = negative if len(negative) <= 5 and all(v in (*range(-9, 0), -99, -999) for v in negative) else []
    found += [top] if re.fullmatch(r"9{3,}(\.0)?", str(top)) and top > 2 * second else []
    return list(dict.fromkeys([*labelled, *(str(int(value)) for value in found)]))


def persistence(before: pl.Series, after: pl.Series, codes: Codes) -> float | None:
    """Cohen's kappa between a value and the next: near 1 for a state, near 0 for noise. None if it never changes."""
    pairs = pl.DataFrame({"a": before, "b": after}).filter(pl.all_horizontal(pl.all().is_in(codes.states)))
    same = int((pairs["a"] == pairs["b"]).sum())
    if same == pairs.height:
        return None
    shares = pl.concat([pairs["a"], pairs["b"].alias("a")]).value_counts(normalize=True)["proportion"]
    chance = float((shares**2).sum())
    return (same / pairs.height - chance) / (1 - chance)


def sounds_like_state(text: str) -> bool:
    return bool(_STATE_WORDS.search(text))
