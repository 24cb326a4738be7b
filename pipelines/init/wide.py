"""Drafts for a panel with a column for each wave."""

import math
import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from sojourn.pipelines.init import psid
from sojourn.pipelines.init.codes import Codes, merit, missing_in, named_codes, persistence, read_codes
from sojourn.pipelines.init.excerpt import Excerpt
from sojourn.pipelines.init.ids import is_trait, known_values
from sojourn.pipelines.init.notes import Notes, in_sql
from sojourn.pipelines.init.series import Candidate
from sojourn.schemas.errors import DataError, listing

EVENT = re.compile(r"moved|event|birth|chang", re.IGNORECASE)
# Below this kappa between neighbouring waves, a numbered set is more likely a set of separate items.
PERSISTENT = 0.1
# Two candidates whose merits differ by less are a toss-up.
CLOSE = 0.25
# Sex is misreported for a few; under ids that begin again in each sample, it changes for half.
STRANGERS = 0.2
_CELLS = 400_000


@dataclass(frozen=True)
class Ranked:
    series: Candidate
    codes: Codes
    kappa: float
    merit: float

    @property
    def is_event(self) -> bool:
        return bool(EVENT.search(self.series.title)) and set(self.codes.states) <= {"0", "1"}


def rank_series(excerpt: Excerpt, candidates: Sequence[Candidate], *, insist: bool) -> list[Ranked]:
    """The series that could be the state, the likeliest first."""
    ranked = []
    for series in candidates:
        codes = (named_codes if insist else read_codes)(excerpt, series.columns)
        if codes is None or not codes.states or (not insist and _is_bookkeeping(excerpt, series)):
            continue
        columns = [codes.observed(excerpt, name).head(_CELLS // len(series.waves)) for name in series.columns]
        kappa = persistence(pl.concat(columns[:-1] or columns), pl.concat(columns[1:] or columns))
        kappa = max(kappa or 0, 0.5) if Ranked(series, codes, 0, 0).is_event else kappa
        worth = merit(f"{series.title} {excerpt.label(series.columns[0])}", codes, kappa)
        ranked.append(Ranked(series, codes, kappa or 0, worth + 0.1 * math.log(len(series.waves))))
    return sorted(ranked, key=lambda found: -found.merit)


def _is_bookkeeping(excerpt: Excerpt, series: Candidate) -> bool:
    words = series.title if excerpt.is_psid else ""
    return bool(psid.BOOKKEEPING.search(words) or psid.SEQUENCE.search(series.title)) or is_trait(series.title)


def missing_keys(series: Candidate) -> list[str]:
    """How `[source] missing` names the series."""
    return [series.spec] if isinstance(series.spec, str) else series.columns


def describe_wide(
    notes: Notes, ids: Sequence[str] | None, ranked: Sequence[Ranked], every: Sequence[Candidate]
) -> None:
    draft, excerpt = notes.draft, notes.excerpt
    notes.layout("wide", "person", ids)
    traits = _traits(notes, every)
    rivals = [found for found in ranked[:5] if found.merit > ranked[0].merit - CLOSE]
    best = rivals[draft.choose("state", "Which series is the state?", [r.series.name for r in rivals], "--state")]
    series = best.series
    key, first, last = "event" if best.is_event else "state", series.columns[0], series.columns[-1]
    extent = f"{len(series.waves):,} waves, from {excerpt.about(first)} to {last}"
    draft.say(f"{key.title()}: {extent}")
    codes = notes.settled(series.name, missing_keys(series), best.codes)
    if not best.is_event:
        notes.states(codes)
    columns = [codes.observed(excerpt, name).head(10 * _CELLS // len(series.waves)) for name in series.columns]
    others = [other for other in every if set(other.columns).isdisjoint(series.columns)]
    _check_waves(notes, best, columns, others)
    draft.set("panel", key, series.spec, extent)
    if sequence := next((other for other in others if psid.SEQUENCE.search(other.title)), None):
        _present(notes, series, codes, sequence)

    others = [other for other in others if not _is_bookkeeping(excerpt, other)]
    if others:
        draft.say(f"Other series: {listing((other.name for other in others), 20)}")
    aligned = [other for other in others if _aligned(other, series)]
    varying = {notes.name(other.name): other.spec for other in aligned[:3]}
    used = {*(ids or ()), *(name for found in (series, *every) for name in found.columns)}
    covariates = notes.fixed(used, more=traits)
    if varying:
        draft.set("covariates", "varying", varying, "other series, once their missing codes are listed", active=False)
    cells = pl.DataFrame({"state": pl.concat(columns)})
    cells = cells.with_columns(person=pl.int_range(cells.height) % len(columns[0])).sort("person", maintain_order=True)
    notes.finish_panel(cells, covariates, best.is_event)


def _aligned(other: Candidate, series: Candidate) -> bool:
    if other.counts_from_one or series.counts_from_one:
        return other.counts_from_one == series.counts_from_one and other.waves.keys() == series.waves.keys()
    return other.waves.keys() <= series.waves.keys()


def _traits(notes: Notes, every: Sequence[Candidate]) -> dict[str, str]:
    """Sex or year of birth, asked at each wave, shows whether a row is one person. It makes one fixed covariate."""
    excerpt, changing, fixed = notes.excerpt, {}, {}
    for series in (series for series in every if is_trait(series.title)):
        known = [pl.lit(known_values(excerpt, name)) for name in series.columns]
        rows = pl.select(
            differ=pl.min_horizontal(known) != pl.max_horizontal(known),
            n=pl.sum_horizontal(column.is_not_null() for column in known),
        ).filter(pl.col("n") > 1)
        changing[series.title] = int(rows["differ"].sum()) / max(rows.height, 1)
        if excerpt.places and changing[series.title] > STRANGERS:
            raise cross_sections(excerpt, "id", changing)
        for name in series.columns:
            notes.missing([name], missing_in(excerpt, name))
        fixed[notes.name(series.title)] = f"coalesce({', '.join(map(in_sql, series.columns))})"
    notes.traits(changing)
    return fixed


def cross_sections(excerpt: Excerpt, ids: str, changing: Mapping[str, float]) -> DataError:
    shares = listing(f"{trait} changes for {share:.0%}" for trait, share in changing.items() if share)
    return DataError(
        f"{excerpt.file}: from wave to wave under one {ids}, {shares}. These look like cross-sections, each with ids "
        "of its own, and not a panel. If a column does follow people, name it with --id."
    )


def _check_waves(notes: Notes, best: Ranked, columns: Sequence[pl.Series], others: Sequence[Candidate]) -> None:
    draft, excerpt, series = notes.draft, notes.excerpt, best.series
    if series.adopted:
        names = listing(map(excerpt.about, series.adopted), 12)
        draft.check("state", f"Worded differently, but taken into the series as their values fit: {names}")
    waves = list(series.waves)
    steps = [later - earlier for earlier, later in pairwise(waves)]
    # A wave is lacking if another series has it, or if it breaks steps that are even on both sides.
    holes = {wave for other in others if not other.counts_from_one for wave in other.waves if wave not in series.waves}
    holes = {wave for wave in holes if waves[0] < wave < waves[-1] and not series.counts_from_one}
    for at, step in enumerate(steps):
        around = set(steps[max(at - 1, 0) : at] + steps[at + 1 : at + 2])
        if len(steps) > 2 and around == {min(steps)} and step == 2 * min(steps) and (steps.count(step) == 1 or at):
            holes.add(waves[at] + step // 2)
    if holes:
        draft.check("state", f"No column was found for the wave(s) {listing(sorted(holes))}, so a period spans each")
    if best.is_event or len(columns) < 2:
        return
    if best.kappa < PERSISTENT and any(a.ne(b).any() for a, b in pairwise(columns)):
        draft.check("state", "A value hardly foretells the next: these may be separate items, or cross-sections")
    known = [(at, pl.DataFrame({"a": a, "b": b}).drop_nulls()) for at, (a, b) in enumerate(pairwise(columns))]
    stay = {at: int((pairs["a"] == pairs["b"]).sum()) / pairs.height for at, pairs in known if pairs.height >= 30}
    usual = statistics.median(stay.values()) if stay else 0
    if breaks := [series.columns[at + 1] for at, share in stay.items() if usual > 0.6 and share < usual / 3]:
        draft.check("state", f"Most people change state at {listing(breaks)}: the codes may mean something else there")


def _present(notes: Notes, series: Candidate, codes: Codes, sequence: Candidate) -> None:
    """The PSID numbers those in a responding family from 1 to 20. In 1968 the person number does so."""
    excerpt, columns = notes.excerpt, dict(sequence.waves)
    for wave, name in series.waves.items():
        if wave in columns:
            continue
        seen = codes.observed(excerpt, name).is_not_null()
        for other in [*(excerpt.matching("ER30002") if wave == 1968 else ()), name]:
            inside = excerpt.frame[other].cast(pl.Float64, strict=False).filter(seen).is_between(1, 20)
            if inside.sum() >= (1 if other == name else 0.9) * len(inside):
                columns[wave] = other
                break
        else:
            notes.draft.check("state", f"{wave} has no sequence number, so those who died or left may keep a state")
            return
    spec = {str(wave): columns[wave] for wave in series.waves}
    notes.draft.set("panel", "present", {"columns": spec, "min": 1, "max": 20}, "in a responding family that year")
    stand_ins = [f"{name} for {wave}" for wave, name in spec.items() if int(wave) not in sequence.waves]
    notes.draft.say("Present: sequence numbers 1 to 20" + (f", and {listing(stand_ins)}" if stand_ins else ""))
