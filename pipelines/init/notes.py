"""The parts of a draft that every layout shares: the id, missing codes, states, covariates, weights and models."""

import keyword
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import polars as pl

from sojourn.pipelines.init import psid
from sojourn.pipelines.init.codes import FIRST_JOB, NLS_MISSING, Codes, number_codes
from sojourn.pipelines.init.draft import Draft, code_value
from sojourn.pipelines.init.excerpt import ID_NAME, Excerpt
from sojourn.pipelines.init.ids import PersonRows
from sojourn.schemas.errors import listing
from sojourn.schemas.sql import identifier
from sojourn.schemas.tables.derived import generic

MOST_COVARIATES = 12
WIDE_FILE = 300
ENOUGH_EVENTS = 10

_WEIGHT = re.compile(r"weight|wgt|wt$|^wt", re.IGNORECASE)
# Names that a covariate may not have.
_TAKEN = {column.name for table in generic().values() for column in table.columns} | {"stratum", "rowid", "np"}
_SQL_WORDS = {"end", "from", "to", "order", "group", "case", "when", "left", "right", "in", "on", "at", "by", "table"}


def in_sql(name: str) -> str:
    """A column in an expression, quoted if it might need it."""
    return name if re.fullmatch(r"[A-Za-z]\w*", name) and name.lower() not in _SQL_WORDS else identifier(name)


