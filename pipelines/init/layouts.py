"""Which layout a file has. Each is tried in turn, and what none explains is refused with its own reason."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sojourn.pipelines.init.codes import sounds_like_state
from sojourn.pipelines.init.draft import Draft
from sojourn.pipelines.init.durations import describe_durations, describe_spans, duration_names, duration_of_series
from sojourn.pipelines.init.episodes import describe_episodes, describe_roster, start_and_end, start_and_length
from sojourn.pipelines.init.events import named_endings
from sojourn.pipelines.init.excerpt import FEW_VALUES, ID_NAME, Excerpt
from sojourn.pipelines.init.ids import HOUSEHOLD, PersonRows, likely_ids
from sojourn.pipelines.init.long import counting_waves, describe_long, find_waves, only_changes
from sojourn.pipelines.init.notes import Notes, in_sql
from sojourn.pipelines.init.periods import describe_start_stop
from sojourn.pipelines.init.series import Candidate, find_series, in_order, listed
from sojourn.pipelines.init.times import WaveColumn
from sojourn.pipelines.init.wide import PERSISTENT, STRANGERS, Ranked, cross_sections, describe_wide, rank_series
from sojourn.schemas.errors import DataError, StudyError, listing, nearest
from sojourn.schemas.study.series import find_column, is_pattern, resolve


@dataclass(frozen=True)
class Hints:
    """What the user knows: the id's columns, the state as `--state` takes it, and a long file's column of waves."""

    names: tuple[str, ...] = ()
    state: str | None = None
    wave: str | None = None
    member: str | None = None  # the data in a zip, or the data frame in an R file


class NoWavesError(DataError):
    """An id repeats, and no column tells its rows apart."""


def describe_layout(draft: Draft, excerpt: Excerpt, hints: Hints) -> None:
    given = [find_column(name, excerpt.names, "--id") for name in hints.names]
    wave = hints.wave and find_column(hints.wave, excerpt.names, "--wave")
    notes = Notes(draft, excerpt)
    excerpt = notes.excerpt = _with_ids(notes, given or next(likely_ids(excerpt), []))
    keys = [given] if given else list(likely_ids(excerpt))
    unique = next((key for key in keys if excerpt.is_key(key)), None)
    series = find_series(excerpt)
    chosen, column = _chosen(excerpt, hints.state, series, is_long=bool(wave or (keys and not unique)))
    ranked = rank_series(excerpt, [chosen] if chosen else [] if column or wave else series, insist=chosen is not None)
    best = ranked[0] if ranked else None
    # Where a series and a unique key say "wide", only a likelier key that repeats says otherwise.
    rivals = [key for key in keys[: keys.index(unique)] if key[0] not in unique] if best and unique else keys
    repeating = [key for key in rivals if not excerpt.is_key(key)]
    person = next((key for key in repeating if ID_NAME.fullmatch(key[0]) and not _is_household(key)), None)
    person = given or (person if person and not (unique and set(person) < set(unique)) else unique)
    if not chosen:
        if _describe_histories(notes, repeating, column, wave, insist=bool(given), has_series=best is not None):
            return
        if not column and describe_roster(notes, unique, series):
            return
        timed = duration_of_series(excerpt, best.series) if best else None
        if timed or not best or best.kappa < PERSISTENT or (_is_slight(best) and duration_names(excerpt)):
            if describe_durations(notes, person, timed, best, column):
                return
            if (span := start_and_end(excerpt)) and not best:
                as_episodes = unique and (column or not named_endings(excerpt))
                if as_episodes and unique and describe_episodes(notes, unique, *span, column):
                    return
                if describe_spans(notes, person, *span):
                    return
                if person and describe_episodes(notes, person, *span, column, stateless=True):
                    return
    if wave and not best and repeating:
        raise DataError(
            f"--wave: {wave} does not give each row of one {' and '.join(repeating[0])} its own whole number or date. "
            "Name the whole id with --id, or count the waves in a smaller unit."
        )
    if not best:
        raise _unexplained(excerpt, keys, unique, series, column)
    if not unique and keys:
        unique = _repeated_in_wide(notes, keys[0], insist=bool(given))
    if not chosen and _is_slight(best) and duration_names(excerpt):
        draft.check("state", f"If a row is a spell of length {duration_names(excerpt)[0]}, the layout is durations")
    describe_wide(notes, unique, ranked, series)


def _is_slight(best: Ranked) -> bool:
    """A few numbered columns, such as z1 to z3, need not be waves."""
    return max(best.series.waves) < 5 and not sounds_like_state(best.series.title)


def _is_household(key: Sequence[str]) -> bool:
    return len(key) == 1 and bool(HOUSEHOLD.search(key[0]))


def _with_ids(notes: Notes, ids: Sequence[str]) -> Excerpt:
    """Without the rows that have no id. IPUMS gives the id 0 to those whom it cannot follow."""
    excerpt = notes.excerpt
    for name in ids:
        none = excerpt.text(name) == "0" if name.lower().startswith("cpsid") else excerpt.frame[name].is_null()
        if none.any() and not none.all():
            test = "<> '0'" if name.lower().startswith("cpsid") else "IS NOT NULL"
            notes.only(f"{in_sql(name)} {test}", f"they have no {name}", int(none.sum()))
            excerpt = replace(excerpt, frame=excerpt.frame.filter(~none))
    return excerpt


def _describe_histories(
    notes: Notes, keys: Sequence[Sequence[str]], column: str | None, wave: str | None, *, insist: bool, has_series: bool
) -> bool:
    """The layouts in which a person has several rows."""
    excerpt, refusal = notes.excerpt, None
    span = None if wave else start_and_end(excerpt)
    has_durations = excerpt.matching(r"\w*dur\w* length futime survtime") and named_endings(excerpt)
    timed = span or (None if wave or has_durations else start_and_length(excerpt))
    for key in keys:
        if span and not has_durations and describe_start_stop(notes, key, *span, column):
            return True
        found = named = find_waves(excerpt, key, wave)
        if not (named or wave or has_series or duration_names(excerpt) or _is_household(key)):
            found = counting_waves(excerpt, key)
        if timed and describe_episodes(notes, key, *timed, column):
            return True
        if found is None or (not wave and not column and (has_durations or _are_lengths(*found))):
            continue
        changing = found[1].traits() | found[1].growing_younger()
        if not insist and max(changing.values(), default=0) > STRANGERS:
            refusal = refusal or cross_sections(excerpt, " and ".join(key), changing)
        elif not insist and [name.lower() for name in key] in (["serial", "pernum"], ["pernum"]):
            refusal = refusal or DataError(
                f"{excerpt.file}: SERIAL and PERNUM begin again in each sample, so these are cross-sections. To follow "
                "people in the CPS, add CPSIDP to the extract."
            )
        elif refusal is None or len(key) > 1:
            if not named:
                notes.draft.check(
                    "wave", f"No column is named like a wave, so {found[0].sql} was taken (--wave chooses)"
                )
            describe_long(notes, *found, column)
            return True
    if refusal:
        raise refusal
    return False


def _are_lengths(clock: WaveColumn, rows: PersonRows) -> bool:
    """A column `time` beside `status` holds spells' lengths if people do not share its values as they would waves."""
    endings = named_endings(rows.excerpt)
    if not endings or clock.sql not in duration_names(rows.excerpt) or 2 * rows.unbroken.sum() > rows.follows.sum():
        return False
    return not only_changes(rows, rows.text(endings[0].column))


