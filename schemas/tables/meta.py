"""The tables in `meta`: what each run read, did and found. All but `format` keep the rows of every run."""

from dataclasses import replace

from sojourn.schemas.tables.declaration import Column, Declaration

RUN_ID = Column("run_id", "INTEGER", "The run, numbered from 1; see meta.runs", nullable=False, minimum=1)

# The statuses of a run that changed the warehouse.
PUBLISHED = ("ok", "partial")

RUNS = Declaration(
    "runs",
    "A row for each run, failed ones too",
    (
        RUN_ID,
        Column("started_at", "TIMESTAMP", "When the run began, in UTC", nullable=False),
        Column("seconds", "DOUBLE", "Time from the start to publishing or failing"),
        Column(
            "status",
            "VARCHAR",
            "ok; partial (published, but a model failed); refused (bad study or data); failed; interrupted; "
            "unchanged (a large warehouse was up to date, and was not written again)",
            nullable=False,
            values=(*PUBLISHED, "refused", "failed", "interrupted", "unchanged"),
        ),
        Column("message", "VARCHAR", "Why the run did not end as ok"),
        Column("study", "VARCHAR", "The study's name", nullable=False),
        Column("study_file", "VARCHAR", "The path of the study file"),
        Column("study_text", "VARCHAR", "The study file as it was at this run", nullable=False),
        Column("versions", "VARCHAR", "Versions of Sojourn, Python and the libraries that compute, as JSON"),
        Column("flow_run", "VARCHAR", "The id of the Prefect flow run; NULL for a direct run"),
    ),
    ("run_id",),
)

SOURCES = Declaration(
    "sources",
    "The files that each run read",
    (
        RUN_ID,
        Column("path", "VARCHAR", "The file, relative to the study file if it lies below it", nullable=False),
        Column("format", "VARCHAR", "The format it was read as; NULL for a dictionary"),
        Column("n_rows", "BIGINT", "Rows read; NULL for a dictionary"),
        Column("n_bytes", "BIGINT", "The file's size", nullable=False),
        Column("sha256", "VARCHAR", "The SHA-256 hash of its content", nullable=False),
    ),
    ("run_id", "path"),
)

CHECKS = Declaration(
    "checks",
    "The validations of each run's derived tables, and the study's own checks",
    (
        RUN_ID,
        Column("table_name", "VARCHAR", "The table checked; 'analysis' for the study's own checks", nullable=False),
        Column("name", "VARCHAR", "The rule's name", nullable=False),
        Column("description", "VARCHAR", "What the rule demands"),
        Column("passed", "BOOLEAN", "Whether every row kept the rule", nullable=False),
        Column("n_failed", "BIGINT", "Rows that broke the rule"),
    ),
    ("run_id", "table_name", "name"),
)

ACCOUNTING = Declaration(
    "accounting",
    "Where every row, person and spell went in each run, and why",
    (
        RUN_ID,
        Column("step", "VARCHAR", "The step that counted", nullable=False),
        Column("unit", "VARCHAR", "What was counted", nullable=False),
        Column("outcome", "VARCHAR", "What became of them", nullable=False),
        Column("n", "BIGINT", "How many", nullable=False, minimum=0),
    ),
    ("run_id", "step", "unit", "outcome"),
)

WARNINGS = Declaration(
    "warnings",
    "What each run warned of; a model's own warnings are in results.models",
    (
        RUN_ID,
        Column("step", "VARCHAR", "The step that warned, as in meta.steps", nullable=False),
        Column("message", "VARCHAR", "The warning", nullable=False),
    ),
)

STEPS = Declaration(
    "steps",
    "The steps of each run, with the keys that decide whether the next run repeats them",
    (
        RUN_ID,
        Column(
            "step",
            "VARCHAR",
            "ingest, derive, validate, diagnose, plan, or 'fit', 'table' or 'check' and a name",
            nullable=False,
        ),
        Column("key", "VARCHAR", "A hash of the step's inputs, its part of the study and the code", nullable=False),
        Column("reused", "BOOLEAN", "Whether the result was kept from the run before", nullable=False),
        Column("seconds", "DOUBLE", "Time that the step took"),
        Column("output", "VARCHAR", "What the step passed on besides tables, as JSON"),
    ),
    ("run_id", "step"),
)

TABLES = Declaration(
    "tables",
    "The tables that each run published, outside meta and history",
    (
        RUN_ID,
        Column("schema_name", "VARCHAR", "raw, main, results or analysis", nullable=False),
        Column("table_name", "VARCHAR", "The table", nullable=False),
        Column("n_rows", "BIGINT", "Its rows", nullable=False, minimum=0),
        Column("fingerprint", "VARCHAR", "Changes if the table is altered, so that the next run rebuilds it"),
    ),
    ("run_id", "schema_name", "table_name"),
)

FORMAT = Declaration(
    "format",
    "One row that marks this file as a Sojourn warehouse",
    (
        Column("version", "INTEGER", "The version of the warehouse's layout", nullable=False, minimum=1),
        Column("product", "VARCHAR", "Always 'sojourn'", nullable=False, values=("sojourn",)),
    ),
    ("version",),
)

META = {table.name: table for table in (RUNS, SOURCES, CHECKS, ACCOUNTING, WARNINGS, STEPS, TABLES, FORMAT)}


def with_history(table: Declaration) -> Declaration:
    """The `history` twin of a table in `results`."""
    return replace(
        table,
        comment=f"{table.comment} (every run)",
        columns=(RUN_ID, *table.columns),
        key=("run_id", *table.key) if table.key else (),
    )
