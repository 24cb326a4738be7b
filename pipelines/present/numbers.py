"""Numbers and users' text, as people read them."""

import re

MISSING = "-"
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


def number(value: float | None, digits: int = 3) -> str:
    """`digits` decimals, and more for a value that would otherwise look like 0."""
    if value is None:
        return MISSING
    size = abs(value)
    if size >= 1e9 or 0 < size < 10 ** -(digits + 1):
        return f"{value:.2e}"
    if 0 < size < 10 ** -(digits - 1):
        return f"{value:#.{max(digits - 1, 2)}g}"
    return f"{value:,.{digits if size < 1000 else min(digits, 2)}f}"


def amount(value: float | None) -> str:
    """A count or a time: whole if it is whole."""
    if value is not None and float(value).is_integer() and abs(value) < 1e15:
        return f"{int(value):,}"
    return number(value)


def p_value(value: float | None) -> str:
    if value is None:
        return MISSING
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def percent(part: float, whole: float) -> str:
    if not whole:
        return MISSING
    share = 100 * part / whole
    return "<0.1%" if 0 < share < 0.1 else ">99.9%" if 99.9 < share < 100 else f"{share:.1f}%"


def interval(low: float | None, high: float | None, digits: int = 3) -> str:
    if low is None and high is None:
        return MISSING
    if low is not None and high is not None and 0.1 <= max(abs(low), abs(high)) < 1000:
        return f"{low:.{digits}f} to {high:.{digits}f}"  # an end that is near 0 needs no more digits than the other
    return " to ".join("?" if end is None else number(end, digits) for end in (low, high))


def counted(n: int, one: str, many: str | None = None) -> str:
    return f"{n:,} {one if n == 1 else many or one + 's'}"


def printable(text: str) -> str:
    """Control characters spelt out, so that a state's name cannot steer a terminal or break a page."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
