"""Staging the layouts that have waves: wide, long and episodes."""

from dataclasses import dataclass, replace

from sojourn.schemas.errors import DataError, StudyError, listing, nearest
from sojourn.schemas.limits import MAX_PERIODS_PER_SPELL
from sojourn.schemas.study.panel import Panel, Present
from sojourn.schemas.study.section import as_number, code_text
from sojourn.schemas.tables.derived import AT_RISK, ATTRITION
from sojourn.transforms.expressions.binding import types_of
from sojourn.transforms.queries import queries
from sojourn.transforms.staging.calendar import add_wave
from sojourn.transforms.staging.carried import by_wave
from sojourn.transforms.staging.coding import code_flags, code_states
from sojourn.transforms.staging.doubts import cut_ids, odd_codes
from sojourn.transforms.staging.durations import MISSING_CODE
from sojourn.transforms.staging.episodes import add_episodes, between_state, check_episodes
from sojourn.transforms.staging.grid import add_variables, derived_calendar
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.stage import Stage
from sojourn.transforms.variables.uses import plan_uses, state_key


@dataclass(frozen=True)
class Waves:
    calendar: list[int]
    states: list[str]


def add_panel(stage: Stage) -> Waves:
    """Add `state`, `present` and `elapsed`, and where a row is not a person, the row's waves."""
    study, source = stage.study, stage.source
    panel = study.panel or Panel()
    if study.episodes is not None:
        calendar, term = add_episodes(stage, study.episodes)
    else:
        calendar = _lay_out(stage, panel)
        place, given = state_key(study)
        term = by_wave(stage, given, calendar, place, may_mix=True)
    present = None if panel.present is None else _add_present(stage, panel.present, calendar)
    if panel.event is not None:
        mend = "Say which it is with [panel] event_codes = { yes = [1], no = [5] }, or list it under [source] missing."
        term, states = code_flags(source, term, mend, panel.event_codes, present), [AT_RISK]
    else:
        term, states = code_states(source, term, panel.states, present)
        if panel.states is None and (odd := odd_codes([n for name in states if (n := as_number(name)) is not None])):
            stage.warnings.append(
                f"{term.place}: {listing(map(code_text, odd))} counts as a state, and looks like a code for no answer. "
                "If it is one, list it under [source] missing; if not, name the states under [panel] states."
            )
    if present is not None:
        each = f"list_transform(list_zip({term.sql}, {present.sql}), lambda __p: CASE WHEN __p[2] THEN __p[1] END)"
        term = replace(term, sql=each if term.columns else f"CASE WHEN {present.sql} THEN {term.sql} END")
    stage.terms["state"] = term
    if (between := between_state(study)) is not None and between not in states:
        states = [*states, between]
    if study.spells.new_spell is not None:
        opens = by_wave(stage, study.spells.new_spell, calendar, "[spells] new_spell")
        stage.terms["new_spell"] = code_flags(
            source, opens, 'Write a condition, such as "job <> lag(job) OVER person".'
        )
    if study.spells.elapsed is not None:
        stage.terms["elapsed"] = _elapsed(stage, study.spells.elapsed, term)
    _check_names(stage, calendar, states)
    return Waves(calendar, states)


def _lay_out(stage: Stage, panel: Panel) -> list[int]:
    """The calendar of a wide or a long file, along which the study's variables are then worked out."""
    study, source = stage.study, stage.source
    files = {link: list(types_of(source.con, table)) for link, table in stage.linked.items()}
    uses, (place, given) = plan_uses(study, source.names, files), state_key(study)
    if panel.wave is not None:
        calendar = add_wave(stage, panel.wave)
    elif uses is not None and place in uses.outputs:
        calendar = derived_calendar(stage, uses)
    else:
        calendar = list(source.resolve(study.series_named(given), place))
    if uses is not None and calendar:
        add_variables(stage, uses, calendar)
    return calendar


def _elapsed(stage: Stage, text: str, state: Term) -> Term:
    place = "[spells] elapsed"
    term = stage.source.number(stage.variables.get(place) or stage.source.expression(text, place)).cast("DOUBLE")
    if term.columns is None:
        return term
    first_seen = f"list_position({state.map('(', ' IS NOT NULL)', 'BOOLEAN').sql}, true)"
    return Term(f"list_extract({term.sql}, {first_seen})", "DOUBLE", place)


