"""The parts of a draft that every layout shares: missing codes, states, covariates, weights and models."""

import keyword
import re
from collections.abc import Collection, Iterable, Sequence

import polars as pl

from sojourn.pipelines.init.codes import NLS_MISSING, Codes, missing_in_number
from sojourn.pipelines.init.draft import Draft, code_value
from sojourn.pipelines.init.sample import ID_NAME, Excerpt
from sojourn.schemas.errors import listing
from sojourn.schemas.tables.derived import generic

MOST_COVARIATES = 12
WIDE_FILE = 300

_WEIGHT = re.compile(r"weight|wgt|wt$|^wt", re.IGNORECASE)
# Names that a covariate may not have.
_TAKEN = {column.name for table in generic().values() for column in table.columns} | {"stratum", "rowid", "np"}


class Notes:
    """Gathers the covariates and missing codes that the guesses about a layout turn up."""

    def __init__(self, draft: Draft, sample: Excerpt) -> None:
        self.draft, self.sample = draft, sample
        self._missing: dict[str, list[str]] = {}
        self._names = set(_TAKEN)
        self.n_persons = sample.frame.height

    def missing(self, keys: Iterable[str], codes: Sequence[str]) -> None:
        if codes:
            self._missing.update({key: list(codes) for key in keys})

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
        named = [f"{code} {codes.labels.get(code, '')}".strip() for code in codes.states]
        self.draft.say(f"States: {listing(named, 12)}")
        if codes.missing:
            self.draft.say(f"Taken as unobserved: {listing(codes.missing)}")
        states: dict[str, list[int | str]] = {}
        for code in codes.states:
            states.setdefault(codes.labels.get(code, code).strip().lower() or code, []).append(code_value(code))
        merges = len(states) < len(codes.states)
        # A recode refuses any value it does not name, so it is turned on only when every row was seen.
        active = self.sample.complete and (merges or any(code in codes.labels for code in codes.states))
        self.draft.set("panel", "states", states, "name or merge the states", active=active)
        return list(states) if active else codes.states

    def fixed(self, used: Collection[str], ids: Sequence[str] = ()) -> list[str]:
        """The columns that describe a person: with `ids`, those that are the same in all of a person's rows."""
        sample = self.sample
        fixed: dict[str, str] = {}
        others = [name for name in sample.names if name not in used and not ID_NAME.fullmatch(name)]
        weights = [name for name in others if _WEIGHT.search(name) or "weight" in sample.label(name).lower()]
        for name in others:
            if len(fixed) < MOST_COVARIATES and name not in weights and _describes(sample, name, ids):
                coded = re.fullmatch(r"[A-Za-z]{1,2}\d{3,}\w?", name) and sample.label(name)
                title = sample.questions[name].name if name in sample.questions else coded or name
                fixed[self.name(title)] = name
                self.missing([name], missing_in_number(sample, name))
        if fixed:
            value = list(fixed) if all(new == old for new, old in fixed.items()) else fixed
            self.draft.set("covariates", "fixed", value, 'columns, or SQL such as { female = "sex = 2" }')
            self.draft.say(f"Fixed covariates: {listing(fixed, MOST_COVARIATES)}")
        if weights:
            self.draft.set("design", "weight", weights[0], "looks like a survey weight", active=False)
        return list(fixed)

    def finish(self, formula: str, covariates: Sequence[str], *, by_state: bool, keep_left_censored: bool) -> None:
        draft, sample = self.draft, self.sample
        by_key = {key: [code_value(code) for code in codes] for key, codes in self._missing.items()}
        if sample.is_nls and all(set(codes) <= set(NLS_MISSING) for codes in by_key.values()):
            draft.set("source", "missing", NLS_MISSING, "refusal, don't know, invalid skip, valid skip, no interview")
        else:
            comment = "codes for no answer" if by_key else "codes for no answer; none was seen"
            draft.set("source", "missing", by_key or [-9], comment, active=bool(by_key))
        if len(sample.names) > WIDE_FILE:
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


def _describes(sample: Excerpt, name: str, ids: Sequence[str]) -> bool:
    column, values = sample.frame[name], sample.values(name)
    if column.count() < len(column) / 2 or (len(values) < 2 if values is not None else not column.dtype.is_numeric()):
        return False
    if not ids:
        is_serial = column.dtype == pl.Int64 and len(column) > 200 and sample.is_key([name])
        return not is_serial and not re.fullmatch(r"column\d+|rowid_", name)
    rows = pl.DataFrame([sample.frame[key] for key in (*ids, name)])
    return rows.n_unique() == rows[:, :-1].n_unique()
