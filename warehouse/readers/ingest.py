"""Read a study's files into `raw.source`, `raw.labels` and `raw.variables`."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.study.series import find_column
from sojourn.warehouse.readers.files import data_files, dictionary_files
from sojourn.warehouse.readers.mentions import Mentions, matching, missing_words, state_codes, state_mentions

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection


def source_files(study: Study) -> list[Path]:
    """Every file that `ingest` reads: data, dictionaries and joined files."""
    paths = []
    for place, files in [("[source]", study.source), *(("[[source.join]]", join) for join in study.source.join)]:
        for file in data_files(files, study.folder, place):
            paths += [file.path, *(other.path for other in dictionary_files(files, file, study.folder, place))]
    return list(dict.fromkeys(paths))


def ingest_key(study: Study) -> str:
    """The parts of the study on which what `ingest` stores, or warns of, depends."""
    mentions = Mentions.of(study)
    source = study.source.model_dump(exclude={"layout", "missing", "where", "date_format"}, exclude_defaults=True)
    states = [astuple(state_mentions(study)), state_codes(study)]
    return json.dumps([source, astuple(mentions), states, missing_words(study), _counts_weeks(study)])


def _counts_weeks(study: Study) -> bool:
    return study.episodes.unit == "week" if study.episodes else study.recurrence.reported is None


def ingest(con: "DuckDBPyConnection", study: Study, scratch: Path) -> Ingested:
    """Store the files in order, so that `rowid` is the row's number from 0. `[source] missing` is not applied."""
    from sojourn.warehouse.connection import transaction

    with transaction(con):  # one commit, or DuckDB would rewrite the last row group after every batch
        return _ingest(con, study, scratch)


def _ingest(con: "DuckDBPyConnection", study: Study, scratch: Path) -> Ingested:
    from sojourn.warehouse.readers.base import Request
    from sojourn.warehouse.readers.catalogue import describe
    from sojourn.warehouse.readers.join import Joined, add_joined
    from sojourn.warehouse.readers.stack import Stack, StoragePlan, TooManyRowsError
    from sojourn.warehouse.readers.table import rows_that_fit

    source, mentions, report = study.source, Mentions.of(study), Ingested()
    stack = Stack(Request(source, study.folder, scratch, "[source]", mentions, _counts_weeks(study)))
    ids = [find_column(name, stack.names, f"{stack}: [source] id") for name in source.id]
    joins = [Joined(join, study.folder, scratch) for join in source.join]
    names = [*stack.names, *(name for join in joins for name in join.columns)]
    used = mentions.among(names)
    keep = set(names) if source.columns is None else used | _listed(source.columns, names)
    words: dict[str, list[str]] = {}
    for entry, codes in missing_words(study).items():
        for name in matching(entry, names):
            words[name] = words.get(name, []) + codes
    kept = [name for name in stack.names if name in keep] or stack.names[:1]
    states = dict.fromkeys(state_mentions(study).among(names), state_codes(study))
    plan = StoragePlan(kept, ids, used, state_codes(study), words, states)

    con.execute("CREATE SCHEMA IF NOT EXISTS raw")
    needed = [name for name in stack.names if name in used]
    if source.columns is None and 0 < len(needed) < len(plan.keep):
        plan.most_rows = rows_that_fit(con, len(plan.keep))
    try:
        variables = stack.store(con, "raw.source", plan, report)
    except TooManyRowsError:
        warning = (
            f"{stack}: all {len(plan.keep):,} columns do not fit in memory, so only the {len(needed):,} that the study "
            "mentions were stored. List the others that you want under [source] columns ([] for none)."
        )
        report, plan.keep, plan.most_rows = Ingested(warnings=[warning]), needed, None
        variables = stack.store(con, "raw.source", plan, report)
    if joins:
        variables += add_joined(con, joins, keep, plan, report)
    describe(con, variables, used)
    return report


def _listed(entries: Iterable[str], names: Sequence[str]) -> set[str]:
    listed: set[str] = set()
    for entry in entries:
        found = matching(entry, names)
        if not found:
            raise StudyError(f"[source] columns: no column of the source matches {entry!r}. {nearest(entry, names)}")
        listed.update(found)
    return listed
