"""Drafts for files with a row for each spell: durations, or episodes with a start and an end."""

import re
from collections.abc import Sequence

import duckdb
import polars as pl

from sojourn.pipelines.init.codes import missing_in_number, read_codes, sounds_like_state
from sojourn.pipelines.init.covariates import Notes
from sojourn.pipelines.init.panels import Ranked, describe_id, note_missing
from sojourn.pipelines.init.sample import Excerpt
from sojourn.pipelines.init.series import Candidate
from sojourn.schemas.limits import MAX_PERIODS_PER_SPELL
from sojourn.schemas.sql import identifier, literal
from sojourn.transforms.expressions.dates import TwoSpellingsError, date_sql

_DURATIONS = r"duration dur time t futime survtime exit spell length (day|week|month|year)s? \w*(dur|time)\w* tenure"
_EVENTS = r"event status d delta fail\w* died dead death \w*event\w* cens\w*"
_STARTS = r"start begin began from (\w+_)?(start|beg)\w* \w*start\w*"
_ENDS = r"end ended stop to until finish\w* (\w+_)?(end|stop)\w* \w*end"
_YES = {"1", "yes", "true"}


def _binary(sample: Excerpt, name: str) -> bool:
    values = {value.lower() for value in sample.values(name) or ()}
    return values in ({"0", "1"}, {"no", "yes"}, {"false", "true"}, {"1", "2"}) and not sample.frame[name].has_nulls()


def _is_time(sample: Excerpt, name: str) -> bool:
    column = sample.frame[name]
    return column.dtype.is_numeric() and column.n_unique() > 2 and (column > 0).sum() > len(column) / 2


def duration_of_series(sample: Excerpt, series: Candidate) -> tuple[str, str] | None:
    """A duration and its event, where a series ends when the event happens: it is a covariate, not the state."""
    seen = pl.select(pl.sum_horizontal(pl.lit(sample.frame[name].is_not_null()) for name in series.columns)).to_series()
    others = [name for name in sample.names if name not in series.columns]
    early = seen < len(series.waves)
    if not early.any():
        return None
    for duration in others:
        if sample.frame[duration].dtype == pl.Int64 and sample.frame[duration].eq_missing(seen).all():
            for event in (name for name in others if _binary(sample, name)):
                if sample.text(event).filter(early).str.to_lowercase().is_in(list(_YES)).all():
                    return duration, event
    return None


def _event_sql(sample: Excerpt, name: str, meaning_known: bool) -> tuple[str, str]:
    """The expression, and what it takes the column to mean."""
    no, yes = sorted(sample.values(name) or ())
    # censor1, censor2, ... are usually one flag for each way of leaving.
    censors = not meaning_known and re.fullmatch(r"cens\D*", name, re.IGNORECASE)
    code = no if censors else yes
    column = name if re.fullmatch(r"cens\w*|status|event\w*", name, re.IGNORECASE) else identifier(name)
    sql = name if code == "1" else f"{column} = {code if code.isdigit() else literal(code)}"
    return sql, f"{name} = {code} was taken to mean that the spell ended; the other rows are censored"