class Notes:
    """Gathers the covariates and missing codes that the guesses about a layout turn up."""

    def __init__(self, draft: Draft, excerpt: Excerpt) -> None:
        self.draft, self.excerpt = draft, excerpt
        self._missing: dict[str, list[str]] = {}
        self._conditions: dict[str, str] = {}
        self._names = set(_TAKEN)
        self.n_persons = excerpt.frame.height

    def layout(self, layout: str, rows: str, ids: Sequence[str] | None) -> None:
        draft, excerpt = self.draft, self.excerpt
        draft.say(f"Layout: {layout}, a row for each {rows}")
        if layout != "wide":
            draft.set("source", "layout", layout)
        if not ids:
            draft.set("source", "id", "id", "none was found, so rows are numbered from 1", active=False)
            draft.say("Id: none found, so the row number")
            return
        self.n_persons = excerpt.columns(ids).n_unique()
        draft.set("source", "id", list(ids) if len(ids) > 1 else ids[0])
        draft.say(f"Id: {' and '.join(map(excerpt.about, ids))}")
        if self.n_persons < excerpt.frame.height and layout != "wide":
            self.traits(PersonRows(excerpt, ids).traits())

    def traits(self, changing: Mapping[str, float]) -> None:
        if constant := [name for name, share in changing.items() if not share]:
            self.draft.checked(f"{listing(constant)}: the same in all of a person's waves or rows")
        if shares := [f"{name} for {share:.0%} of ids" for name, share in changing.items() if share]:
            self.draft.check(
                "id", f"An id may stand for several people, as in cross-sections: {listing(shares)} changes"
            )

    def only(self, condition: str, reason: str, n_rows: int) -> None:
        """Leave out the rows that fail a condition."""
        self._conditions[condition] = reason
        self.draft.check("where", f"{n_rows:,} row(s) are left out, as {reason}")

    def missing(self, keys: Iterable[str], codes: Sequence[str]) -> None:
        for key in keys if codes else ():
            self._missing[key] = list(dict.fromkeys([*self._missing.get(key, ()), *codes]))

    def settled(self, about: str, keys: Iterable[str], codes: Codes) -> Codes:
        """Ask about the codes in doubt, and note those that are missing."""
        missing = set(codes.missing)
        for taken in (True, False):
            if group := [code for code in codes.doubtful if (code in codes.missing) == taken]:
                options = ["no answer", "real values"][:: 1 if taken else -1]
                question = f"In {about}, do these stand for no answer: {_named(group, codes)}?"
                if self.draft.choose("missing", question, options):
                    missing ^= set(group)
        ordered = [code for code in dict.fromkeys([*codes.missing, *codes.doubtful]) if code in missing]
        self.missing(keys, ordered)
        return replace(codes, missing=ordered)

    def name(self, text: str) -> str:
        """A new name that needs no quoting in a formula."""
        name = re.sub(r"[^a-z0-9]+", "_", text.lower())[:24].strip("_")
        name = name if name[:1].isalpha() else f"x{name}"
        while name in self._names or keyword.iskeyword(name):
            name += "_"
        self._names.add(name)
        return name

    def states(self, codes: Codes) -> list[str]:
        """Offer a recode, and return the states as the run will name them."""
        self.draft.say(f"States: {_named(codes.states, codes)}")
        if codes.missing:
            self.draft.say(f"Taken as unobserved: {_named(codes.missing, codes)}")
        states: dict[str, list[object]] = {}
        for code in codes.states:
            jobs = codes.has_jobs and code == str(FIRST_JOB)
            name = codes.labels.get(code, code).strip().lower() or code
            states.setdefault(name, []).append({"min": FIRST_JOB} if jobs else code_value(code))
        if codes.has_jobs:
            self.draft.say(
                f"Codes from {FIRST_JOB} up are jobs' numbers and one state, so a change of job ends no spell"
            )
        named = len(states) < len(codes.states) or any(code in codes.labels for code in codes.states)
        # A recode refuses any value it does not name, so it is turned on only when every row was seen.
        active = codes.has_jobs or (self.excerpt.complete and named)
        self.draft.set("panel", "states", states, "name or merge the states", active=active)
        return list(states) if active else codes.states

    def covariate(self, name: str) -> str:
        """Note a column's missing codes, and return its name as a covariate."""
        excerpt = self.excerpt
        codes = self.settled(excerpt.about(name), [name], number_codes(excerpt, name))
        if codes.missing and not excerpt.is_nls:
            self.draft.say(f"Taken as no answer in {name}: {_named(codes.missing, codes)}")
        coded = re.fullmatch(r"[A-Za-z]{1,2}\d{3,}\w?", name) and excerpt.label(name)
        return self.name(excerpt.variables[name].question or coded or name)

    def others(self, used: Collection[str]) -> list[str]:
        """The columns that could be covariates."""
        excerpt = self.excerpt
        names = [name for name in excerpt.names if name not in used and not ID_NAME.fullmatch(name)]
        names = [name for name in names if not (excerpt.is_psid and psid.BOOKKEEPING.search(excerpt.label(name)))]
        return [name for name in names if not self._is_weight(name) and _describes(excerpt, name)]

    def _is_weight(self, name: str) -> bool:
        return bool(_WEIGHT.search(name)) or "weight" in self.excerpt.label(name).lower()

    def fixed(self, used: Collection[str], ids: Sequence[str] = (), more: Mapping[str, str] | None = None) -> list[str]:
        """The columns that describe a person: with `ids`, those that are the same in all of a person's rows."""
        excerpt, fixed = self.excerpt, dict(more or {})
        for name in self.others(used):
            if len(fixed) < MOST_COVARIATES and (not ids or excerpt.columns([*ids, name]).n_unique() == self.n_persons):
                fixed[self.covariate(name)] = name
        if fixed:
            value = list(fixed) if all(new == old for new, old in fixed.items()) else fixed
            self.draft.set("covariates", "fixed", value, 'columns, or SQL such as { female = "sex = 2" }')
            self.draft.say(f"Fixed covariates: {listing(fixed, MOST_COVARIATES)}")
        if weight := next((name for name in excerpt.names if name not in used and self._is_weight(name)), None):
            self.draft.set("design", "weight", weight, "looks like a survey weight", active=False)
            self.draft.say(f"Weight: none is used, though {weight} looks like one")
        return list(fixed)

    def varying(self, columns: Sequence[str]) -> list[str]:
        varying = {self.covariate(name): name for name in columns[:3]}
        if varying:
            self.draft.set("covariates", "varying", varying)
            self.draft.say(f"Varying covariates: {listing(varying)}")
        return list(varying)

    def finish_panel(self, cells: pl.DataFrame, covariates: Sequence[str], is_event: bool) -> None:
        """Choose models that the data can bear. `cells` has each `person`'s `state`s in order."""
        state = pl.col("state")
        follows = (pl.col("person") == pl.col("person").shift()) & state.is_not_null() & state.shift().is_not_null()
        steps = cells.select(follows=follows, change=follows & (state == "1" if is_event else state != state.shift()))
        run = (~pl.col("follows").fill_null(False)).cum_sum()
        changes = steps.select(pl.col("change").fill_null(False).cum_sum().over(run) * pl.col("change"))["change"]
        fresh, n_events, n_steps = int((changes > 1).sum()), int((changes > 0).sum()), int(steps["follows"].sum())
        self.draft.checked(f"{n_events:,} of {n_steps:,} steps from one wave to the next end a spell")
        keep = fresh < ENOUGH_EVENTS
        formula = "" if n_events < ENOUGH_EVENTS or n_events == n_steps else "np.log(period)"
        comment = "if everyone's first spell begins at their first wave"
        self.draft.set("spells", "first_spell", "fresh", comment, active=False)
        by_state = not is_event and cells["state"].drop_nulls().n_unique() > 1
        formula = f"C(state) + {formula}" if formula and by_state and not keep else formula
        self.finish(formula, covariates, by_state=by_state, keep_left_censored=keep)

    def finish(
        self, formula: str, covariates: Sequence[str], *, by_state: bool, keep_left_censored: bool = False
    ) -> None:
        draft, excerpt = self.draft, self.excerpt
        by_key = {key: [code_value(code) for code in codes] for key, codes in self._missing.items()}
        if excerpt.is_nls and all(set(codes) <= set(NLS_MISSING) for codes in by_key.values()):
            draft.set("source", "missing", NLS_MISSING, "refusal, don't know, invalid skip, valid skip, no interview")
        else:
            comment = "codes for no answer" + ("" if by_key else "; none was recognised in the columns used")
            draft.set("source", "missing", by_key or [-9], comment, active=bool(by_key))
        if self._conditions:
            draft.set("source", "where", " AND ".join(self._conditions))
        if len(excerpt.names) > WIDE_FILE:
            draft.set("source", "columns", [], "store only the columns that this study mentions")

        draft.set("models.life_table", "kind", "life_table")
        if self.n_persons == 1:
            draft.set("models.life_table", "variance", "model", "one person is too few to cluster on")
            formula = ""
        if by_state:
            draft.set("models.life_table", "by", ["state"])
        if formula:
            draft.set("models.hazard", "kind", "discrete")
            draft.set("models.hazard", "formula", formula, f"try adding {listing(covariates, 3)}" if covariates else "")
        if keep_left_censored:
            draft.say("Hardly a spell is seen to begin, so the models keep those already under way")
            for model in ["life_table", "hazard"] if formula else ["life_table"]:
                draft.set(f"models.{model}", "left_censored", "keep", "their durations count from the first wave")


def _named(values: Iterable[str], codes: Codes) -> str:
    return listing((f"{code} {codes.labels.get(code, '')[:60]}".strip() for code in values), 12)


def _describes(excerpt: Excerpt, name: str) -> bool:
    column, values = excerpt.frame[name], excerpt.values(name)
    if column.count() < len(column) / 2 or (len(values) < 2 if values is not None else not column.dtype.is_numeric()):
        return False
    is_serial = column.dtype == pl.Int64 and len(column) > 200 and excerpt.is_key([name])
    return not is_serial and not column.dtype.is_temporal() and not re.fullmatch(r"column\d+|rowid_|rownames", name)
