"""Which layout a file has, and its id."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

from sojourn.pipelines.init.covariates import Notes
from sojourn.pipelines.init.draft import Draft
from sojourn.pipelines.init.panels import describe_long, describe_wide, rank_series
from sojourn.pipelines.init.sample import ID_NAME, KNOWN_IDS, Excerpt
from sojourn.pipelines.init.series import Candidate, find_series, in_order
from sojourn.pipelines.init.spells import describe_durations, describe_episodes, duration_of_series
from sojourn.schemas.errors import DataError, StudyError, listing
from sojourn.schemas.study.series import find_column, is_pattern, resolve

# Below this kappa between neighbouring columns, a numbered set is more likely a set of separate items.
_PERSISTENT = 0.1


@dataclass(frozen=True)
class Hints:
    """What the user knows: the id's columns, and the state as a column, a pattern or `first..last`."""

    names: tuple[str, ...] = ()
    state: str | None = None


def describe_layout(draft: Draft, sample: Excerpt, hints: Hints) -> None:
    notes = Notes(draft, sample)
    keys = [[find_column(name, sample.names, "--id") for name in hints.names]] if hints.names else list(_keys(sample))
    unique = next((key for key in keys if sample.is_key(key)), None)
    chosen = _chosen(sample, hints.state)
    column = find_column(hints.state, sample.names, "--state") if hints.state and not chosen else None

    series = find_series(sample)
    ranked = rank_series(sample, [chosen] if chosen else [] if column else series, insist=chosen is not None)
    best = ranked[0] if ranked else None
    if not chosen:
        # Where a series and a unique key say "wide", only a likelier key that repeats says otherwise.
        rivals = [key for key in keys[: keys.index(unique)] if key[0] not in unique] if best and unique else keys
        for key in (key for key in rivals if not sample.is_key(key)):
            if describe_episodes(notes, key, column) or describe_long(notes, key, column):
                return
        timed = duration_of_series(sample, best.series) if best else None
        if (timed or not best or best.kappa < _PERSISTENT) and describe_durations(notes, unique, timed, best, column):
            return
        if not best and unique and describe_episodes(notes, unique, column):
            return
    if not best:
        raise DataError(
            f"{sample.file}: no series of states, no waves, no episodes and no durations were found among "
            f"{listing(sample.names)}. Name the state with --state: a pattern (emp{{wave}}), a run of columns "
            "(jan..dec) or, with --id, the column of a long file. For an NLS extract, put its .sdf file beside it."
        )
    if hints.names and not unique:
        raise StudyError(f"--id: {listing(hints.names)} is blank or repeated in {sample.file}.")
    describe_wide(notes, unique, ranked, series)


def _keys(sample: Excerpt) -> Iterator[list[str]]:
    """What may identify a person, the likeliest first."""
    by_case = {name.casefold(): name for name in sample.names}
    named = [name for name in sample.names if ID_NAME.fullmatch(name) or "identif" in sample.label(name).lower()]
    named = [name for name in named if not sample.frame[name].has_nulls()][:6]
    for key in KNOWN_IDS:
        if all(name in by_case and not sample.frame[by_case[name]].has_nulls() for name in key):
            yield [by_case[name] for name in key]
    yield from ([name] for name in sorted(named, key=lambda n: (n.lower() != "id", -sample.frame[n].n_unique())))
    yield from map(list, combinations(named, 2))
    first = sample.frame[:, 0]
    if first.name not in named and (first.dtype.is_integer() or not first.dtype.is_numeric()):
        # A first column of small codes or of counts is no id, even where it happens not to repeat.
        many = first.n_unique() > max(sample.frame.height // 100, 40)
        if not first.has_nulls() and (many or first.name == "column1"):
            yield [first.name]


def _chosen(sample: Excerpt, state: str | None) -> Candidate | None:
    if state and is_pattern(state):
        return Candidate(state.replace("{wave}", ""), resolve(state, sample.names, "--state"), state)
    if state and ".." in state and state not in sample.names:
        first, _, last = state.partition("..")
        return in_order(sample, "", list(resolve({"from": first, "to": last}, sample.names, "--state").values()))
    return None