def describe_durations(
    notes: Notes, ids: Sequence[str] | None, timed: tuple[str, str] | None, best: Ranked | None, state: str | None
) -> bool:
    """False, with nothing noted, if no column looks like a duration or none like its event."""
    draft, sample = notes.draft, notes.sample
    durations = [name for name in sample.matching(_DURATIONS) if _is_time(sample, name)]
    events = [name for name in sample.matching(_EVENTS) if _binary(sample, name)]
    if not timed and not (durations and events):
        return False
    duration, event = timed or (durations[0], events[0])
    times = sample.frame[duration]
    entry = next((n for n in sample.matching("entry enter t0") if sample.frame[n].dtype.is_numeric()), None)
    entry = entry if entry and (sample.frame[entry] <= times).fill_null(False).all() else None

    draft.say("Layout: durations, a row for each spell")
    draft.set("source", "layout", "durations")
    describe_id(notes, ids)
    sql, meaning = _event_sql(sample, event, timed is not None)
    draft.set("durations", "duration", duration, sample.label(duration))
    draft.set("durations", "event", sql, meaning)
    draft.say(f"Duration: {sample.about(duration)}" + (f", from a late entry at {entry}" if entry else ""))
    draft.say(f"Event: {meaning}")
    for key, name in (("entry", entry), ("state", state)):
        if name:
            draft.set("durations", key, name)
    codes = [float(code) for code in missing_in_number(sample, duration) if len(code) > 2]
    usable = (times > 0) & ~times.cast(pl.Float64).is_in(codes)
    if not usable.fill_null(False).all():
        where = " AND ".join(f"{identifier(duration)} {test}" for test in ["> 0", *(f"<> {c:.0f}" for c in codes)])
        draft.set("source", "where", where, "the other rows have no usable duration")
    grouped = times.dtype == pl.Int64 and (not entry or sample.frame[entry].dtype == pl.Int64)
    if grouped and (times.filter(usable) > MAX_PERIODS_PER_SPELL // 10).any():
        draft.set("durations", "periods", False, "too long for a row in each period")
        grouped = False

    series = best.series.columns if best else []
    covariates = notes.fixed({*(ids or ()), duration, event, entry or "", state or "", *series})
    if timed and best:
        name = notes.name(best.series.title)
        varying = {name: {"columns": best.series.spec, "lag": 1}}
        draft.set("covariates", "varying", varying, "the period before, so that it precedes the event")
        draft.say(f"Varying covariate: {name}, {len(series):,} columns that end with the spell")
        note_missing(notes, best.series, best.codes.missing)
        covariates.insert(0, name)
    formula = "np.log(period)" if grouped and sample.frame.height >= 30 else ""
    notes.finish(formula, covariates, by_state=state is not None, keep_left_censored=False)
    return True


def describe_episodes(notes: Notes, ids: Sequence[str], given: str | None) -> bool:
    """False, with nothing noted, if the file has no start, end and state."""
    draft, sample = notes.draft, notes.sample
    starts = [name for name in sample.matching(_STARTS) if not sample.frame[name].has_nulls()]
    ends = [name for name in sample.matching(_ENDS) if sample.frame[name].count()]
    if not starts or not ends or starts[0] == ends[0]:
        return False
    start, end = starts[0], ends[0]
    used = {*ids, start, end}
    if pl.DataFrame([sample.frame[name] for name in (*ids, start)]).n_unique() < 0.9 * sample.frame.height:
        return False  # the dates of one job, repeated in each month of a long file
    named = [*sample.matching(r"state status \w*type\w*"), *filter(sounds_like_state, sample.names)]
    words = [name for name in sample.names if sample.frame[name].dtype == pl.String]
    options = [(n, read_codes(sample, [n])) for n in ([given] if given else [*named, *words]) if n not in used]
    state, codes = next(((name, codes) for name, codes in options if codes and codes.states), ("", None))
    if codes is None:
        return False
    draft.say("Layout: episodes, a row for each stretch of time in one state")
    draft.set("source", "layout", "episodes")
    describe_id(notes, ids)
    for key, name in (("start", start), ("end", end), ("state", state)):
        draft.set("episodes", key, name, sample.label(name))
    draft.say(f"Episodes: from {start} to {end}, in the state {sample.about(state)}")
    notes.missing([state], codes.missing)
    states = notes.states(codes)
    rows = _dated(
        notes,
        pl.DataFrame(
            {
                "person": sample.frame[list(ids)].to_struct().rank("dense"),
                "a": sample.frame[start],
                "b": sample.frame[end],
            }
        ),
    )
    if rows["a"].dtype == pl.Date:
        draft.set("episodes", "unit", "month", "or day, week, quarter, year")
    if rows["b"].has_nulls():
        latest = rows.select(pl.max_horizontal("a", "b").max()).item()
        until = f"DATE '{latest}'" if rows["a"].dtype == pl.Date else str(latest)
        draft.set("episodes", "until", until, "where an episode with no end is censored: the last time in the file")
    overlap = pl.col("a") <= pl.col("b").fill_null(strategy="max").cum_max().shift().over("person")
    if rows.sort("person", "a").select(overlap.any()).item():
        draft.set("episodes", "priority", states, "episodes overlap: the state named first wins")
        draft.say("Episodes overlap, so `priority` ranks the states. Put them in the right order")
    draft.set("spells", "first_spell", "fresh", "a person's first episode is seen from its start")
    notes.finish("", notes.fixed({*used, state}, ids), by_state=True, keep_left_censored=False)
    return True


def _dated(notes: Notes, rows: pl.DataFrame) -> pl.DataFrame:
    """The start `a` and the end `b` as dates or numbers. A spelling in doubt is guessed, and the user told."""
    with duckdb.connect() as con:
        con.register("episodes", rows)
        try:
            a, b = date_sql(con, "episodes", ["a", "b"], None, notes.sample.file)
        except TwoSpellingsError as error:
            taken, rival = error.spellings
            notes.draft.set("source", "date_format", taken, f'CHECK: the dates fit "{rival}" too')
            notes.draft.say(f"CHECK the dates: they were read as {taken}, but fit {rival} too")
            a, b = date_sql(con, "episodes", ["a", "b"], taken, notes.sample.file)
        dated: pl.DataFrame = con.sql(f"SELECT person, {a} AS a, {b} AS b FROM episodes").pl()
    return dated
