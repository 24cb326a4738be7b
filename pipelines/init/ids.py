"""What identifies a person, and whether the rows that share an id are one person's."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import polars as pl

from sojourn.pipelines.init.codes import missing_in
from sojourn.pipelines.init.excerpt import ID_NAME, KNOWN_IDS, Excerpt

# What a person keeps for life, as a column's name or label.
_TRAIT = re.compile(
    r"([er]|ra|r_|p_|sample_|key_)?(sex|gender|female|male|woman|sexe|sexo|geschlecht)(_dv|_gen| of \w+)?"
    r"|(t|ra)?(birth_?y(ea)?r?|by(ea)?r|yob|doby(_dv|_gen)?|dob(_byear)?|yr?birth|yr?born|born|gebjahr|year_of_birth)"
)
_MEASURE = re.compile(r"time|dur|week|day|month|year|^age|^t$|length|date|start", re.IGNORECASE)
HOUSEHOLD = re.compile(r"hh|hou|fam|^h_?id|serial|ssuid", re.IGNORECASE)


def likely_ids(excerpt: Excerpt) -> Iterator[list[str]]:
    """The likeliest first."""
    frame, by_case = excerpt.frame, {name.casefold(): name for name in excerpt.names}
    named = [name for name in excerpt.names if ID_NAME.fullmatch(name) or "identif" in excerpt.label(name).lower()]
    named = [name for name in named if frame[name].null_count() <= -(-frame.height // 20)][:6]
    named = [name for name in named if set(excerpt.values(name) or ()) != {"0", "1"} or name.lower() == "id"]
    for key in KNOWN_IDS:
        if all(name in by_case and not frame[by_case[name]].has_nulls() for name in key):
            yield [by_case[name] for name in key]
    yield from ([name] for name in sorted(named, key=lambda name: (name.lower() != "id", -frame[name].n_unique())))
    yield from map(list, combinations(named, 2))
    for place in excerpt.matching(r"country cntry site cent(er|re) clinic cohort"):  # each may number its own people
        yield from ([place, name] for name in named[:2])
    first = frame[:, 0]
    if 2 * len(first) <= 3 * first.n_unique() < 3 * len(first) or _MEASURE.search(first.name):
        return  # a quantity repeats now and then, and an id never or often
    # A first column of small codes or of counts is no id, even where it happens not to repeat.
    many = first.n_unique() > max(frame.height // 100, 40) or first.name in ("column1", "rownames")
    if many and first.name not in named and first.dtype in (pl.Int64, pl.String) and not first.has_nulls():
        yield [first.name]


def is_trait(text: str) -> bool:
    text = text.lower()
    return "head" not in text and bool(_TRAIT.fullmatch(text) or _TRAIT.fullmatch(text.replace(" ", "_")))


def known_values(excerpt: Excerpt, name: str) -> pl.Series:
    """A column as text, without what looks like no answer."""
    text = excerpt.text(name)
    return text.set(text.is_in(missing_in(excerpt, name)).fill_null(False), None)


class PersonRows:
    """A file's rows, in order of person and, within a person, of `time`."""

    def __init__(self, excerpt: Excerpt, ids: Sequence[str], time: pl.Series | None = None) -> None:
        self.excerpt, self.ids = excerpt, ids
        person = excerpt.columns(ids).to_struct().rank("dense")
        rows = pl.DataFrame({"person": person, "time": pl.int_range(len(person), eager=True) if time is None else time})
        rows = rows.with_row_index().sort("person", "time", maintain_order=True)
        self.order, self.person, self.time = rows["index"], rows["person"], rows["time"]
        self.follows = self.person.eq_missing(self.person.shift())
        self.is_last = self.person.ne_missing(self.person.shift(-1))
        self.repeats = self.follows & self.time.eq_missing(self.time.shift())

    def text(self, name: str) -> pl.Series:
        return self.excerpt.text(name).gather(self.order)

    def who(self, rows: pl.Series) -> str:
        """The id in the first of these rows."""
        return "-".join(str(self.text(name).filter(rows)[0]) for name in self.ids)

    def changing(self, values: pl.Series) -> float:
        """The share, of those with two values or more, whose values differ."""
        rows = pl.DataFrame({"person": self.person, "value": values.gather(self.order)}).drop_nulls()
        several = rows.group_by("person").agg(pl.col("value").n_unique(), pl.len()).filter(pl.col("len") > 1)
        return int((several["value"] > 1).sum()) / max(several.height, 1)

    def follows_time(self, values: pl.Series) -> bool:
        """Whether values in the rows' order are everyone's alike at each time, as a year beside a wave's number is."""
        pairs = pl.DataFrame({"time": self.time, "value": values}).drop_nulls()
        return pairs.n_unique() == pairs["time"].n_unique() < pairs.height / 2

    @property
    def unbroken(self) -> pl.Series:
        """Whether a row is at the file's next time after the person's row before."""
        return (self.follows & (self.time.rank("dense").cast(pl.Int64).diff() == 1)).fill_null(False)

    def traits(self) -> dict[str, float]:
        """For sex and year of birth, the share of ids under which they change."""
        excerpt = self.excerpt
        names = [name for name in excerpt.names if is_trait(name) or is_trait(excerpt.label(name))]
        return {name: self.changing(known_values(excerpt, name)) for name in names}

    def growing_younger(self) -> dict[str, float]:
        """The share of ids whose age falls by more than a year, if there are any."""
        for name in self.excerpt.matching("[tr]?age age_?(dv|years)"):
            ages = known_values(self.excerpt, name).cast(pl.Float64, strict=False).gather(self.order)
            falls = self.person.filter(self.follows & (ages.diff() < -1).fill_null(False))
            if len(falls):
                return {f"{name}, which falls,": falls.n_unique() / self.person.filter(self.follows).n_unique()}
        return {}
