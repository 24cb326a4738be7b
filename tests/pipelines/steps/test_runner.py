import hashlib
import json

import duckdb
import pytest

from sojourn.pipelines.steps import fitting
from sojourn.schemas.errors import DataError, PassingError, RefusalError, SojournError, StudyError
from sojourn.schemas.study import Study
from sojourn.schemas.tables.results import RESULTS
from sojourn.transforms import validation
from sojourn.warehouse import Warehouse
from sojourn.warehouse.history import list_runs
from sojourn.warehouse.readers import ingest
from support.project import ANALYST, NO_EVENTS, Project


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("published"))
    project.run()
    return project


def test_a_run_records_its_study_sources_and_checks(published):
    [(run_id, status, text, versions)] = published.rows("SELECT run_id, status, study_text, versions FROM meta.runs")
    assert (run_id, status, text) == (1, "ok", published.study.read_text())
    assert json.loads(versions)["duckdb"] == duckdb.__version__
    content = published.panel.read_bytes()
    assert published.rows("FROM meta.sources") == [
        (1, "panel.csv", "delimited", 60, len(content), hashlib.sha256(content).hexdigest())
    ]
    assert published.value("SELECT bool_and(passed) FROM meta.checks")
    assert published.rows("SELECT name FROM meta.checks WHERE table_name = 'results.coefficients'") == [("values",)]
    assert published.value("SELECT count(*) FROM meta.accounting WHERE n = 60") > 0
    assert published.rows("SELECT model FROM results.models") == [("small",), ("large",), ("table",)]
    assert published.leftovers() == []


def test_every_table_and_column_has_a_comment(published):
    with Warehouse(published.study) as warehouse:
        for table in warehouse.tables():
            assert table.comment, table.label
            assert [name for name, _, comment in warehouse.columns(table.label) if not comment] == [], table.label


def test_history_holds_the_results_of_every_run(tmp_path):
    project = Project.published(tmp_path)
    first = {table: project.rows(f"FROM results.{table}") for table in RESULTS}
    project.write_panel(people=80)
    project.run()
    for table in RESULTS:
        query = f"SELECT * EXCLUDE run_id FROM history.{table} WHERE run_id = "
        assert project.rows(query + "1") == first[table]
        assert project.rows(query + "2") == project.rows(f"FROM results.{table}")


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("study", "first_spell", "first_spel", ["first_spel", "first_spell"]),
        ("study", 'formula = "x"', 'formula = "xx"', ["large", "xx"]),
        ("study", '["x", "z"]', '["x", "y"]', ["y"]),
        ("study", 'id = "id"', 'id = "id"\nwhere = "x > 5"', ["where"]),
        ("study", 'kind = "life_table"', 'kind = "life_table"\nwhere = "x > 5"', ["table", "where"]),
        ("study", 'state = "s{wave}"', 'state = "s{wave}"\nstates = { a = ["a"] }', ["b"]),
        ("panel", "\n2,", "\n1,", ["1", "id"]),
        ("panel", "\n2,", "\n2,9,", ["panel.csv", "3"]),
    ],
)
def test_bad_input_leaves_the_warehouse_as_it_was(tmp_path, file, old, new, words):
    project = Project.published(tmp_path)
    before = project.warehouse.read_bytes()
    path = getattr(project, file)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(RefusalError) as refusal:
        project.run()
    assert [word for word in words if word not in str(refusal.value)] == []
    assert project.warehouse.read_bytes() == before
    assert not (project.work / "build").exists()


def test_a_bad_model_key_is_refused_before_the_source_is_read(project, monkeypatch):
    monkeypatch.setattr(ingest, "ingest", lambda *_: pytest.fail("the source was read"))
    project.edit("compare", "compar")
    with pytest.raises(StudyError, match="compare"):
        project.run()


def test_failed_runs_are_listed_and_then_taken_into_the_warehouse(project):
    project.panel.write_text("")
    with pytest.raises(DataError):
        project.run()
    assert not project.warehouse.exists()
    project.edit("[panel]", "[panel")
    with pytest.raises(StudyError):
        project.run()
    assert [run.status for run in list_runs(project.warehouse)] == ["refused", "refused"]
    project.edit("[panel", "[panel]")
    project.write_panel()
    assert project.run().run_id == 3
    assert project.rows("SELECT run_id, status, message LIKE '%TOML%' FROM meta.runs") == [
        (1, "refused", False),
        (2, "refused", True),
        (3, "ok", None),
    ]
    assert project.leftovers() == []


