"""Values that are legal and probably not meant: codes for no answer, twin spellings, ids that a spreadsheet cut."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sojourn.schemas.errors import listing
from sojourn.schemas.sql import mentioned
from sojourn.schemas.study.episodes import roster_names
from sojourn.schemas.study.section import code_text
from sojourn.schemas.study.series import Series, is_series
from sojourn.transforms.expressions.binding import stray_word
from sojourn.transforms.staging.source import SourceView, Term
from sojourn.transforms.staging.stage import STAGED, Stage

_NINES = {10**digits - less for digits in range(2, 10) for less in (1, 2, 3, 4)}
_NEGATIVE = {*range(-9, 0), -66, -77, -88, *(-code for code in _NINES)}
ENDS = 10
MOST_LEVELS = 5_000
NUMBERS_A_WORD = 3


def odd_codes(values: Sequence[float]) -> list[float]:
    """Those of these sorted values that look like a survey's codes for no answer, and stand apart from the rest."""
    high = [value for value in values if value in _NINES and all(v in _NINES for v in values if v > value)]
    low = [value for value in values if value < 0]
    rest = values[len(low) : len(values) - len(high)]
    if not rest:
        return []
    # A scale such as -2 to 2, or -1 and 1, runs on through 0.
    apart = bool(low) and (low[-1] <= -7 or (rest[0] >= 1 and rest[-1] > 1) or rest[-1] >= -10 * low[0])
    apart = apart and len(low) < 7 and _NEGATIVE.issuperset(low) and (low[-1] <= -7 or rest[-1] >= min(-low[0], 2))
    return [*(low if apart else ()), *(code for code in high if rest[-1] < 0.7 * code and len(rest) > 1)]


def folded(text: str) -> str:
    """The same for two spellings of one value."""
    plain = " ".join(unicodedata.normalize("NFKC", text).casefold().removesuffix(".").split())
    return str(int(plain)) if re.fullmatch(r"[0-9]{1,18}", plain) else plain


def question_values(stage: Stage) -> None:
    """Warn of what is odd in the columns and series that covariates and variables are made from."""
    source = stage.source
    for term, given, texts in questioned(stage):
        stage.warnings += _undeclared(source, term, texts, given) if term.is_number else _twins(source, term, texts)
    for name, term in stage.terms.items():
        if name.startswith(("fixed_", "varying_")) and term.type == "VARCHAR":
            values = f"SELECT {replace(term, sql=name).values} AS v FROM {STAGED}"
            if (word := stray_word(source.con, values, NUMBERS_A_WORD)) is not None:
                stage.warnings.append(
                    f"{term.place} is text, and so a category in models, since it holds {word!r} among its numbers. "
                    "If that means no value, list it under [source] missing."
                )


def questioned(stage: Stage) -> Iterator[tuple[Term, Series, str]]:
    """The inputs, of text or numbers, whose odd values the study has not seen to."""
    source = stage.source
    for name, given, texts in _inputs(stage):
        columns = list(source.resolve(given, name).values()) if is_series(given) else [str(given)]
        if not set(columns) & set(source.ids):
            term = source.series(columns, name, may_mix=True) if is_series(given) else source.expression(name, name)
            as_typed = term.type == "VARCHAR" and not re.search(r"(lower|upper)\s*\(|ilike", texts, re.IGNORECASE)
            if as_typed or (term.is_number and not source.declared.issuperset(columns)):
                yield term, given, texts


def _inputs(stage: Stage) -> Iterator[tuple[str, Series, str]]:
    """Each column or series, under its name, with the expressions that use it."""
    study = stage.study
    state = study.panel and (study.panel.state or study.panel.event)
    times = (study.durations and study.durations.duration, study.spells.elapsed)
    users = [*study.covariates.fixed.values(), *study.derive.values(), *(text for text in times if text)]
    for name, varying in study.covariates.varying.items():
        if not is_series(varying.columns):
            users.append(str(varying.columns))
        elif study.episodes is not None:
            yield from ((named, named, str(varying.columns)) for named in roster_names(str(varying.columns)))
        elif varying.columns != state:
            yield f"[covariates] varying.{name}", varying.columns, ""
    used: dict[str, list[str]] = {}
    for text in [*users, *([state] if isinstance(state, str) and not is_series(state) else [])]:
        for name in mentioned(text, [*stage.source.names, *study.series]):
            used.setdefault(name, []).append(text)
    for name, texts in used.items():
        # The state's own values are judged as they are coded.
        if name.casefold() != str(state).casefold():
            yield name, study.series.get(name, name), " ".join(text for text in texts if text != name)


def _undeclared(source: SourceView, term: Term, texts: str, given: Series) -> Iterator[str]:
    cells = f"({source.select(f'{term.values} AS v')})"
    ((least, greatest),) = source.fetch(f"SELECT min(v), max(v) FROM {cells}", term.place)
    if least not in _NEGATIVE and greatest not in _NINES:
        return
    ends = f"SELECT min(v, {ENDS}) || max(v, {ENDS}) FROM (SELECT DISTINCT v FROM {cells})"
    codes = odd_codes(sorted(set(source.fetch(ends, term.place)[0][0])))
    # An expression that names a code, or parts the numbers at 0, has seen to it.
    numbers = {float(number.replace(" ", "")) for number in re.findall(r"(?<![\w.])(?:- ?)?\d+", texts)}
    signs = re.search(r"[<>]=?\s*0(?![\d.])|BETWEEN\s+\d", texts, re.IGNORECASE)
    if codes := [code for code in codes if code not in numbers and not (code < 0 and signs)]:
        key = given if isinstance(given, str) else next(filter(None, term.columns or ()))
        yield (
            f"{term.place} holds {listing(map(code_text, codes))}, far from its other values and like a code for no "
            f'answer. If it is one, list it under [source] missing; if not, say so with missing = {{ "{key}" = [] }}.'
        )


def _twins(source: SourceView, term: Term, texts: str) -> Iterator[str]:
    cells = source.select(f"{term.values} AS v")
    found = source.fetch(f"SELECT DISTINCT v FROM ({cells}) WHERE v IS NOT NULL LIMIT {MOST_LEVELS}", term.place)
    spellings: dict[str, str] = {}
    for (value,) in sorted(found) if len(found) < MOST_LEVELS else ():
        twin = spellings.setdefault(folded(value), value)
        if twin != value and not (f"'{twin}'" in texts and f"'{value}'" in texts):
            yield (
                f"{term.place} holds both {twin!r} and {value!r}, which count as different values. "
                "If they are one, mend the file or write lower(...) around the column."
            )
            return


def cut_ids(stage: Stage) -> str:
    """A sentence on ids such as 1.23457E+11, which have lost digits; empty if there is none. R's 1e+05 is exact."""
    cut = r"regexp_matches(person_id, '\d(\.\d+)?E\+\d\d|\d\.\d{4,}e\+\d\d')"
    ((example,),) = stage.fetch(f"SELECT min(person_id) FROM staged WHERE contains(person_id, '+') AND {cut}")
    if example is None:
        return ""
    return (
        f"[source] id: {' or '.join(stage.source.ids)} holds values such as {example}. A spreadsheet has probably "
        "rounded them, so that different people may share an id. Export the column again, as text."
    )
