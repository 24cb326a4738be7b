"""The study's own tables and checks, in the report."""

from collections.abc import Iterator

from sojourn.pipelines.present.blocks import Grid, Line
from sojourn.pipelines.present.numbers import amount
from sojourn.pipelines.present.report.markup import Html, blocks
from sojourn.pipelines.present.report.subject import Subject
from sojourn.schemas.study.analysis import ANALYSIS


def own_tables(subject: Subject) -> Iterator[Html]:
    """Their names and sizes. Their rows may be those of single people, so none is shown."""
    this = f"run_id = {subject.run.row['run_id']}"
    tables = subject.rows(
        f"""SELECT table_name, n_rows, comment FROM meta.tables JOIN duckdb_tables() USING (schema_name, table_name)
        WHERE {this} AND schema_name = '{ANALYSIS}' AND database_name = current_database() ORDER BY 1"""
    )
    if tables:
        rows = [[f"{ANALYSIS}.{name}", amount(n), about or ""] for name, n, about in tables]
        yield blocks(
            [Grid(["table", "rows", "description"], rows, (0, 2)), Line("`sojourn pull` exports any.", "note")]
        )
    checks = subject.rows(
        f"SELECT name, n_failed, description FROM meta.checks WHERE {this} AND table_name = '{ANALYSIS}'"
    )
    if checks:
        rows = [[name, amount(n), about] for name, n, about in checks]
        yield blocks([Grid(["check", "rows found", "description"], rows, (0, 2))])