def test_a_failed_check_publishes_nothing(project, monkeypatch):
    monkeypatch.setattr(validation, "_across_rows", lambda *_: [("spells", "no_overlap", 2)])
    with pytest.raises(SojournError, match=r"spells, no_overlap \(2 at fault"):
        project.run()
    assert not project.warehouse.exists()


def test_a_failed_model_is_published_beside_the_others_and_tried_again(project):
    project.add(NO_EVENTS)
    assert list(project.run().failed) == ["none"]
    assert project.rows("SELECT status, count(*) FROM results.models GROUP BY 1 ORDER BY 1") == [
        ("failed", 1),
        ("ok", 3),
    ]
    assert project.value("SELECT status FROM meta.runs") == "partial"
    again = project.run()
    assert (again.computed, list(again.failed)) == (("plan", "fit none"), ["none"])


def test_the_analysts_work_survives_a_rebuild(tmp_path):
    project = Project.published(tmp_path)
    project.write(ANALYST)
    project.warehouse.chmod(0o660)
    project.write_panel(people=70)
    project.run(force=True)
    assert project.has_analysts_work()
    assert project.value("SELECT count(*) FROM persons") == 70
    assert project.warehouse.stat().st_mode & 0o777 == 0o660


@pytest.mark.parametrize("kind", ["VIEW", "TABLE"])
def test_an_analysts_own_in_place_of_a_derived_table_is_not_overwritten(tmp_path, kind):
    project = Project.published(tmp_path)
    project.write(f"DROP VIEW spells; CREATE {kind} spells AS SELECT 1 AS mine")
    with pytest.raises(StudyError, match=r"your own main\.spells"):
        project.run()
    assert project.rows("spells") == [(1,)]


def test_an_analysts_table_is_not_overwritten_by_a_table_that_a_run_newly_needs(tmp_path):
    project = Project.published(tmp_path)
    project.write("CREATE TABLE replicate_weights AS SELECT 1 AS mine")
    project.add('[design]\nweight = "1"\nreplicates = ["z", "id"]\nmethod = "bootstrap"')
    with pytest.raises(StudyError, match=r"your own main\.replicate_weights"):
        project.run()
    assert project.rows("replicate_weights") == [(1,)]


@pytest.mark.parametrize("holds", ["text", "nothing", "database", "folder"])
def test_some_other_file_is_never_overwritten(project, holds):
    other = project.folder / "other.duckdb"
    if holds == "database":
        with duckdb.connect(other) as con:
            con.execute("CREATE TABLE mine AS SELECT 1")
    elif holds == "folder":
        other.mkdir()
    else:
        other.write_text("a thesis" if holds == "text" else "")
    before = other.is_file() and other.read_bytes()
    with pytest.raises(StudyError, match="not a Sojourn warehouse"):
        project.run(warehouse=other, force=True)
    assert (other.is_file() and other.read_bytes()) == before


@pytest.mark.parametrize("name", ["raw.duckdb", "new/it's here.db"])
def test_a_warehouse_may_have_any_name_and_be_a_link(project, name):
    link = project.folder / "link.duckdb"
    link.symlink_to(project.folder / name)
    with Warehouse(project.run(warehouse=link)) as warehouse:
        assert warehouse.rows("SELECT count(*) FROM raw.source") == [(60,)]
    assert link.is_symlink()


def test_a_study_need_not_be_a_file(project, monkeypatch):
    from sojourn.pipelines import run

    monkeypatch.chdir(project.folder)
    study = Study.parse({"name": "jobs", "source": {"path": "panel.csv"}, "panel": {"state": "s{wave}"}})
    run(study, direct=True)
    assert project.value("SELECT count(*) FROM persons") == 60


@pytest.mark.parametrize("written", ["whole rows", "half a row"])
def test_a_source_that_changes_while_it_is_read_publishes_nothing(project, monkeypatch, written):
    read = ingest.ingest

    def read_while_written(*arguments):
        with project.panel.open("a") as file:
            file.write("61,1,0.5,a,a,b,b,a\n" if written == "whole rows" else "61,1,0.5,a")
        return read(*arguments)

    monkeypatch.setattr(ingest, "ingest", read_while_written)
    with pytest.raises(PassingError, match=r"panel\.csv changed while it was read"):
        project.run()
    assert not project.warehouse.exists()


def test_running_out_of_memory_names_the_option(project, monkeypatch):
    def exhaust(con, *_):
        con.execute("SET memory_limit = '20MB'; SELECT list(n) FROM range(50_000_000) AS t(n)").fetchall()

    monkeypatch.setattr(fitting, "fit_job", exhaust)
    with pytest.raises(SojournError, match="--memory"):
        project.run()
    assert [run.status for run in list_runs(project.warehouse)] == ["failed"]
