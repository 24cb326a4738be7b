"""The steps for the analyst's own tables and checks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import duckdb

from sojourn.pipelines.steps.keys import digest
from sojourn.pipelines.steps.state import Output, Run, Step
from sojourn.schemas.derived import Check
from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.sql import identifier, literal
from sojourn.schemas.study.analysis import ANALYSIS
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.transforms.analysis import OwnQuery, own_queries
from sojourn.transforms.expressions.binding import VALUE_FAULTS, first_line

_SHOWN = 5


def plan(run: Run) -> None:
    """Refuse a query that cannot run, before the source is read."""
    with run.naming_the_study():
        run.queries = own_queries(run.study)


def before_models(run: Run) -> None:
    """Run the queries that read no result, and try the others on the empty results, so that a slip costs no fit."""
    if not (queries := run.queries):
        return
    run.con.execute(f"SET file_search_path = {literal(run.study.folder)}")
    if run.study.tables:
        run.con.execute(f"CREATE SCHEMA IF NOT EXISTS {ANALYSIS}")
    for query in queries:
        if not query.needs_results:
            run.do(_step(run, query))
    run.con.begin()
    try:
        for query in (query for query in queries if query.needs_results):
            with run.naming_the_study(), _explained(query):
                empty = run.con.sql(query.sql).limit(0)
                if query.section == "tables":
                    run.con.execute(f"CREATE OR REPLACE TABLE {_table(query)} AS {empty.sql_query()}")
    finally:
        run.con.rollback()


def after_models(run: Run) -> None:
    for query in run.queries:
        if query.needs_results:
            run.do(_step(run, query))


def script(queries: Sequence[OwnQuery]) -> Iterator[str]:
    """The queries as statements, for `sojourn check --sql`."""
    if any(query.section == "tables" for query in queries):
        yield f"CREATE SCHEMA IF NOT EXISTS {ANALYSIS};"
    for query in queries:
        head = f"CREATE OR REPLACE TABLE {_table(query)} AS" if query.section == "tables" else "-- A row is a violation"
        # The query may end in a comment.
        yield f"-- {' '.join(query.place.split())}\n{head}\n{query.sql.strip().removesuffix(';')}\n;"


def _step(run: Run, query: OwnQuery) -> Step:
    is_table, inputs = query.section == "tables", [_makers(run, read) for read in query.reads]
    name = f"{'table' if is_table else 'check'} {query.name}"
    makers = [run.done[step] for steps in inputs for step in steps]
    key = digest(run.keys.derive, query.sql, query.given.model_dump(), [maker.key for maker in makers])
    # Of what no step made, such as a file or a table made by hand, nothing says whether it has changed.
    volatile = not all(inputs)
    kept = run.reusable.holds(name, key) and run.previous.intact(ANALYSIS) and all(maker.reused for maker in makers)

    def work(run: Run) -> Output:
        with _explained(query):
            return {**(_build if is_table else _check)(run, query), "volatile": volatile}

    reads = [read for read, steps in zip(query.reads, inputs, strict=True) if steps]
    if query.needs_results:
        reads += [f"models.{model}" for model in run.study.models]
    label = f"{'Building' if is_table else 'Checking'} {query.name}"
    return Step(name, label, work, key, kept and not volatile, reads, [f"{ANALYSIS}.{query.name}"] * is_table)


def _makers(run: Run, read: str) -> list[str]:
    """The steps that decide a table."""
    schema, _, table = read.partition(".")
    if schema == ANALYSIS:
        return [step for step in run.done if step.casefold() == f"table {table}"]
    if schema == "results":
        return ["diagnose", *(f"fit {model}" for model in run.study.models)]
    return {"raw": ["ingest"], "main": ["derive"] * (table in DERIVED_TABLES)}.get(schema, [])


def _table(query: OwnQuery) -> str:
    return f"{ANALYSIS}.{identifier(query.name)}"


def _build(run: Run, query: OwnQuery) -> Output:
    run.build.make_room(ANALYSIS, query.name)
    run.con.execute(f"CREATE TABLE {_table(query)} AS {query.sql}")
    about = query.given.description or f"The study's {query.place}"
    run.con.execute(f"COMMENT ON TABLE {_table(query)} IS {literal(about)}")
    return {}


def _check(run: Run, query: OwnQuery) -> Output:
    found, about = run.con.sql(query.sql), query.given.description
    ((n,),) = found.aggregate("count(*)").fetchall()
    check = Check(table=ANALYSIS, name=query.name, description=about or query.sql.strip(), passed=not n, n_failed=n)
    if not n:
        return {"checks": [check.model_dump()]}
    first = found.limit(_SHOWN).select("CAST(COLUMNS(*) AS VARCHAR)").fetchall()
    rows = (
        ", ".join(f"{name} = {'NULL' if v is None else v}" for name, v in zip(found.columns, row, strict=True))
        for row in first
    )
    said = f"{query.place}{f' ({about})' if about else ''} finds {n:,} row{'s' * (n > 1)}:"
    shown = [row[:200] for row in rows] + [f"and {n - _SHOWN:,} more"] * (n > _SHOWN)
    if run.study.checks[query.name].severity == "error":
        mend = 'Mend the data or the study, or let the run go on with severity = "warn".'
        raise DataError("\n  ".join([said, *shown]) + f"\n{mend}")
    return {"checks": [check.model_dump()], "warnings": [f"{said} {'; '.join(shown)}."]}


@contextmanager
def _explained(query: OwnQuery) -> Iterator[None]:
    try:
        yield
    except VALUE_FAULTS as error:
        raise DataError(f"{query.place}: {first_line(error)}") from None
    except (duckdb.ProgrammingError, duckdb.NotSupportedError) as error:
        raise StudyError(f"{query.place}: {first_line(error)} {_hint(error)}".strip()) from None
    except duckdb.IOException as error:
        if "outside" not in query.reads:
            raise
        raise StudyError(f"{query.place}: {first_line(error)}") from None


def _hint(error: duckdb.Error) -> str:
    """DuckDB's own guess at the name that was meant."""
    lines = (line.strip() for line in str(error).splitlines()[1:])
    return next((line for line in lines if line.startswith(("Did you mean", "Candidate bindings"))), "")
