"""The study's own tables and checks, and what a changed variable or query makes a run repeat."""

import duckdb
import pytest

from sojourn.pipelines.present.report.analysis import own_tables
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.steps import run as steps
from sojourn.pipelines.steps.state import RunOptions
from sojourn.schemas.errors import RefusalError
from sojourn.schemas.study import Study
from sojourn.transforms.analysis import own_queries
from sojourn.warehouse import Warehouse
from support.project import Project

OWN = """
[tables.total]
sql = "SELECT sum(n) AS n FROM analysis.by_state"
[tables.by_state]
file = "by_state.sql"
description = "Spells <by> state"
[tables.terms]
sql = "SELECT model, term FROM results.coefficients"
[checks.nobody_is_odd]
sql = "SELECT person_id FROM persons WHERE x = 1"
severity = "warn"
[checks.has_terms]
sql = "SELECT 1 FROM analysis.terms HAVING count(*) = 0"
"""


def test_tables_and_checks_follow_what_they_read(tmp_path):
    project = Project.published(tmp_path)
    project.add(OWN)
    (tmp_path / "by_state.sql").write_text("SELECT state, count(*) AS n FROM spells GROUP BY 1; -- all")
    made = project.run().computed
    assert made == ("table by_state", "table total", "check nobody_is_odd", "plan", "table terms", "check has_terms")
    assert project.value("FROM analysis.total") == project.value("SELECT count(*) FROM spells")
    checks = "SELECT name, n_failed FROM meta.checks WHERE table_name = 'analysis' ORDER BY 1"
    assert project.rows(checks) == [("has_terms", 0), ("nobody_is_odd", 30)]
    assert "person_id = 1; " in project.value("SELECT message FROM meta.warnings WHERE step = 'check nobody_is_odd'")
    with Warehouse(project.warehouse) as warehouse:
        shown = "".join(own_tables(Subject(warehouse)))
    assert "Spells &lt;by&gt; state" in shown and "nobody_is_odd" in shown

    (tmp_path / "by_state.sql").write_text("SELECT 1 AS n")
    assert project.run().computed == ("table by_state", "table total", "plan")
    assert project.value("FROM analysis.total") == 1

    project.write("CREATE TABLE mine AS SELECT 5 AS n")
    project.edit("[tables.total]", "[tables.sum]")
    project.edit("analysis.by_state", "mine")
    project.edit('formula = "x"', 'formula = "x + z"')
    project.run()
    assert project.value("SELECT count(*) FROM analysis.terms WHERE term = 'z'") == 1
    assert project.value("SELECT count(*) FROM duckdb_tables() WHERE table_name = 'total'") == 0
    project.write("UPDATE mine SET n = 6")
    project.run()
    assert project.value("FROM analysis.sum") == 6


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[checks.odd]\nsql = 'SELECT person_id FROM persons WHERE x = 1'", r"(?s)odd\] finds 30 rows.*25 more"),
        ("[tables.t]\nsql = 'SELECT estimat FROM results.coefficients'", r'tables\.t\].*"estimate"'),
        ("[tables.mine]\nsql = 'SELECT 1'", r"your own analysis\.mine"),
    ],
)
def test_refusals_come_before_any_fit(tmp_path, monkeypatch, text, words):
    project = Project.published(tmp_path)
    project.write("CREATE SCHEMA analysis; CREATE TABLE analysis.mine AS SELECT 7")
    project.add(text)
    project.edit('formula = "x"', 'formula = "x + z"')
    monkeypatch.delattr(steps, "_fit")
    with pytest.raises(RefusalError, match=words):
        project.run()


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("DELETE FROM spells", "one SELECT"),
        ("SELECT 1; SELECT 2", "one SELECT"),
        ("SELEC 1", "syntax error"),
        ("FROM analysis.b", "reads itself: . reads . reads"),
    ],
)
def test_queries_that_cannot_run(sql, words):
    tables = {"a": {"sql": sql}, "b": {"sql": "FROM analysis.A"}}
    with pytest.raises(RefusalError, match=words):
        own_queries(Study.parse({"panel": {"state": "s{wave}"}, "tables": tables}))


VARIABLES = """name = "jobs"
[source]
path = "panel.csv"
id = "id"
[series]
s = "s{wave}"
[links.economy]
path = "rates.csv"
on = { year = "wave" }
[derive]
stayed = "s = lag(s) OVER person"
soon = "lead(economy.rate) OVER person"
[panel]
state = "s"
[covariates]
varying = ["stayed", "soon"]
"""


def test_a_changed_variable_reuses_the_source_unless_it_needs_a_doubtful_column(tmp_path):
    project = Project(tmp_path)
    project.study.write_text(VARIABLES + "[models.m]\nkind = 'life_table'\nwhere = 'soon > 0'")
    project.panel.write_text(project.panel.read_text().replace("\n1,1,", "\n1,N/A,"))
    (tmp_path / "rates.csv").write_text("year,rate\n" + "".join(f"{year},{year / 4}\n" for year in range(1, 6)))
    project.run()
    assert "soon looks ahead" in project.value("SELECT message FROM results.models")
    project.edit("s = lag(s) OVER person", "z * wave")
    assert project.run().reused == ("ingest",)
    project.edit("z * wave", "x * wave")
    assert project.run().reused == ()
    assert "N/A" in project.value("SELECT message FROM meta.warnings WHERE run_id = 3 AND step = 'ingest'")

    script = steps.check(Study.load(project.study), RunOptions()).outputs["derive"]["sql"]
    with duckdb.connect(project.warehouse, read_only=True) as con:
        con.execute("\n".join(script))
        assert con.sql("SELECT DISTINCT varying_1 FROM sojourn_staged").fetchall() == [([0.5, 0.75, 1, 1.25, None],)]


def test_a_misspelt_name_is_refused_before_a_bad_row_is_read(tmp_path):
    project = Project(tmp_path)
    project.panel.write_text(project.panel.read_text() * 40 + "1,2\n")
    project.add('[derive]\nlater = "zz + wave"')
    with pytest.raises(RefusalError, match=r"\[derive\] later.*'zz'.*'z'"):
        project.run()
