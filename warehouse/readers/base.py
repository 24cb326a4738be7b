"""What every reader offers."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from unicodedata import normalize

import polars as pl

from sojourn.schemas.errors import DataError
from sojourn.schemas.limits import MAX_COLUMNS
from sojourn.schemas.study.source import Files
from sojourn.warehouse.readers.files import File
from sojourn.warehouse.readers.mentions import Mentions

BATCH_CELLS = 4_000_000

Numbers = Mapping[str, pl.DataType]
# Words, and ranges of numbers.
MissingCodes = list[str | tuple[float, float]]


@dataclass(frozen=True)
class Request:
    """How the study asks for its files to be read. `place` is the table that errors point to."""

    options: Files
    folder: Path
    scratch: Path
    place: str = "[source]"
    mentions: Mentions = field(default_factory=Mentions)
    counts_weeks: bool = True  # whether Stata's weekly dates stay numbers, which serve as waves
    only: File | None = None  # the one part to read, of all that `options` names


class Reader(ABC):
    """One open file. Making a reader reads only what describes the columns."""

    format: str
    # Whether a point in a number may separate thousands, as it may in text that a person typed.
    points_may_group = False
    delimiter: str | None = None

    def __init__(self, file: File, request: Request) -> None:
        self.file, self.request = file, request
        self.names: list[str] = []
        self.unnamed: set[str] = set()
        self.labels: dict[str, str] = {}
        self.value_labels: dict[str, dict[str, str]] = {}
        self.missing: dict[str, MissingCodes] = {}  # what the file itself declares missing
        self.questions: dict[str, tuple[str, str]] = {}  # an NLS column's question name and survey year
        # By column, the rest of a sentence that begins with its name: a warning or a refusal, if the study uses it.
        self.doubts: dict[str, str] = {}
        self.faults: dict[str, str] = {}
        self.skipped: Counter[str] = Counter()  # rows that are not data, by reason
        self.warnings: list[str] = []

    @abstractmethod
    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        """The columns `names`, in file order; it may be called again.

        `numbers` holds the columns that have been plain numbers so far, which a reader of text may parse itself.
        """

    def name_columns(self, header: Sequence[str], where: str = "") -> None:
        """Take the names from a header: trimmed, none blank and none twice."""
        if len(header) > MAX_COLUMNS:
            raise DataError(f"{self.file}{where}: {len(header):,} columns are past the limit of {MAX_COLUMNS:,}.")
        self.names = [" ".join(normalize("NFC", re.sub("[\ufeff\0]", "", name)).split()) for name in header]
        taken: dict[str, int] = {}
        for number, name in enumerate(self.names, 1):
            if name and taken.setdefault(name.casefold(), number) != number:
                raise DataError(
                    f"{self.file}{where}: columns {taken[name.casefold()]} and {number} are both named {name!r} "
                    "(letter case does not count). Rename one of them."
                )
        for at in (at for at, name in enumerate(self.names) if not name):
            self.names[at] = f"column{at + 1}"
            while self.names[at] in taken:
                self.names[at] += "_"
            self.unnamed.add(self.names[at])

    def warn(self, message: str | None) -> None:
        if message and message not in self.warnings:
            self.warnings.append(message)


def batch_rows(n_columns: int) -> int:
    return max(1, BATCH_CELLS // max(1, n_columns))
