"""Drafts for a file with a row for each person and wave: a panel, periods at risk, or rows only at changes."""

from collections.abc import Sequence

import polars as pl

from sojourn.pipelines.init.codes import Codes, merit, named_codes, persistence, read_codes
from sojourn.pipelines.init.episodes import describe_changes
from sojourn.pipelines.init.excerpt import FEW_VALUES, ID_NAME, Excerpt
from sojourn.pipelines.init.ids import PersonRows, is_trait
from sojourn.pipelines.init.notes import Notes, in_sql
from sojourn.pipelines.init.periods import describe_person_periods
from sojourn.pipelines.init.times import WaveColumn, wave_columns
from sojourn.pipelines.init.wide import CLOSE, EVENT, PERSISTENT
from sojourn.schemas.errors import DataError, listing


def find_waves(excerpt: Excerpt, ids: Sequence[str], given: str | None) -> tuple[WaveColumn, PersonRows] | None:
    """The clock under which a person has one row a wave, or failing that, hardly ever two."""
    found = [(clock, PersonRows(excerpt, ids, clock.values)) for clock in wave_columns(excerpt, given)]
    exact = [pair for pair in found if not pair[1].repeats.any()]
    nearly = [pair for pair in found if 10 * pair[1].repeats.sum() < pair[1].follows.sum()]
    if len(exact) > 1 and len(exact[0][0].columns) == 2 and exact[0][0].seam is None:
        # With one row a year, a month beside the year is only the interview's.
        exact = [pair for pair in exact if pair[0].columns == exact[0][0].columns[:1]] or exact
    return next(iter(exact or nearly), None)


def counting_waves(excerpt: Excerpt, ids: Sequence[str]) -> tuple[WaveColumn, PersonRows] | None:
    """A column of any name that counts up within each person, as `grade` does."""
    for name in excerpt.names[:30]:
        column = excerpt.frame[name]
        if column.dtype == pl.Int64 and not column.has_nulls() and 2 * column.n_unique() <= len(column):
            rows = PersonRows(excerpt, ids, column)
            if not rows.repeats.any() and 5 * rows.unbroken.sum() > 4 * rows.follows.sum():
                return WaveColumn(name, [name], column), rows
    return None


def describe_long(notes: Notes, clock: WaveColumn, rows: PersonRows, given: str | None) -> None:
    draft, excerpt, ids = notes.draft, notes.excerpt, rows.ids
    used = {*ids, *clock.columns}
    if describe_person_periods(notes, clock, rows, given):
        return
    found = _rank_states(rows, used, given)
    rivals = [name for name in list(found)[:5] if found[name][0] > next(iter(found.values()))[0] - CLOSE]
    state = rivals[draft.choose("state", "Which column is the state?", rivals, "--state")]
    codes, others = found[state][1], [name for name in found if name != state]
    states = codes.observed(excerpt, state).gather(rows.order)
    is_event = bool(EVENT.search(state)) and set(codes.states) <= {"0", "1"}
    if not is_event and only_changes(rows, states):
        options = ["only at changes, so a state lasts until the next row", "at the waves observed, with gaps between"]
        if not draft.choose("layout", "Most rows have a new state. When does a person have a row?", options):
            describe_changes(notes, clock, rows, state, codes)
            return

    notes.layout("long", "person and wave", ids)
    draft.say(f"Wave: {clock.sql}")
    if n_undated := clock.values.null_count():
        notes.only(f"{in_sql(clock.columns[0])} IS NOT NULL", "they have no wave", n_undated)
    if (repeats := rows.repeats & rows.time.is_not_null()).any():
        twice = f"{int(repeats.sum()):,} row(s) repeat a person's wave, as for id {rows.who(repeats)}"
        draft.check("wave", f"{twice}. The run refuses them: mend the file, or choose rows with [source] where")
    else:
        draft.checked("nobody has two rows at one wave")
    draft.set("panel", "wave", clock.sql)
    key = "event" if is_event else "state"
    draft.say(f"{key.title()}: {excerpt.about(state)}" + (f"; others that change: {listing(others)}" if others else ""))
    kappa = persistence(states.shift().filter(rows.follows), states.filter(rows.follows))
    if kappa is not None and kappa < PERSISTENT and not is_event:
        draft.check("state", "A person's state hardly foretells their next: these may be cross-sections, not a panel")
    draft.set("panel", key, state, excerpt.label(state))
    if clock.seam:
        draft.set("panel", "seam_every", clock.seam, "the months that one interview covers")
    codes = notes.settled(state, [state], codes)
    if not is_event:
        notes.states(codes)
    covariates = notes.fixed({*used, state}, ids)
    notes.varying([name for name in notes.others(used) if name in others])
    # A wave that a person lacks is a gap, which a change of person stands for here.
    notes.finish_panel(pl.DataFrame({"person": (~rows.unbroken).cum_sum(), "state": states}), covariates, is_event)


def _rank_states(rows: PersonRows, used: set[str], given: str | None) -> dict[str, tuple[float, Codes]]:
    """The columns that could be the state, with their merits, the likeliest first."""
    excerpt, merits = rows.excerpt, {}
    for name in [given] if given else [name for name in excerpt.names if name not in used]:
        codes = (named_codes if given else read_codes)(excerpt, [name])
        if not codes or not (given or (len(codes.states) > 1 and not is_trait(name) and not ID_NAME.fullmatch(name))):
            continue
        states = codes.observed(excerpt, name).gather(rows.order)
        kappa = persistence(states.shift().filter(rows.follows), states.filter(rows.follows))
        if given or (kappa is not None and not rows.follows_time(states)):
            known = name.lower() in ("state", "status", "rmesr", "empstat") or bool(EVENT.fullmatch(name))
            merits[name] = merit(excerpt.about(name), codes, kappa) + known, codes
    if not merits:
        raise DataError(
            f"{excerpt.file}: this is a long panel, by {listing(sorted(used))}, but no column of up to {FEW_VALUES} "
            "values changes within a person. Name the state with --state, or make it from a quantity in the study, "
            'as in [panel] state = "income < 15000".'
        )
    return dict(sorted(merits.items(), key=lambda item: -item[1][0]))


def only_changes(rows: PersonRows, states: pl.Series) -> bool:
    """A last row may close the history in the state before."""
    stays, inner = states.eq_missing(states.shift()), rows.follows & ~rows.is_last
    pairs = inner if inner.sum() >= 5 else rows.follows
    skips = 3 * (rows.follows & ~rows.unbroken).sum() > rows.follows.sum()
    # Where hardly two people share their times, those are no waves, though a state may be entered twice running.
    scattered = 4 * rows.unbroken.sum() < rows.follows.sum()
    return skips and (2 if scattered else 20) * stays.filter(pairs).sum() < pairs.sum()
