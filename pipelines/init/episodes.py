"""Drafts for dated histories: episodes with a start and an end, lists of events, and rosters."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import polars as pl

from sojourn.pipelines.init.codes import Codes, read_codes, sounds_like_state
from sojourn.pipelines.init.excerpt import Excerpt
from sojourn.pipelines.init.ids import PersonRows, is_trait
from sojourn.pipelines.init.notes import Notes, in_sql
from sojourn.pipelines.init.series import Candidate
from sojourn.pipelines.init.times import TimeColumns, WaveColumn, read_times, settle_times
from sojourn.pipelines.init.wide import missing_keys

_STARTS = r"t?start begin began from since time1 t0 (\w+_)?(start|beg|from|hire)\w* \w*start\w* date_?in joined\w*"
_ENDS = r"end ended t?stop to until time2 t1 finish\w* (\w+_)?(end|stop|left)\w* \w+_to to_\w+ \w*end(date)? date_?out"
_LENGTHS = r"dur(ation)? length"
_ROSTER_STARTS = re.compile(r"start|beg|from|mar|wed|hire|join|ent[er]", re.IGNORECASE)
_ROSTER_ENDS = re.compile(r"end|stop|div|sep|dis|left|exit|^to", re.IGNORECASE)
_INTERVIEW = r"\w*interview\w* \w*int_?date\w* doi v008 survey_?date last_?seen\w* obs_?end"
_DAYS_IN_MONTH = 28


def start_and_end(excerpt: Excerpt) -> tuple[str, str] | None:
    frame = excerpt.frame
    starts = [name for name in excerpt.matching(_STARTS) if frame[name].count() > 0.9 * frame.height]
    ends = [name for name in excerpt.matching(_ENDS) if frame[name].count() and name not in starts[:1]]
    return (starts[0], ends[0]) if starts and ends else None


def start_and_length(excerpt: Excerpt) -> tuple[str, str] | None:
    starts, lengths = (
        [n for n in excerpt.matching(p) if excerpt.frame[n].dtype == pl.Int64] for p in (_STARTS, _LENGTHS)
    )
    return (starts[0], lengths[0]) if starts and lengths else None


def _read_span(excerpt: Excerpt, start: str, end: str) -> tuple[list[str], TimeColumns | None, list[str]]:
    """The expressions of the start and the end, their values, and their columns."""
    if end in excerpt.matching(_LENGTHS):
        values = [excerpt.frame[start], excerpt.frame[start] + excerpt.frame[end] - 1]
        return [start, f"{in_sql(start)} + {in_sql(end)} - 1"], TimeColumns(values), [start, end]
    return _in_months(excerpt, start, end) or ([start, end], read_times(excerpt, [start, end]), [start, end])


def _in_months(excerpt: Excerpt, start: str, end: str) -> tuple[list[str], TimeColumns, list[str]] | None:
    """A start and an end that are each split into a year and a month: the expressions, values and columns."""
    found = []
    for pattern, name in ((_STARTS, start), (_ENDS, end)):
        parts = [other for other in excerpt.matching(pattern) if excerpt.frame[other].dtype == pl.Int64]
        year = next((part for part in parts if re.search(r"y(ea)?r?$|year|^y_", part, re.IGNORECASE)), None)
        month = next((part for part in parts if re.search(r"m(o|on|th)?$|month|^m_", part, re.IGNORECASE)), None)
        if not (year and month and name in (year, month)):
            return None
        found += [year, month]
    times, columns = TimeColumns(), []
    for name, low, high in zip(found, (1800, 1) * 2, (2100, 12) * 2, strict=True):
        column = excerpt.frame[name]
        outside = ~column.is_between(low, high).fill_null(True)
        times.codes[name] = column.filter(outside).unique().sort().cast(pl.String).to_list()
        columns.append(column.set(outside, None))
    times.values = [12 * columns[at] + columns[at + 1] - 1 for at in (0, 2)]
    return [f"12 * {in_sql(found[at])} + {in_sql(found[at + 1])} - 1" for at in (0, 2)], times, found


def _state_of(excerpt: Excerpt, used: Collection[str], given: str | None) -> dict[str, Codes]:
    named = [*excerpt.matching(r"state status \w*typ\w*"), *filter(sounds_like_state, excerpt.names)]
    words = [
        name for name in excerpt.names if excerpt.frame[name].dtype == pl.String or excerpt.variables[name].value_labels
    ]
    names = [given] if given else [name for name in [*named, *words] if name not in used and not is_trait(name)]
    return {name: codes for name in names if (codes := read_codes(excerpt, [name])) and codes.states}


def describe_episodes(
    notes: Notes, ids: Sequence[str], start: str, end: str, given: str | None, *, stateless: bool = False
) -> bool:
    """False, with nothing noted, if the starts and ends are not times, or there is no state and one is needed."""
    draft, excerpt = notes.draft, notes.excerpt
    keys, times, columns = _read_span(excerpt, start, end)
    used = {*ids, *columns}
    options = _state_of(excerpt, used, given)
    if times is None or not (options or stateless):
        return False
    rows = PersonRows(excerpt, ids, times.values[0])
    if rows.repeats.sum() > 0.3 * len(rows.time):
        return False  # the dates of one job, repeated in each month of a long file
    changing = [name for name in options if rows.changing(excerpt.frame[name])] or list(options)
    notes.layout("episodes", "stretch of time in one state", ids)
    plain = not changing or changing[0].lower() in ("state", "status")
    chosen = draft.choose("state", "Which column is the state?", changing[: 1 if plain else 5], "--state")
    state = changing[chosen] if changing else "'in'"
    draft.say(f"Episodes: from {keys[0]} to {keys[1]}, in the state {excerpt.about(state) if changing else state}")
    times = settle_times(notes, columns, times)
    for key, name in zip(("start", "end", "state"), (*keys, state), strict=True):
        draft.set("episodes", key, name)
    states = notes.states(notes.settled(state, [state], options[state])) if changing else ["in"]
    if not changing:
        draft.check("between", "No column holds a state, so time outside the episodes was taken to be another")
        draft.set("episodes", "between", "out")
    rows = PersonRows(excerpt, ids, times.values[0])
    first, last = (values.gather(rows.order) for values in times.values)
    if first.has_nulls():
        notes.only(
            f"{in_sql(keys[0]) if keys[0] == start else keys[0]} IS NOT NULL", "they have no start", first.null_count()
        )
    if (backwards := (last < first).fill_null(False)).any():
        wrong = f"{int(backwards.sum()):,} episode(s) end before they start, as for id {rows.who(backwards)}"
        draft.check("end", f"{wrong}. The run refuses them: mend the file, or list the code under [source] missing")
    _unit(notes, times, (last - first).dt.total_days() + 1 if times.are_dates else None)
    if last.has_nulls():
        used.add(_until(notes, times, "an episode with no end", [end]))
    reached = pl.col("last").fill_null(strategy="max").cum_max().shift().over("person")
    twin = rows.repeats & last.eq_missing(last.shift())
    pairs = pl.DataFrame({"person": rows.person, "first": first, "last": last})
    if pairs.select((pl.col("first") < reached).any()).item() or twin.any():
        draft.check("priority", "Episodes overlap, so `priority` ranks the states. Put them in the right order")
        draft.set("episodes", "priority", states, "the state named first wins")
    else:
        draft.checked("no episodes of a person overlap")
    _finish(notes, {*used, state}, ids)
    return True


def _unit(notes: Notes, times: TimeColumns, days: pl.Series | None) -> None:
    if times.are_dates:
        monthly = all((values.dt.day() == 1).all() for values in times.values)
        short = 0 if days is None or monthly else (days < _DAYS_IN_MONTH).sum() / max(days.count(), 1)
        if short > 0.1:
            notes.draft.say(f"Unit: days, since {short:.0%} of the episodes are shorter than a month")
        notes.draft.set("episodes", "unit", "day" if short > 0.1 else "month", "day, week, month, quarter or year")


def _until(notes: Notes, times: TimeColumns, what: str, like: Sequence[str]) -> str:
    """Write when observation stops: a column with the interview's date, if one is read as the others are."""
    for name in notes.excerpt.matching(_INTERVIEW):
        both = read_times(notes.excerpt, [name, *like])
        if not both or name in like or both.values[0].has_nulls() or both.are_dates != times.are_dates:
            continue
        if both.formats[:1] != times.formats[:1]:
            continue
        if (both.values[0] >= times.values[0]).sum() >= 0.9 * times.values[0].count():
            notes.draft.set("episodes", "until", name, f"where {what} is censored")
            notes.draft.say(f"Observed until: {name}")
            return name
    notes.draft.check("until", f"When did observation stop? {what.capitalize()} is censored at the file's last time")
    notes.draft.set("episodes", "until", times.latest())
    return ""