def _chosen(
    excerpt: Excerpt, state: str | None, every: Sequence[Candidate], *, is_long: bool
) -> tuple[Candidate | None, str | None]:
    """What `--state` names: a series, or else a single column."""
    if not state:
        return None, None
    by_case = {name.casefold(): name for name in excerpt.names}
    column = by_case.get(state.strip().casefold())
    if column and is_long:
        return None, column
    for series in every:
        if column in series.columns or series.title.casefold() == " ".join(state.casefold().split()):
            return series, None
    if column:
        return None, column
    if is_pattern(state):
        return Candidate(state.replace("{wave}", ""), resolve(state, excerpt.names, "--state"), state), None
    if ".." not in state and "," not in state:
        known = [*(series.name for series in every), *excerpt.names]
        raise StudyError(f"--state: {excerpt.file} has no series or column {state!r}. {nearest(state, known)}")
    first, _, last = state.partition("..")
    spec = state.split(",") if "," in state else {"from": first, "to": last}
    columns = list(resolve(spec, excerpt.names, "--state").values())
    # Columns that are known to be of certain years keep them.
    waves = {wave: name for series in every for wave, name in series.waves.items() if name in columns}
    dated = "," in state and len(waves) == len(columns) and min(waves) > 1900
    return listed("", waves) if dated else in_order(excerpt, "", columns), None


