"""Drafts for panels: a column for each wave, or a row for each."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from sojourn.pipelines.init.codes import Codes, missing_in_number, persistence, read_codes, sounds_like_state
from sojourn.pipelines.init.covariates import Notes
from sojourn.pipelines.init.sample import FEW_VALUES, Excerpt
from sojourn.pipelines.init.series import Candidate
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.sql import identifier

_EVENT = re.compile(r"moved|event|birth|chang", re.IGNORECASE)
_PRESENT = re.compile(r"SEQUENCE N", re.IGNORECASE)
_WAVES = (
    r"wave round period t time month year yr week quarter syear age (\w+_)?(wave|round|year|month|week|period)(_\w+)?"
)
_CELLS = 400_000


@dataclass(frozen=True)
class Ranked:
    series: Candidate
    codes: Codes
    kappa: float
    merit: float


def rank_series(sample: Excerpt, candidates: Sequence[Candidate], *, insist: bool) -> list[Ranked]:
    """The series that could be the state, the likeliest first."""
    ranked = []
    for series in candidates:
        codes = read_codes(sample, series.columns)
        if insist and codes is None:
            raise StudyError(f"--state: these columns hold more than {FEW_VALUES} values. Write `states` by hand.")
        if codes is None or not codes.states or (_PRESENT.search(series.title) and not insist):
            continue
        columns = [sample.text(name).head(_CELLS // len(series.waves)) for name in series.columns]
        kappa = persistence(pl.concat(columns[:-1] or columns), pl.concat(columns[1:] or columns), codes)
        words = f"{series.title} {sample.label(series.columns[0])}"
        kappa = max(kappa or 0, 0.5) if _is_event(series, codes) else kappa
        merit = (kappa or 0) + 0.5 * sounds_like_state(words) + 0.1 * math.log(len(series.waves)) - 2 * (kappa is None)
        ranked.append(Ranked(series, codes, kappa or 0, merit))
    return sorted(ranked, key=lambda found: -found.merit)


def _is_event(series: Candidate, codes: Codes) -> bool:
    return bool(_EVENT.search(series.title)) and set(codes.states) <= {"0", "1"}


def describe_id(notes: Notes, ids: Sequence[str] | None) -> None:
    if ids:
        notes.n_persons = pl.DataFrame([notes.sample.frame[name] for name in ids]).n_unique()
        notes.draft.set("source", "id", list(ids) if len(ids) > 1 else ids[0])
        notes.draft.say(f"Id: {' and '.join(map(notes.sample.about, ids))}")
    else:
        notes.draft.set("source", "id", "id", "none was found, so rows are numbered from 1", active=False)
        notes.draft.say("Id: none found, so the row number")


def note_missing(notes: Notes, series: Candidate, codes: Sequence[str]) -> None:
    notes.missing([series.key] if series.key else series.columns, codes)


def describe_wide(
    notes: Notes, ids: Sequence[str] | None, ranked: Sequence[Ranked], every: Sequence[Candidate]
) -> None:
    draft, sample = notes.draft, notes.sample
    series, codes = ranked[0].series, ranked[0].codes
    is_event = _is_event(series, codes)
    draft.say("Layout: wide, a row for each person")
    describe_id(notes, ids)
    key, first, last = "event" if is_event else "state", series.columns[0], series.columns[-1]
    extent = f"{len(series.waves):,} waves, from {sample.about(first)} to {last}"
    draft.set("panel", key, series.spec, extent)
    draft.say(f"{key.title()}: {extent}")
    note_missing(notes, series, codes.missing)
    if not is_event:
        notes.states(codes)

    others = [other for other in every if set(other.columns).isdisjoint(series.columns)]
    aligned = [other for other in others if set(other.waves) >= set(series.waves)]
    present = next((other for other in aligned if _PRESENT.search(other.title)), None)
    if present:
        spec = {str(wave): present.waves[wave] for wave in series.waves}
        draft.set("panel", "present", {"columns": spec, "min": 1, "max": 20}, "in a responding family that year")
        draft.say("Present: sequence numbers 1 to 20")
    if others := [other for other in others if other is not present]:
        draft.say(f"Other series: {listing(other.title or other.columns[0] for other in others)}")
    varying = {notes.name(other.title): other.spec for other in others[:3] if set(other.waves) <= set(series.waves)}
    covariates = notes.fixed({*(ids or ()), *(name for found in (series, *every) for name in found.columns)})
    if varying:
        draft.set("covariates", "varying", varying, "other series, once their missing codes are listed", active=False)

    columns = [sample.text(name).head(10 * _CELLS // len(series.waves)) for name in series.columns]
    cells = pl.DataFrame({"state": pl.concat(columns)})
    cells = cells.with_columns(person=pl.int_range(cells.height) % len(columns[0])).sort("person", maintain_order=True)
    _finish(notes, cells, codes, covariates, is_event)


def _finish(notes: Notes, cells: pl.DataFrame, codes: Codes, covariates: Sequence[str], is_event: bool) -> None:
    """Choose models that the data can bear. `cells` has each person's states in order."""
    state = pl.when(pl.col("state").is_in(codes.states)).then("state")
    follows = (pl.col("person") == pl.col("person").shift()) & state.is_not_null() & state.shift().is_not_null()
    steps = cells.select(follows=follows, change=follows & (state == "1" if is_event else state != state.shift()))
    run = (~pl.col("follows").fill_null(False)).cum_sum()
    changes = steps.select(pl.col("change").fill_null(False).cum_sum().over(run) * pl.col("change"))["change"]
    enough = 10
    fresh, n_events = int((changes > 1).sum()), int((changes > 0).sum())
    keep = fresh < enough
    formula = "" if n_events < enough or steps["change"].sum() == steps["follows"].sum() else "np.log(period)"
    notes.draft.set(
        "spells", "first_spell", "fresh", "if everyone's first spell begins at their first wave", active=False
    )
    by_state = not is_event and len(codes.states) > 1
    formula = f"C(state) + {formula}" if formula and by_state and not keep else formula
    notes.finish(formula, covariates, by_state=by_state, keep_left_censored=keep)


