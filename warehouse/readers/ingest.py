"""Read a study's files into `raw.source`, `raw.labels` and `raw.variables`."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING

from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.study.series import find_column
from sojourn.warehouse.readers.files import File, data_files, dictionary_files
from sojourn.warehouse.readers.mentions import Mentions, asked_for, matching, missing_words, state_codes, state_mentions

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

# Called with the columns of the source and of each link's file, before any row is read.
Vet = Callable[[Sequence[str], Mapping[str, Sequence[str]]], None]


def source_files(study: Study) -> list[Path]:
    """Every file that `ingest` reads: data, dictionaries, and joined and linked files."""
    paths = []
    joins = (("[[source.join]]", join) for join in study.source.join)
    links = ((f"[links.{name}]", link) for name, link in study.links.items() if link.path)
    for place, files in [("[source]", study.source), *joins, *links]:
        for file in data_files(files, study.folder, place):
            paths += [file.path, *(other.path for other in dictionary_files(files, file, study.folder, place))]
    return list(dict.fromkeys(paths))


def ingest_key(study: Study) -> str:
    """The parts of the study on which what `ingest` stores, or warns of, depends; `mentions_hold` has the rest."""
    source = study.source.model_dump(exclude={"layout", "missing", "where", "date_format"}, exclude_defaults=True)
    links = {name: [link.model_dump(exclude={"on"}), list(link.on)] for name, link in study.links.items() if link.path}
    states = [astuple(state_mentions(study)), state_codes(study)] if state_codes(study) else []
    return json.dumps([source, links, Mentions.of(study).questions, states, missing_words(study), _counts_weeks(study)])


def mentions_hold(study: Study, ingested: Ingested) -> bool:
    """Whether the columns that the study now mentions would have been read just as they were."""
    mentions = Mentions.of(study)
    return all(
        mentions.among(choice.names).intersection(choice.delicate) == set(choice.mentioned)
        for choice in ingested.choices
    )


def _counts_weeks(study: Study) -> bool:
    return study.episodes.unit == "week" if study.episodes else study.recurrence.reported is None


def ingest(
    con: "DuckDBPyConnection",
    study: Study,
    scratch: Path,
    vet: Vet = lambda names, linked: None,
    only: File | None = None,
) -> Ingested:
    """Store the files in order, so that `rowid` is the row's number from 0. `[source] missing` is not applied."""
    from sojourn.warehouse.connection import transaction

    with transaction(con):  # one commit, or DuckDB would rewrite the last row group after every batch
        return _ingest(con, study, scratch, vet, only)


def _ingest(con: "DuckDBPyConnection", study: Study, scratch: Path, vet: Vet, only: File | None) -> Ingested:
    from sojourn.warehouse.readers.base import Request
    from sojourn.warehouse.readers.catalogue import describe
    from sojourn.warehouse.readers.join import Joined, add_joined
    from sojourn.warehouse.readers.linked import LinkedFile
    from sojourn.warehouse.readers.stack import Stack, StoragePlan, TooManyRowsError
    from sojourn.warehouse.readers.table import rows_that_fit

    source, mentions, report = study.source, Mentions.of(study), Ingested()
    stack = Stack(Request(source, study.folder, scratch, "[source]", mentions, _counts_weeks(study), only))
    ids = [find_column(name, stack.names, f"{stack}: [source] id") for name in source.id]
    joins = [Joined(join, study.folder, scratch) for join in source.join]
    names = [*stack.names, *(name for join in joins for name in join.columns)]
    links = [LinkedFile(name, study, mentions, scratch) for name, link in study.links.items() if link.path]
    vet(names, {link.name: link.stack.names for link in links})
    questions = {name: variable.question for name, variable in stack.variables.items()}
    questions |= {new: join.stack.variables[old].question for join in joins for new, old in join.columns.items()}
    used = mentions.among(names, questions)
    keep = set(names) if source.columns is None else used | asked_for(source.columns, names, "[source] columns")
    words: dict[str, list[str]] = {}
    for entry, codes in missing_words(study).items():
        for name in matching(entry, names):
            words[name] = words.get(name, []) + codes
    kept = [name for name in stack.names if name in keep] or stack.names[:1]
    states = dict.fromkeys(state_mentions(study).among(names, questions), state_codes(study))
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
    delicate = set(names) - {variable.name for variable in variables} | stack.doubtful
    delicate |= {new for join in joins for new, old in join.columns.items() if old in join.stack.doubtful}
    report.note_choice(names, delicate, mentions.among(names))
    for link in links:
        link.store(con, report)
    return report