def _finish(notes: Notes, used: Collection[str], ids: Sequence[str]) -> None:
    notes.draft.set("spells", "first_spell", "fresh", "a person's first episode is seen from its start")
    notes.finish("", notes.fixed(used, ids), by_state=True)


def describe_changes(notes: Notes, clock: WaveColumn, rows: PersonRows, state: str, codes: Codes) -> None:
    """A list of events: each row's state lasts until the next row."""
    draft, excerpt, ids, column = notes.draft, notes.excerpt, rows.ids, clock.columns[0]
    notes.layout("episodes", "change of state", ids)
    times = read_times(excerpt, [column]) if len(clock.columns) == 1 else None
    if times and times.are_dates:
        start, times = column, settle_times(notes, [column], times)
        latest = times.sql(column)
    else:
        start, times = clock.sql, TimeColumns([clock.values])
        latest = in_sql(start) if start == column else start
    draft.set("episodes", "start", start)
    draft.set("episodes", "state", state)
    draft.say(f"Episodes: each from its {start} until the next, in the state {excerpt.about(state)}")
    notes.states(notes.settled(state, [state], codes))
    rows = PersonRows(excerpt, ids, times.values[0])
    _unit(notes, times, rows.time.diff().filter(rows.follows).dt.total_days() if times.are_dates else None)
    states, used = rows.text(state), {*ids, *clock.columns, state}
    stays = (states == states.shift()).fill_null(False) & rows.follows
    if (stays & rows.is_last).sum() > (stays & ~rows.is_last).sum() and not excerpt.matching(_INTERVIEW):
        draft.check("until", "Some last rows repeat the state, so a person's last row was taken to end their history")
        draft.set("episodes", "until", f"max({latest}) OVER (PARTITION BY {', '.join(map(in_sql, ids))})")
    else:
        used.add(_until(notes, times, "a person's last state", [column]))
    _finish(notes, used, ids)


