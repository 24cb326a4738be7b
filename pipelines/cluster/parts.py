"""A source read and staged in parts, each by a worker.

The parts stand only if they are shown to give what the whole would. Otherwise one process reads the whole, and so words
every refusal and warning that a part alone could get wrong.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
import pyarrow as pa
import pyarrow.parquet as parquet

from sojourn.pipelines.cluster.connection import Cluster
from sojourn.pipelines.cluster.files import Shard, drafted, stage_shards
from sojourn.pipelines.resources import Resources
from sojourn.schemas.errors import RefusalError
from sojourn.schemas.ingested import ColumnChoice, Ingested
from sojourn.schemas.sql import literal
from sojourn.schemas.study import Study
from sojourn.schemas.study.variables import OWN_WINDOWS
from sojourn.schemas.tables.declaration import Column, Declaration
from sojourn.transforms.staging.evidence import judged_alike
from sojourn.transforms.staging.prepare import Prepared, stage_source
from sojourn.transforms.variables.uses import check_expressions
from sojourn.warehouse.connection import Connection, open_private
from sojourn.warehouse.readers.files import File, data_files
from sojourn.warehouse.readers.ingest import ingest

# A part of a Parquet file holds at least this many batches' worth of cells.
_BATCHES_A_PART = 16
_WITHOUT_SQL = {"name", "schedule", "labels", "models", "tables", "checks"}


class UnsplitError(Exception):
    """Why the source must be read whole."""


@dataclass(frozen=True)
class Reading:
    """Of a part, or of all of them."""

    ingested: Ingested
    prepared: Prepared
    shards: list[Shard]
    # The rows of `raw.source`, in order.
    sources: list[Path]
    # Each table of `raw`, with its rows unless it is the source.
    tables: dict[str, tuple[Declaration, pl.DataFrame | None]]


def read_in_parts(cluster: Cluster, study: Study, resources: Resources) -> Reading:
    files, parts = _files(study, resources.batch_rows), list[Reading]()
    own = replace(resources, progress=Resources.progress)
    jobs = ((study, file, _stamp(file), cluster.folder / f"part {at}", own) for at, file in enumerate(files))
    for file, part in zip(files, cluster.each(read_part, jobs), strict=True):
        if isinstance(part, str):
            raise UnsplitError(f"{file} {part}")
        parts.append(part)
        for what, found in _decided(part).items():
            if found != _decided(parts[0])[what]:
                raise UnsplitError(f"its parts differ in their {what} ({files[0]} and {file})")
        resources.progress("Reading the source", len(parts), len(files))
    ingested = _ingested([part.ingested for part in parts])
    sources = [source for part in parts for source in part.sources]
    prepared, shards = _in_order(parts)
    return Reading(ingested, prepared, shards, sources, parts[0].tables)


def read_part(study: Study, file: File, stamp: object, folder: Path, resources: Resources) -> Reading | str:
    """Or what is wrong with it."""
    if _stamp(file) != stamp:
        return "is not the same file on every worker"
    folder.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=folder) as own, open_private(Path(own), resources.duckdb_memory, 1) as con:
        try:
            ingested = ingest(con, study, Path(own), partial(check_expressions, study), file)
            prepared = stage_source(con, study, "raw.source", resources.batch_rows, is_part=True)
        except RefusalError:
            return "does not make a panel by itself"
        tables = dict(_raw_tables(con))
        numbers = {column.name for column in tables["source"][0].columns if column.type != "VARCHAR"}
        # How text is read as numbers is settled for a file as a whole.
        if file.row_groups and (ingested.warnings or any(numbers & set(one.delicate) for one in ingested.choices)):
            return "has doubtful values"
        if prepared.warnings and any(n for (step, _, _), n in prepared.tally.items() if step == "variables"):
            return "has a warning that counts its rows"
        with drafted(folder / "source.parquet") as draft:
            con.execute(f"COPY raw.source TO {literal(draft)} (FORMAT parquet, COMPRESSION zstd)")
        return Reading(
            ingested, prepared, list(stage_shards(con, prepared, folder)), [folder / "source.parquet"], tables
        )


def _files(study: Study, batch_rows: int) -> list[File]:
    if study.layout not in ("wide", "long") or study.recurrence.reported is not None:
        raise UnsplitError("only a wide or a long panel, with no reported question, is split")
    if not study.source.id or study.file is None:
        raise UnsplitError("only a study file with [source] id is split")
    if study.groups or study.links or study.source.join or _reads_others(study):
        raise UnsplitError("a group, link, join, window or subquery may read one person's rows for another")
    files = data_files(study.source, study.folder, "[source]")
    if study.layout == "wide":
        files = [part for file in files for part in _by_row_groups(file, batch_rows * _BATCHES_A_PART)]
    if len(files) == 1:
        raise UnsplitError("it is one file, and not a large wide one in Parquet")
    return files


def _reads_others(study: Study) -> bool:
    """By the text, so that it errs towards yes."""
    own = [rf"\(?\s*({'|'.join(OWN_WINDOWS)})\b"]
    if len(study.source.id) == 1:
        own.append(rf"\(\s*PARTITION\s+BY\s+{re.escape(study.source.id[0])}\s*(\)|,|ORDER\b)")
    others = rf"\bOVER\b(?!\s*({'|'.join(own)}))|\b(SELECT|FROM\s+\W*raw|rowid|__row)\b|\(\s*FROM\b"
    text = re.sub(r"\\[nrtf]", " ", study.model_dump_json(exclude=_WITHOUT_SQL))
    return re.search(others, text, re.IGNORECASE) is not None


def _by_row_groups(file: File, cells: int) -> list[File]:
    if file.member is None:
        with suppress(pa.ArrowException, OSError), pa.OSFile(str(file.path)) as stream:
            about = parquet.read_metadata(stream)
            if (n := min(about.num_rows * about.num_columns // cells, about.num_row_groups)) > 1:
                bounds = [at * about.num_row_groups // n for at in range(n + 1)]
                return [replace(file, row_groups=range(*ends)) for ends in pairwise(bounds)]
    return [file]


def _stamp(file: File) -> object:
    try:
        facts = file.path.stat()
    except OSError:
        return None
    return facts.st_size, int(facts.st_mtime)


def _raw_tables(con: Connection) -> Iterator[tuple[str, tuple[Declaration, pl.DataFrame | None]]]:
    for name, comment in con.execute(
        "SELECT table_name, comment FROM duckdb_tables() WHERE schema_name = 'raw'"
    ).fetchall():
        columns = con.execute(
            """SELECT column_name, data_type, coalesce(comment, '') FROM duckdb_columns()
            WHERE schema_name = 'raw' AND table_name = ? ORDER BY column_index""",
            [name],
        ).fetchall()
        table = Declaration(name, comment, tuple(Column(*column) for column in columns))
        yield name, (table, None if name == "source" else con.sql(f"FROM raw.{name}").pl())


def _decided(part: Reading) -> dict[str, object]:
    """All that was made of the part's values. Where every part makes the same of them, so would the whole."""
    plan = part.prepared.plan
    labels = (rows.drop("origin", strict=False).rows() for _, rows in part.tables.values() if rows is not None)
    return {
        "columns or types": [(column.name, column.type) for column in part.tables["source"][0].columns],
        "labels": list(labels),
        "waves or states": plan.outline.model_copy(update={"n_persons": 0}),
        "codes or formats": (part.prepared.sql, replace(plan, outline=None)),  # type: ignore[arg-type]
        "warnings": part.prepared.warnings,
    }


