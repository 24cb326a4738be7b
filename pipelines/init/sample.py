"""The start of a file, with what its labels say about each column."""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import duckdb
import polars as pl

from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study.source import Files
from sojourn.schemas.text import decode_leniently
from sojourn.warehouse.readers.base import Request
from sojourn.warehouse.readers.files import File
from sojourn.warehouse.readers.mentions import Mentions
from sojourn.warehouse.readers.stack import Stack, StoragePlan, Variable
from sojourn.warehouse.readers.values import as_text

SAMPLE_CELLS = 10_000_000
FEW_VALUES = 40

# The keys of the surveys that the manual has recipes for.
KNOWN_IDS = [
    ("ssuid", "pnum"),
    ("ssuid", "epppnum"),
    ("su_id", "pp_entry", "pp_pnum"),
    ("er30001", "er30002"),
    ("r0000100",),
    ("hhidpn",),
    ("hhid", "pn"),
    ("cpsidp",),
    ("serial", "pernum"),
]
ID_NAME = re.compile(
    r"(?i:(.*[_. ])?(p|hh|h|fam|case|pub|pers|person|resp|subj|subject|ind|xwave)?id[p_]?|id[_. ]\w+"
    r"|id(no|code|hou|per|fam)\w*"
    r"|person|subject|respondent|individual|family|household|nr|pnum|pernum|persnr)|.*[a-z]I[dD]"
)


class Question(NamedTuple):
    """A line of an NLS variable list."""

    year: str
    title: str
    name: str


@dataclass
class Excerpt:
    file: str
    frame: pl.DataFrame
    complete: bool
    variables: dict[str, Variable]
    questions: dict[str, Question]
    warnings: list[str]
    _values: dict[str, dict[str, int] | None] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return self.frame.columns

    @cached_property
    def is_nls(self) -> bool:
        return sum(bool(re.fullmatch(r"[A-Za-z]\d{7}", name)) for name in self.names) > len(self.names) / 2

    def label(self, name: str) -> str:
        return self.questions[name].title if name in self.questions else self.variables[name].label or ""

    def about(self, name: str) -> str:
        """A column's name with its label, for a message."""
        return f"{name} ({self.label(name)})" if self.label(name) else name

    def text(self, name: str) -> pl.Series:
        return as_text(self.frame[name])

    def values(self, name: str) -> dict[str, int] | None:
        """How often each value occurs; None if there are too many values for a state or a category."""
        if name not in self._values:
            column = self.frame[name].drop_nulls()
            few = column.head(500).n_unique() <= FEW_VALUES and column.n_unique() <= FEW_VALUES
            counts = column.alias("value").value_counts().sort("value") if few else None
            self._values[name] = (
                counts if counts is None else dict(zip(as_text(counts["value"]), counts["count"], strict=True))
            )
        return self._values[name]

    def matching(self, pattern: str) -> list[str]:
        """The columns whose whole name matches, those that match an earlier alternative first."""
        found = (name for word in pattern.split() for name in self.names if re.fullmatch(word, name, re.IGNORECASE))
        return list(dict.fromkeys(found))

    def is_key(self, names: Sequence[str]) -> bool:
        keys = self.frame.select(pl.nth([self.names.index(name) for name in names]))
        return not any(column.has_nulls() for column in keys) and keys.n_unique() == keys.height


def read_sample(files: Files, folder: Path, variable_list: File | None, named: Sequence[str]) -> Excerpt:
    """`named` are columns that the user gave as the id."""
    with tempfile.TemporaryDirectory() as scratch, duckdb.connect(config={"temp_directory": scratch}) as con:
        stack = Stack(Request(files, folder, Path(scratch), mentions=Mentions(tuple(named))))
        known = {name for key in KNOWN_IDS for name in key} | {name.casefold() for name in named}
        ids = [name for name in stack.names if name.casefold() in known or ID_NAME.fullmatch(name)]
        enough, report = SAMPLE_CELLS // len(stack.names), Ingested()
        con.begin()
        variables = stack.store(con, "sample", StoragePlan(stack.names, ids, enough_rows=enough), report)
        frame = con.sql("FROM sample").pl()
    questions = _questions(variable_list) if variable_list else {}
    return Excerpt(
        str(stack),
        frame,
        frame.height < enough,
        {variable.name: variable for variable in variables},
        {name: questions[name.upper()] for name in frame.columns if name.upper() in questions},
        report.warnings,
    )


def _questions(file: File) -> dict[str, Question]:
    """The list writes the column R0216400 as R02164.00."""
    with file.open() as stream:
        lines = [line.split() for line in decode_leniently(stream.read()).splitlines()]
    return {
        words[0].replace(".", ""): Question(words[1], " ".join(words[2:-1]), words[-1])
        for words in lines
        if len(words) > 3 and re.fullmatch(r"[A-Z]\d{5}\.\d\d", words[0])
    }