def _add_present(stage: Stage, present: Present, calendar: list[int]) -> Term:
    term = stage.source.number(by_wave(stage, present.columns, calendar, "[panel] present"))
    low, high = ("'-inf'" if present.min is None else present.min), ("'inf'" if present.max is None else present.max)
    test = "<> 0" if present.min is None and present.max is None else f"BETWEEN ({low})::DOUBLE AND ({high})::DOUBLE"
    stage.terms["present"] = term.map("(", f" {test})", "BOOLEAN")
    return stage.terms["present"]


def _check_names(stage: Stage, calendar: list[int], states: list[str]) -> None:
    study = stage.study
    known = [*states, *((study.panel and study.panel.states) or ())]
    if study.spells.smooth and study.panel is not None and study.panel.event is not None:
        raise StudyError("[spells] smooth needs [panel] state: an event indicator has no runs of states.")
    for key, named in (("absorbing", study.spells.absorbing), ("smooth", study.spells.smooth)):
        for state in named:
            if states and state not in known:
                raise StudyError(f"[spells] {key}: there is no state {state!r}. {nearest(state, known)}")
    if study.spells.attrition == "exit" and ATTRITION in states:
        raise StudyError(
            f'[spells] attrition = "exit" needs the name {ATTRITION!r}. Rename the state in [panel] states.'
        )
    for wave in study.recurrence.at or ():
        if calendar and wave not in calendar:
            closest = min(calendar, key=lambda other: abs(other - wave))
            raise StudyError(
                f"[recurrence] at: the panel has no wave {wave}. Its waves run from {calendar[0]} to {calendar[-1]}; "
                f"the nearest is {closest}."
            )
    ranks = study.episodes.priority if study.episodes else None
    for state in ranks or ():
        if state not in known and (unranked := [other for other in states if other not in (ranks or ())]):
            raise StudyError(f"[episodes] priority: there is no state {state!r}. {nearest(state, unranked)}")
    if ranks is not None and (unranked := [state for state in states if state not in (*ranks, between_state(study))]):
        raise StudyError(f"[episodes] priority: rank every state, the winner first. It lacks {listing(unranked)}.")
    if len({wave // 100 for wave in calendar}) > 1 and all(
        190000 < w < 210100 and 1 <= w % 100 <= 12 for w in calendar
    ):
        stage.warnings.append(
            f"The waves ({listing(calendar, 3)}) look like a year and a month, so December to January is a step of 89. "
            "Number them 12 * year + month - 1, or list the columns in order."
        )


def panel_order(stage: Stage) -> list[str]:
    """The order of a person's staged rows. It leaves no tie that could change a table."""
    if stage.study.layout == "episodes":
        return ['"start"', '"end"', *(f'"{name}"' for name in stage.terms if name not in ("start", "end"))]
    return ["wave"] if stage.study.layout == "long" else []


def check_panel(stage: Stage, states: list[str]) -> None:
    study = stage.study
    if study.layout == "long":
        stage.refuse("wave IS NULL", "[panel] wave: the wave is missing", "Leave such rows out with [source] where.")
        before = queries("staging")["rows_before"]
        mend = "A person has one row a wave: add a column to [source] id, or choose rows with [source] where."
        repeated = "person_id = id_before AND wave = wave_before"
        stage.refuse(
            repeated, "[panel] wave: a wave is repeated", cut_ids(stage) or mend, "'wave ' || wave", f"({before})"
        )
    if study.episodes is not None:
        check_episodes(stage, study.episodes, states)
    if stage.holds("list_count(state) = 0" if study.layout == "wide" else "state IS NULL"):
        place = stage.terms["state"].place
        raise DataError(f"{place}: nobody is observed at any wave. Check it, [source] missing and [panel] present.")
    if "elapsed" in stage.terms:
        fault = f"[spells] elapsed: the time is negative or past the limit of {MAX_PERIODS_PER_SPELL:,}"
        stage.refuse(
            f"NOT isnan(elapsed) AND elapsed NOT BETWEEN 0 AND {MAX_PERIODS_PER_SPELL}", fault, MISSING_CODE, "elapsed"
        )
