"""The start of a file, with what its labels say about each column."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import duckdb
import polars as pl

from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study.source import Source
from sojourn.warehouse.readers.base import Request
from sojourn.warehouse.readers.join import Joined, add_joined
from sojourn.warehouse.readers.mentions import Mentions
from sojourn.warehouse.readers.stack import Stack, StoragePlan, Variable
from sojourn.warehouse.readers.values import as_text

EXCERPT_CELLS = 10_000_000
FEW_VALUES = 40

# The keys of the large panels.
KNOWN_IDS = [
    ("ssuid", "pnum"),
    ("ssuid", "epppnum"),
    ("su_id", "pp_entry", "pp_pnum"),
    ("er30001", "er30002"),
    ("r0000100",),
    ("hhidpn",),
    ("hhid", "pn"),
    ("cpsidv",),
    ("cpsidp",),
    ("pidp",),
    ("mergeid",),
    ("serial", "pernum"),
]
ID_NAME = re.compile(
    r"(?i:(.*[_. ])?(p|hh|h|fam|case|pub|pers|person|resp|subj|subject|ind|xwave)?id[p_]?|id[_. ]\w+"
    r"|id(no|num|code|hou|per|fam)\w*|(case|pub)id_\d{4}|(person|pers|patient|subject|case)[_. ]?(no|nr|num|number)"
    r"|person|subject|subj|patient|respondent|individual|family|household|nr|pnum|pernum|pno|lineno|cpsid)|.*[a-z]I[dD]"
)


@dataclass
class Excerpt:
    file: str
    frame: pl.DataFrame
    complete: bool
    variables: dict[str, Variable]
    warnings: list[str]
    # A column's question and wave, where the files' names say so.
    places: dict[str, tuple[str, int]] = field(default_factory=dict)
    _values: dict[str, dict[str, int] | None] = field(default_factory=dict, init=False)

    @cached_property
    def names(self) -> list[str]:
        return self.frame.columns

    @cached_property
    def is_nls(self) -> bool:
        named = any(re.fullmatch(r"CASEID_1979|PUBID_1997", name, re.IGNORECASE) for name in self.names)
        return named or self._mostly(r"[A-Z]\d{7}")

    @cached_property
    def is_psid(self) -> bool:
        """V1, V2 and so on are also what R calls columns that have no names."""
        signs = r"^ER\d{4}|RELEASE NUMBER|INT(ERVIEW)? (NUMBER|#)|\bHEAD\b|\bFU\b|OWN( OR |/)RENT"
        return self._mostly(r"(V|ER)\d{1,5}[A-Z]?\d?") and any(
            re.search(signs, self.about(name).upper()) for name in self.names
        )

    def _mostly(self, pattern: str) -> bool:
        return 2 * len(self.matching(pattern)) > len(self.names)

    def label(self, name: str) -> str:
        return " ".join((self.variables[name].label or "").split())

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
            self._values[name] = self.counts(name) if few else None
        return self._values[name]

    def counts(self, name: str) -> dict[str, int]:
        counts = self.frame[name].drop_nulls().alias("value").value_counts().sort("value")
        return dict(zip(as_text(counts["value"]), counts["count"], strict=True))

    def matching(self, pattern: str) -> list[str]:
        """The columns whose whole name matches, those that match an earlier alternative first."""
        plain = {name: re.sub(r"[ .-]+", "_", name) for name in self.names}
        found = (name for word in pattern.split() for name in plain if re.fullmatch(word, plain[name], re.IGNORECASE))
        return list(dict.fromkeys(found))

    def columns(self, names: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame([self.frame[name] for name in dict.fromkeys(names)])

    def is_key(self, names: Sequence[str]) -> bool:
        keys = self.columns(names)
        return not any(column.has_nulls() for column in keys) and keys.n_unique() == keys.height


def read_excerpt(keys: Mapping[str, object], folder: Path, named: Sequence[str]) -> Excerpt:
    """`keys` are those of `[source]`, and `named` the columns that are known to be the id."""
    source, report = Source.parse(keys), Ingested()
    with tempfile.TemporaryDirectory() as scratch, duckdb.connect(config={"temp_directory": scratch}) as con:
        stack = Stack(Request(source, folder, Path(scratch), mentions=Mentions(tuple(named))))
        joins = [Joined(join, folder, Path(scratch)) for join in source.join]
        added = [name for join in joins for name in join.columns]
        known = {name.casefold() for name in named} | {name for key in KNOWN_IDS for name in key if not joins}
        ids = [name for name in stack.names if name.casefold() in known or (not joins and ID_NAME.fullmatch(name))]
        # Files are joined whole, or the starts of two of them might share nobody.
        enough = EXCERPT_CELLS // len(stack.names) // len(stack.readers)
        plan = StoragePlan(stack.names, ids, enough_rows=None if joins else max(enough, 1))
        con.execute("BEGIN; CREATE SCHEMA raw")
        variables = stack.store(con, "raw.source", plan, report) + add_joined(con, joins, added, plan, report)
        most = EXCERPT_CELLS // len(variables)
        frame = con.sql("FROM raw.source" + (f" LIMIT {most}" if joins else "")).pl()
    # Polars would take these names for patterns.
    frame = pl.DataFrame([column for column in frame if not re.fullmatch(r"\*|\^.*\$", column.name)])
    complete = frame.height < most if joins else all(file.n_rows < enough for file in report.files)
    return Excerpt(str(stack), frame, complete, {variable.name: variable for variable in variables}, report.warnings)