def _clocks(sample: Excerpt) -> Iterator[tuple[str, list[str], pl.Series]]:
    """What may number the waves: the expression, its columns and its values."""

    def whole(pattern: str) -> list[str]:
        columns = (sample.frame[name] for name in sample.matching(pattern))
        return [column.name for column in columns if column.dtype == pl.Int64 and not column.has_nulls()]

    frame = sample.frame
    for wave, month in zip(whole("swave"), whole("monthcode srefmon"), strict=False):
        n = 12 if month.lower() == "monthcode" else 4
        yield f"{n} * ({wave} - 1) + {month}", [wave, month], n * (frame[wave] - 1) + frame[month]
    for part, n in (("month", 12), ("quarter", 4)):
        for year, within in zip(whole("year yr"), whole(part), strict=False):
            yield f"{n} * {year} + {within} - 1", [year, within], n * frame[year] + frame[within]
    for name in whole(_WAVES):
        values, column = frame[name], identifier(name)
        if (values // 100).is_between(1900, 2100).all() and (values % 100).is_between(1, 12).all():
            yield f"12 * ({column} // 100) + {column} % 100 - 1", [name], values
        else:
            yield name, [name], values


def describe_long(notes: Notes, ids: Sequence[str], given: str | None) -> bool:
    """False, with nothing noted, if the file has no row for each wave of these ids."""
    draft, sample = notes.draft, notes.sample
    person = pl.DataFrame([sample.frame[name] for name in ids]).to_struct("person").rank("dense")
    for clock in _clocks(sample):
        rows = pl.DataFrame({"person": person, "wave": clock[2]})
        if rows.n_unique() == rows.height:
            break
    else:
        return False
    rows = rows.with_row_index().sort("person", "wave")
    same = rows["person"] == rows["person"].shift()
    used = {*ids, *clock[1]}
    merits: dict[str, tuple[float, Codes]] = {}
    for name in [given] if given else [name for name in sample.names if name not in used]:
        if (codes := read_codes(sample, [name])) and (len(codes.states) > 1 or given):
            states = sample.text(name).gather(rows["index"])
            kappa = persistence(states.shift().filter(same), states.filter(same), codes)
            if kappa is not None or given:
                known = name.lower() in ("state", "status", "rmesr", "empstat")
                merits[name] = (kappa or 0) + 0.5 * sounds_like_state(sample.about(name)) + known, codes
    if not merits:
        return False
    state, *others = sorted(merits, key=lambda name: -merits[name][0])
    codes = merits[state][1]
    draft.say("Layout: long, a row for each person and wave")
    draft.set("source", "layout", "long")
    describe_id(notes, ids)
    draft.set("panel", "wave", clock[0])
    draft.set("panel", "state", state, sample.label(state))
    draft.say(f"Wave: {clock[0]}")
    draft.say(f"State: {sample.about(state)}" + (f"; others that change: {listing(others)}" if others else ""))
    if len(clock[1]) == 2 and clock[1][0].lower() == "swave":
        draft.set("panel", "seam_every", int(clock[0].split()[0]), "the months that one interview covers")
    notes.missing([state], codes.missing)
    notes.states(codes)
    covariates = notes.fixed({*used, state}, ids)
    if varying := {notes.name(name): name for name in others[:3]}:
        draft.set("covariates", "varying", varying)
        for name in others[:3]:
            notes.missing([name], missing_in_number(sample, name))
    # A wave that a person lacks is a gap, which a change of person stands for here.
    position = rows["wave"].rank("dense").cast(pl.Int64)
    unbroken = (~(same & (position.diff() == 1)).fill_null(False)).cum_sum()
    cells = pl.DataFrame({"person": unbroken, "state": sample.text(state).gather(rows["index"])})
    _finish(notes, cells, codes, covariates, is_event=False)
    return True
