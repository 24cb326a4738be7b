"""Drafts for files with a row for each spell and its length."""

from collections.abc import Sequence

import polars as pl

from sojourn.pipelines.init.codes import missing_in
from sojourn.pipelines.init.episodes import start_and_end
from sojourn.pipelines.init.events import PLAINLY_EVENT, Ending, ending_of, named_endings, settle_ending
from sojourn.pipelines.init.excerpt import ID_NAME, Excerpt
from sojourn.pipelines.init.ids import PersonRows, is_trait
from sojourn.pipelines.init.notes import Notes, in_sql
from sojourn.pipelines.init.series import Candidate
from sojourn.pipelines.init.times import read_times, settle_times
from sojourn.pipelines.init.wide import Ranked, missing_keys
from sojourn.schemas.limits import MAX_PERIODS_PER_SPELL

_DURATIONS = (
    r"duration dur time t futime survtime exit stop tstop t1 time2 \w*dur\w* length spell(_?len\w*)? (day|week|month)s?"
    r" years \w*time\w* \w+_(day|week|month|year)s tenure"
)
_ENTRIES = r"entry enter t0 start tstart time0 time1 entry_?(age|time) age_?(at_)?entry"


def _is_time(excerpt: Excerpt, name: str) -> bool:
    column = excerpt.frame[name]
    if not column.dtype.is_numeric() or column.n_unique() <= 2 or column.is_between(1900, 2100).all():
        return False
    return (column > 0).sum() > len(column) / 2


def duration_names(excerpt: Excerpt) -> list[str]:
    return [name for name in excerpt.matching(_DURATIONS) if _is_time(excerpt, name)]


def duration_of_series(excerpt: Excerpt, series: Candidate) -> tuple[str, Ending] | None:
    """A duration and its event, where a series ends when the event happens: it is a covariate, not the state."""
    frame = excerpt.frame
    seen = pl.select(pl.sum_horizontal(pl.lit(frame[name].is_not_null()) for name in series.columns)).to_series()
    others = [name for name in excerpt.names if name not in series.columns]
    early = seen < len(series.waves)
    for duration in others if early.any() else ():
        if frame[duration].dtype == pl.Int64 and frame[duration].eq_missing(seen).all():
            for ending in filter(None, (ending_of(excerpt, name) for name in others)):
                if len(ending.values) == 2 and ending.ended(excerpt).filter(early).all():
                    return duration, Ending(ending.column, ending.values, ending.censored, True)
    return None