def _ingested(parts: Iterable[Ingested]) -> Ingested:
    whole, choices = Ingested(), list[ColumnChoice]()
    for part in parts:
        [file] = part.files
        if whole.files and whole.files[-1].path == file.path:
            whole.files[-1].n_rows += file.n_rows
        else:
            whole.files.append(file)
        whole.counts += part.counts
        whole.warnings += part.warnings
        choices += part.choices
    if choices:
        names = list(dict.fromkeys(name for one in choices for name in one.names))
        delicate = {name for one in choices for name in one.delicate}
        whole.note_choice(names, delicate, {name for one in choices for name in one.mentioned})
    return whole


def _in_order(parts: list[Reading]) -> tuple[Prepared, list[Shard]]:
    """Number the persons through the parts, in the order of their ids."""
    evidence = [part.prepared.evidence for part in parts if part.prepared.evidence]
    order = sorted(range(len(parts)), key=lambda at: evidence[at].ids)
    for before, after in pairwise(order):
        if evidence[before].ids[1] >= evidence[after].ids[0]:
            raise UnsplitError(f"the ids of two parts overlap or interleave, as at {evidence[after].ids[0][1]}")
    if not judged_alike(evidence):
        raise UnsplitError("its parts differ in their waves, spellings or codes for no answer")
    tally, shards, n_persons = Counter[tuple[str, str, str]](), list[Shard](), 0
    for part in (parts[at] for at in order):
        tally.update(part.prepared.tally)
        shards += [replace(shard, persons_before=n_persons) for shard in part.shards]
        n_persons += part.prepared.outline.n_persons
    first = parts[0].prepared
    plan = replace(first.plan, outline=first.outline.model_copy(update={"n_persons": n_persons}))
    return replace(first, plan=plan, cuts=[], tally=tally, evidence=None), shards
