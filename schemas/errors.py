"""Errors that a user can act on, each with its exit status."""

from collections.abc import Iterable
from difflib import get_close_matches


class SojournError(Exception):
    """A fault with a known cause. The command line prints the message without a traceback."""

    exit_status = 1


class RefusalError(SojournError):
    """The study or the data is at fault. Nothing is published, and a retry cannot help."""

    exit_status = 2


class StudyError(RefusalError):
    """The study file, or an argument, is at fault. `key` is its place in the file, if the message names that."""

    def __init__(self, *message: object, key: str | None = None) -> None:
        super().__init__(*message)
        self.key = key


class ArgumentError(StudyError):
    """An option of the run is at fault, and not the study file."""


class DataError(RefusalError):
    """A source file is at fault."""


class FitError(SojournError):
    """A model has no estimate on this data. It is published as `failed`, beside the others."""


class PassingError(SojournError):
    """A fault that may be gone on the next try: a busy warehouse, a full disk, a file being written."""


class SojournWarning(UserWarning):
    """A result may not mean what it seems to. The Python interface raises these where a run would print them."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """`a, b, c and 40 more`, so that a message stays a few lines long."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or else lists the known ones."""
    by_case = {option.casefold(): option for option in known}
    close = get_close_matches(name.casefold(), by_case, n=1, cutoff=0.6)
    if close:
        return f"Did you mean {by_case[close[0]]!r}?"
    return f"Known: {listing(by_case.values(), 25)}." if by_case else ""
