"""States and yes-or-no values as small integer codes. A value that the study does not account for is refused."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.limits import MAX_STATES
from sojourn.schemas.sql import literal
from sojourn.schemas.study.codes import CodeRange
from sojourn.schemas.study.panel import EventCodes
from sojourn.schemas.study.section import Code, as_number, code_text
from sojourn.transforms.staging.doubts import folded
from sojourn.transforms.staging.source import Culprit, SourceView, Term

# Several codes may share a state, as job numbers do.
_MAX_CODES = 30 * MAX_STATES


@dataclass(frozen=True)
class Values:
    """A term's distinct values, each with its text; missing ones are left out."""

    source: SourceView
    term: Term
    only: Term | None
    texts: dict[Any, str]

    @classmethod
    def of(cls, source: SourceView, term: Term, only: Term | None = None) -> "Values":
        term = term if term.is_number else term.cast("VARCHAR")
        cells = source.select(f"{term.values} AS v, {only.values if only else 'true'} AS o")
        query = f"SELECT DISTINCT v FROM ({cells}) WHERE o AND v IS NOT NULL LIMIT {_MAX_CODES + 1}"
        values = sorted(value for (value,) in source.fetch(query, term.place) if value == value)
        if len(values) >= _MAX_CODES:
            raise _too_many(term, f"more than {_MAX_CODES - 1:,}")
        return cls(source, term, only, {value: text for value in values if (text := _text(value))})

    def find(self, values: Sequence[Any]) -> Culprit | None:
        listed = f"CAST([{', '.join(map(literal, values))}] AS {self.term.type}[])"
        return self.source.find(self.term, f"list_contains({listed}, v)", self.only)

    def coded(self, codes: Mapping[Any, int]) -> Term:
        """The term with each value replaced by its code, by a look-up that costs the same for any number of them."""
        if not codes:
            return self.term.map("CAST(CASE WHEN false AND ", " IS NULL THEN 0 END AS SMALLINT)", "INTEGER")
        if self.term.is_number and all(abs(value) < 1e9 and value == int(value) for value in codes):
            low, high = int(min(codes)), int(max(codes))
            if high - low < 5_000:
                table = ", ".join(str(codes.get(value, "NULL")) for value in range(low, high + 1))
                before = f"list_extract(CAST([{table}] AS SMALLINT[]), CAST(TRY_CAST("
                return self.term.map(before, f" AS INTEGER) AS BIGINT) - ({low - 1}))", "INTEGER")
        spelled = f"CAST(unnest(CAST([{', '.join(map(literal, codes))}] AS {self.term.type}[])) AS VARCHAR)"
        members = ", ".join(literal(text) for (text,) in self.source.fetch(f"SELECT {spelled}", self.term.place))
        before = (
            f"list_extract(CAST([{', '.join(map(str, codes.values()))}] AS SMALLINT[]), 1 + enum_code(TRY_CAST(CAST("
        )
        return self.term.map(before, f" AS VARCHAR) AS ENUM({members})))::BIGINT)", "INTEGER")


def code_states(
    source: SourceView,
    term: Term,
    recode: Mapping[str, Sequence[Code | CodeRange]] | None = None,
    only: Term | None = None,
    known: Sequence[str] = (),
    key: str | None = "[panel] states",
) -> tuple[Term, list[str]]:
    """The term as indexes into `known` followed by its other states, and the states that occur in it.

    `key` names the study key that recodes this term, if there is one.
    """
    values = Values.of(source, term, only)
    if recode is None:
        states = values.texts
        names = sorted(set(states.values()), key=lambda name: ((n := as_number(name)) is None, n or 0, name))
        if len(names) > MAX_STATES:
            raise _too_many(term, f"{len(names):,}")
        _refuse_twins(values, known, key)
    else:
        mend = f"is not in {key}. Add it to a state there, or to [source] missing."
        states = _recoded(values, recode, str, mend)
        names = [name for name in recode if name in set(states.values())]
    index = {name: code for code, name in enumerate(dict.fromkeys([*known, *names]))}
    return values.coded({value: index[state] for value, state in states.items()}), names


def code_flags(
    source: SourceView, term: Term, mend: str, codes: EventCodes | None = None, only: Term | None = None
) -> Term:
    """The term as 0 or 1."""
    values, codes = Values.of(source, term, only), codes or EventCodes()
    flags = _recoded(values, {"0": codes.no, "1": codes.yes}, str.casefold, f"is neither yes nor no. {mend}")
    return values.coded({value: int(flag) for value, flag in flags.items()})


def _text(value: Code) -> str:
    text = code_text(value).strip()
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)\.0+", text)) else text


def _recoded(
    values: Values, recode: Mapping[str, Sequence[Code | CodeRange]], fold: Callable[[str], str], fault: str
) -> dict[Any, str]:
    given = [(code, name) for name, codes in recode.items() for code in codes]
    pairs = [(_text(code), name) for code, name in given if not isinstance(code, CodeRange)]
    ranges = [(code, name) for code, name in given if isinstance(code, CodeRange)]
    by_text = {fold(text): name for text, name in pairs}
    by_number = {number: name for text, name in pairs if (number := as_number(text)) is not None}
    recoded, unknown = {}, []
    for value, text in values.texts.items():
        number = as_number(text)
        name = by_text.get(fold(text), None if number is None else by_number.get(number))
        if name is None and number is not None:
            name = next((state for code, state in ranges if code.low <= number <= code.high), None)
        if name is None:
            unknown.append(value)
        else:
            recoded[value] = name
    if unknown:
        found = values.find(unknown)
        others = [values.texts[value] for value in unknown if found and value != found.value]
        also = f" The same goes for {listing(others)}." if others else ""
        raise DataError(f"{values.term.place}: the value {found} {fault}{also}")
    return recoded


def _refuse_twins(values: Values, known: Sequence[str], key: str | None) -> None:
    spellings = {folded(name): name for name in known}
    for value, text in values.texts.items():
        if (twin := spellings.setdefault(folded(text), text)) != text:
            other = values.find([raw for raw, spelled in values.texts.items() if spelled == twin]) or repr(twin)
            mend = f'{key} = {{ "{text}" = ["{twin}", "{text}"], ... }}' if key else "lower(...) around the column"
            how = "letter case" if twin.casefold() == text.casefold() else "how they are typed"
            raise DataError(
                f"{values.term.place}: the states {other} and {values.find([value])} differ only in {how}. "
                f"Settle it with {mend}."
            )


def _too_many(term: Term, count: str) -> DataError:
    return DataError(
        f"{term.place}: {count} different values are past the limit of {MAX_STATES:,} states. "
        "Is this the right column? If so, group its values into states."
    )
