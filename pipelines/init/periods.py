"""Drafts for files with a row for each period at risk: person-period files, and start-stop rows."""

import re
from collections.abc import Collection, Sequence

from sojourn.pipelines.init.events import Ending, ending_of, named_endings, settle_ending
from sojourn.pipelines.init.ids import PersonRows
from sojourn.pipelines.init.notes import ENOUGH_EVENTS, Notes, in_sql
from sojourn.pipelines.init.times import WaveColumn

_CALENDAR = 1000


def describe_person_periods(notes: Notes, clock: WaveColumn, rows: PersonRows, given: str | None) -> bool:
    """False, with nothing noted, unless some column marks an event after which a person has no more rows."""
    excerpt, used = notes.excerpt, {*rows.ids, *clock.columns}
    named = named_endings(excerpt, used)
    flags = (ending_of(excerpt, name) for name in excerpt.names if name not in used)
    options = [*named, *(flag for flag in flags if flag and flag.is_sure and len(flag.values) == 2)]
    for ending in (ending for ending in options if given in (None, ending.column)):
        ended = ending.ended(excerpt).gather(rows.order)
        # The dummy of the last period is 1 in last rows too, but at one time only.
        if (ended & ~rows.is_last).any() or rows.time.filter(ended).n_unique() < 2:
            continue
        if ending in named[:1] or given or (ended.sum() >= 5 and not _has_state(notes, rows, {*used, ending.column})):
            break
    else:
        return False
    if not given and (rows.time.min() or 0) > _CALENDAR and _has_state(notes, rows, {*used, ending.column}):  # type: ignore[operator]
        return False
    draft = notes.draft
    notes.layout("periods", "person and period at risk", rows.ids)
    draft.checked(f"{ending.column} marks an event only in a person's last row")
    period, wave = clock.sql, in_sql(clock.sql) if clock.sql in excerpt.names else f"({clock.sql})"
    if (rows.time > _CALENDAR).any():
        period = f"{wave} - min({wave}) OVER (PARTITION BY {', '.join(map(in_sql, rows.ids))}) + 1"
        draft.check("period", f"{clock.sql} is a calendar, so a person's first row was taken to be their first period")
    elif (rows.time == 0).any():
        period = f"{wave} + 1"
    draft.set("periods", "period", period)
    draft.say(f"Period: {period}")
    _finish(notes, rows, settle_ending(notes, "periods", ending), used, "np.log(period)")
    return True


def _has_state(notes: Notes, rows: PersonRows, used: Collection[str]) -> bool:
    names = notes.excerpt.matching(r"state status empstat \w*_stat\w* emp\w* marit\w*")
    return any(name not in used and rows.changing(notes.excerpt.text(name)) for name in names)


def describe_start_stop(notes: Notes, ids: Sequence[str], start: str, stop: str, given: str | None) -> bool:
    """False, with nothing noted, unless a person's rows follow on from each other and a column marks the events."""
    excerpt, used = notes.excerpt, {*ids, start, stop}
    starts, stops = excerpt.frame[start], excerpt.frame[stop]
    endings = named_endings(excerpt, used)
    if not endings or not (starts.dtype.is_numeric() and stops.dtype.is_numeric()) or stops.has_nulls():
        return False
    rows, ending = PersonRows(excerpt, ids, starts), endings[0]
    ended, before = ending.ended(excerpt).gather(rows.order), stops.gather(rows.order).shift()
    chained = (rows.time == before).filter(rows.follows)
    if given or (rows.time < before).filter(rows.follows).any() or (starts > 5 * _CALENDAR).all():
        return False
    if not (stops > starts).sum() > 0.95 * len(starts) or 2 * chained.sum() < len(chained):
        return False
    # Episodes in the states 0 and 1 take turns; events need not.
    states = rows.text(ending.column)
    take_turns = (states != states.shift()).filter(rows.follows).all() and (ended & ~rows.is_last).any()
    if re.search("stat", ending.column, re.IGNORECASE) and (ended & ~rows.is_last).any():
        options = ["an event at the end of the row", "the state during the row"][:: -1 if take_turns else 1]
        if options[notes.draft.choose("layout", f"What does {ending.column} tell?", options)].startswith("the state"):
            return False
    draft = notes.draft
    notes.layout("periods", "stretch of time at risk", ids)
    draft.set("periods", "start", start)
    draft.set("periods", "stop", stop)
    draft.say(f"Periods: from {start} to {stop}")
    draft.checked(f"no rows of a person overlap, and {int(chained.sum()):,} of {len(chained):,} begin where one stops")
    if n_empty := int((stops <= starts).sum()):
        notes.only(f"{in_sql(stop)} > {in_sql(start)}", "they have no time at risk", n_empty)
    _finish(notes, rows, settle_ending(notes, "periods", ending), used, "")
    return True


def _finish(notes: Notes, rows: PersonRows, ending: Ending, used: Collection[str], formula: str) -> None:
    excerpt, used = notes.excerpt, {*used, ending.column}
    covariates = notes.fixed(used, rows.ids)
    changing = [name for name in notes.others(used) if rows.changing(excerpt.frame[name])]
    if formula:  # the periods' dummies are the model's to make
        changing = [name for name in changing if not rows.follows_time(rows.text(name))]
    covariates += notes.varying(changing)
    notes.finish(formula if ending.ended(excerpt).sum() >= ENOUGH_EVENTS else "", covariates, by_state=False)