def describe_durations(
    notes: Notes, ids: Sequence[str] | None, timed: tuple[str, Ending] | None, best: Ranked | None, state: str | None
) -> bool:
    """False, with nothing noted, if no column looks like a duration or none like its event."""
    draft, excerpt, frame = notes.draft, notes.excerpt, notes.excerpt.frame
    endings = [timed[1]] if timed else named_endings(excerpt, [state or ""])
    used = {*(ids or ()), state or "", *(ending.column for ending in endings[:1])}
    numbers = [name for name in excerpt.names if name not in used and not ID_NAME.fullmatch(name)]
    numbers = [name for name in numbers if _is_time(excerpt, name)]
    entries = [name for name in excerpt.matching(_ENTRIES) if frame[name].dtype.is_numeric()]
    named = [timed[0]] if timed else [name for name in duration_names(excerpt) if name in numbers]
    # Beside a duration, `spell` is the spell's number.
    named = [name for name in named if name not in entries and (name.lower() != "spell" or name == named[0])]
    unnamed = [name for name in excerpt.matching(r"age\w* \w*age") if name in numbers] or numbers[: len(numbers) == 1]
    is_named = bool(endings)
    if not endings and not best and set(named) & set(excerpt.matching(r"\w*dur\w* futime survtime time")):
        flags = (ending_of(excerpt, name) for name in excerpt.names if name not in used and not is_trait(name))
        endings = [flag for flag in flags if flag and len(flag.values) == 2]
    elif not endings or not (named or (unnamed and not best and PLAINLY_EVENT.search(endings[0].column))):
        return False
    if not is_named and ids and not excerpt.is_key(ids) and not endings:
        return False

    notes.layout("durations", "spell", ids)
    options = (named or unnamed)[:5]
    duration = options[draft.choose("duration", "Which column is the duration?", options)]
    if not named:
        draft.check("duration", f"No column is named like a duration, so {duration} was taken, counted from 0")
    times = frame[duration]
    entry = next((name for name in entries if (frame[name] <= times).all() and not frame[name].has_nulls()), None)
    if entry and "start" in entry.lower() and duration not in excerpt.matching(r"\w*stop exit t1 time2"):
        entry = None  # a date, beside a length
    draft.set("durations", "duration", duration, excerpt.label(duration))
    draft.say(f"Duration: {excerpt.about(duration)}" + (f", from a late entry at {entry}" if entry else ""))
    _check_sum(notes, duration)
    columns = [found.column for found in endings[:5]] + ["none, as every spell ended"] * (not is_named)
    if (at := draft.choose("event", "Which column says that a spell ended?", columns)) < len(endings[:5]):
        settle_ending(notes, "durations", endings[at], times)
        used |= {found.column for found in (endings if is_named else endings[at : at + 1])}
    else:
        draft.check("event", "No column says which spells are censored, so all were taken to have ended")
        draft.set("durations", "event", "1")
    state = state or next((name for name in excerpt.matching("state origin") if excerpt.values(name)), None)
    repeated = notes.n_persons < frame.height
    numbered = excerpt.matching(r"spell(_?(no|nr|num|number|id))? episode enum order") if repeated else []
    spell = next((name for name in numbered if name != duration and excerpt.is_key([*(ids or ()), name])), None)
    for key, name in (("entry", entry), ("state", state), ("spell", spell)):
        if name:
            draft.set("durations", key, name)
    if repeated:
        draft.say(f"Rows with one id are one person's spells, in the order of {spell or 'the file'}")
        _check_repeats(notes, PersonRows(excerpt, ids or ()), duration, entry)
    codes = [float(code) for code in missing_in(excerpt, duration) if float(code) > 9]
    usable = ((times > (frame[entry] if entry else 0)) & ~times.cast(pl.Float64).is_in(codes)).fill_null(False)
    if not usable.all():
        tests = [f"> {in_sql(entry) if entry else 0}", *(f"<> {code:.0f}" for code in codes)]
        condition = " AND ".join(f"{in_sql(duration)} {test}" for test in tests)
        notes.only(condition, "they have no usable duration", int((~usable).sum()))
    grouped = times.dtype == pl.Int64 and (not entry or frame[entry].dtype == pl.Int64)
    if grouped and (times.filter(usable) > MAX_PERIODS_PER_SPELL // 10).any():
        draft.set("durations", "periods", False, "too long for a row in each period")
        grouped = False

    series = best.series.columns if best else []
    taken = {*used, duration, entry or "", state or "", spell or "", *series}
    covariates = notes.fixed(taken, ids if ids and repeated else ())
    if timed and best:
        name = notes.name(best.series.title)
        varying = {name: {"columns": best.series.spec, "lag": 1}}
        draft.set("covariates", "varying", varying, "the period before, so that it precedes the event")
        draft.say(f"Varying covariate: {name}, {len(series):,} columns that end with the spell")
        notes.settled(name, missing_keys(best.series), best.codes)
        covariates.insert(0, name)
    notes.finish("np.log(period)" if grouped and frame.height >= 30 else "", covariates, by_state=state is not None)
    return True


def _check_sum(notes: Notes, duration: str) -> None:
    """A length beside a start and an end should be their difference, in some unit."""
    span = start_and_end(notes.excerpt)
    times = read_times(notes.excerpt, span) if span and duration not in span else None
    if span and times:
        first, last = (values.cast(pl.Float64) for values in times.values)
        lengths = notes.excerpt.frame[duration]
        units = (1, 7, 30.44, 365.25) if times.are_dates else (1,)
        n_off = min(int((((last - first) / unit - lengths).abs() > 1).sum()) for unit in units)
        if n_off:
            notes.draft.check("duration", f"{duration} is not the time from {span[0]} to {span[1]} in {n_off:,} row(s)")
        else:
            notes.draft.checked(f"{duration} is the time from {span[0]} to {span[1]}")


def _check_repeats(notes: Notes, rows: PersonRows, duration: str, entry: str | None) -> None:
    steps = notes.excerpt.frame[duration].gather(rows.order).diff().filter(rows.follows).drop_nulls()
    if len(steps) >= 10 and (steps == 0).all():
        doubt = (
            "is the same in all of a person's rows, so they may be visits in one spell. If so, keep one with `where`"
        )
        notes.draft.check("duration", f"{duration} {doubt}")
    elif len(steps) >= 10 and (steps >= 0).all() and not entry:
        notes.draft.check("duration", f"{duration} never falls within a person, so it may count from their first spell")


def describe_spans(notes: Notes, ids: Sequence[str] | None, start: str, end: str) -> bool:
    """Spells with a start and an end but no state. False, with nothing noted, if nothing says which are censored."""
    draft, excerpt = notes.draft, notes.excerpt
    times, endings = read_times(excerpt, [start, end]), named_endings(excerpt, [start, end])
    if times is None or not (endings or times.values[1].has_nulls()):
        return False
    notes.layout("durations", "spell", ids)
    times = settle_times(notes, [start, end], times)
    first, last = times.values
    stop = times.sql(end)
    if last.has_nulls():
        stop, last = f"coalesce({stop}, {times.latest()})", last.fill_null(pl.concat(times.values[::-1]).max())
        draft.check("duration", f"A spell with no {end} is censored at the last time in the file, {times.latest()}")
    length = f"date_diff('day', {times.sql(start)}, {stop})" if times.are_dates else f"{stop} - {times.sql(start)}"
    draft.set("durations", "duration", length)
    draft.say(f"Duration: from {start} to {end}" + (", in days" if times.are_dates else ""))
    if endings:
        settle_ending(notes, "durations", endings[0])
    else:
        draft.set("durations", "event", f"{in_sql(end)} IS NOT NULL")
    if n_empty := int((~(last > first).fill_null(False)).sum()):
        notes.only(f"{length} > 0", "they have no start, or do not end after it", n_empty)
    draft.set("durations", "periods", False, "true gives a row for each unit of time")
    repeated = ids if ids and notes.n_persons < excerpt.frame.height else ()
    notes.finish("", notes.fixed({*(ids or ()), start, end, *(e.column for e in endings)}, repeated), by_state=False)
    return True