def describe_roster(notes: Notes, ids: Sequence[str] | None, every: Sequence[Candidate]) -> bool:
    """False, with nothing noted, unless two series hold the start and the end of a person's nth episode."""
    draft, excerpt = notes.draft, notes.excerpt
    numbered = [series for series in every if isinstance(series.spec, str) and min(series.waves) <= 1]
    ends = next((series for series in numbered if _ROSTER_ENDS.search(series.title)), None)
    starts = next((series for series in numbered if series is not ends and _ROSTER_STARTS.search(series.title)), None)
    if not (starts and ends and ids) or starts.waves.keys() != ends.waves.keys():
        return False
    columns, n = [*starts.columns, *ends.columns], len(starts.waves)
    times = read_times(excerpt, columns)
    if times is None:
        return False
    ordered = pl.concat([(b >= a).alias("") for a, b in zip(times.values[:n], times.values[n:], strict=True)])
    later = pl.concat([(b > a).alias("") for a, b in zip(times.values[: n - 1], times.values[1:n], strict=True)])
    if not ordered.count() or ordered.sum() < 0.95 * ordered.count() or later.sum() < 0.9 * later.count():
        return False
    notes.layout("episodes", "person, with a roster of episodes", ids)
    draft.checked("an entry ends after it starts, and starts after the one before")
    codes = list(dict.fromkeys(code for codes in times.codes.values() for code in codes))
    times = settle_times(notes, columns, replace(times, codes=dict.fromkeys([str(starts.spec), str(ends.spec)], codes)))
    kinds = [s for s in numbered if s not in (starts, ends) and re.search("stat|typ|kind", s.title, re.IGNORECASE)]
    kind = read_codes(excerpt, kinds[0].columns) if kinds else None
    state = "'married'" if re.search("mar|wed", starts.title, re.IGNORECASE) else "'in'"
    for key, spec in (("start", starts.spec), ("end", ends.spec), ("state", kinds[0].spec if kind else state)):
        draft.set("episodes", key, str(spec).replace("{wave}", "{n}"))
    draft.say(f"Episodes: up to {n}, each from {starts.title} to {ends.title}")
    if kind:
        notes.missing(missing_keys(kinds[0]), kind.missing)
    _unit(notes, times, None)
    until = _until(notes, times, "an episode with no end", columns[:1])
    draft.check("from", "From when is a person observed? Set `from` and `between` to have the time outside episodes")
    draft.set("episodes", "from", "born + 180", "the first wave at which a person is observed", active=False)
    draft.set("episodes", "between", "out", "the state when no episode covers a wave", active=False)
    _finish(notes, {*ids, until, *(name for series in every for name in series.columns)}, ids)
    return True