def _repeated_in_wide(notes: Notes, key: list[str], *, insist: bool) -> list[str] | None:
    excerpt = notes.excerpt
    rows = PersonRows(excerpt, key)
    if not rows.follows.any():
        return None
    twice = f"{' and '.join(key)} repeats in {int(rows.follows.sum()):,} row(s), such as {rows.who(rows.follows)}"
    if insist:
        raise StudyError(f"--id: {twice}, and {excerpt.file} has a column for each wave. Add what tells people apart.")
    if not ID_NAME.fullmatch(key[0]):
        return None
    if _is_household(key) or 5 * rows.follows.sum() > len(rows.follows):
        notes.draft.check("id", f"{twice}, so each row was taken for another person")
        return None
    notes.draft.check("id", f"{twice}. The run refuses that: mend the file, or add what tells them apart to the id")
    return key


def _unexplained(
    excerpt: Excerpt,
    keys: Sequence[list[str]],
    unique: list[str] | None,
    series: Sequence[Candidate],
    state: str | None,
) -> DataError:
    file, columns = excerpt.file, listing(excerpt.names)
    if len(excerpt.names) == 1:
        return DataError(
            f"{file}: it reads as one column. If it is of fixed width, give its set-up file with --dictionary."
        )
    if excerpt.is_nls and not any(variable.question for variable in excerpt.variables.values()) and not series:
        return DataError(f"{file}: an NLS extract's names do not tell its years. Put its .sdf file beside it.")
    if keys and not excerpt.is_key(keys[0]) and ID_NAME.fullmatch(keys[0][0]) and not (unique and len(unique) > 1):
        return NoWavesError(
            f"{file}: {' and '.join(keys[0])} repeats, and no column gives each of its rows another wave, among "
            f"{columns}. Name the wave with --wave, or the whole id with --id."
        )
    if state and unique:
        return DataError(
            f"{file}: no id ({' and '.join(unique)}) occurs twice, and {state} belongs to no series, so the file holds "
            "one wave only. Spells need several: add waves to the extract, or give all of the waves' files."
        )
    if series:
        return DataError(
            f"{file}: the series {listing(found.name for found in series)} have more than {FEW_VALUES} values, or only "
            "number people and families. Choose one with --state, or make a state from it under [derive]."
        )
    if not keys:
        return DataError(f"{file}: no id and no series were found among {columns}. " + _mend(state))
    return DataError(f"{file}: each row is another person, and no series was found among {columns}. " + _mend(None))


def _mend(state: str | None) -> str:
    if state:
        return "Name the id with --id."
    return (
        "Name the state with --state: a pattern (emp{wave}), a run of columns (jan..dec) or a list (a,b,c). If a row "
        "is a spell, name its length and its event in the study, under [durations]."
    )
