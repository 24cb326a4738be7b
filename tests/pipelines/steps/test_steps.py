"""Only what changed is done again, and what is kept equals what a clean build gives."""

import pytest

from sojourn.pipelines.steps import keys, run
from sojourn.warehouse.history import list_runs
from support.project import ANALYST, Project

FITS = ("fit small", "fit large", "fit table")
FROM_DERIVE = ("derive", "validate", "diagnose", "plan", *FITS)
EVERYTHING = ("ingest", *FROM_DERIVE)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return Project.published(tmp_path_factory.mktemp("first"))


@pytest.fixture
def project(tmp_path):
    """A copy in another folder, which alone changes no key."""
    return Project.published(tmp_path)


def assert_as_clean_build(project):
    assert project.contents() == project.contents(project.run(warehouse=project.folder / "clean.duckdb"))


def test_with_nothing_changed_nothing_is_computed_and_the_run_is_recorded(first, project):
    project.write_panel()
    project.add("# a comment\n[schedule]\ncron = '0 6 * * *'")
    project.write(ANALYST)
    assert project.run().computed == ()
    assert project.rows("SELECT run_id, count(*) FROM history.models GROUP BY 1 ORDER BY 1") == [(1, 3), (2, 3)]
    for table in ("accounting", "checks", "sources", "tables", "warnings"):
        query = f"SELECT * EXCLUDE run_id FROM meta.{table} WHERE run_id = "
        assert project.rows(query + "2") == project.rows(query + "1")
    assert first.contents().items() <= project.contents().items()


@pytest.mark.parametrize(
    ("old", "new", "computed"),
    [
        ('formula = "x"', 'formula = "x + z"', ("plan", "fit large")),
        ('formula = "1"', 'formula = "1 + 1"', ("plan", "fit small", "fit large")),
        ('[models.table]\nkind = "life_table"', "", ("plan",)),
        ("[models.small]", '[models.new]\nkind = "life_table"\n[models.small]', ("plan", "fit new")),
        ('first_spell = "fresh"', 'first_spell = "fresh"\nlast_period = "keep"', FROM_DERIVE),
    ],
)
def test_an_edit_repeats_only_the_steps_that_it_touches(project, old, new, computed):
    project.edit(old, new)
    assert project.run().computed == computed
    assert_as_clean_build(project)


def test_a_new_wave_gives_what_a_clean_build_gives(project):
    project.write_panel(waves=6)
    assert project.run().computed == EVERYTHING
    assert project.value("SELECT max(wave) FROM person_wave") == 6
    assert_as_clean_build(project)


def test_force_and_new_code_repeat_everything(project, monkeypatch):
    assert project.run(force=True).computed == EVERYTHING
    changed = {**keys.versions(), "code": "other"}
    monkeypatch.setattr(keys, "versions", lambda: changed)
    assert project.run().computed == EVERYTHING


@pytest.mark.parametrize(
    ("sql", "computed"),
    [
        ("UPDATE raw.source SET x = 1 - x WHERE rowid = 3", EVERYTHING),
        ("UPDATE _stored.person_spell_period SET event = 1 - event WHERE rowid = 3", FROM_DERIVE),
        ("ALTER TABLE _stored.persons RENAME x TO y; DROP VIEW spells", FROM_DERIVE),
        ("CREATE OR REPLACE VIEW spells AS FROM _stored.spells_unsorted WHERE event = 1", FROM_DERIVE),
        ("DROP SCHEMA _stored CASCADE", FROM_DERIVE),
        ("DELETE FROM results.coefficients WHERE term = 'x'", ("diagnose", "plan", *FITS)),
    ],
)
def test_a_table_that_someone_altered_is_rebuilt(first, project, sql, computed):
    project.run()
    project.write(sql)
    told = []
    assert project.run(notify=told.append).computed == computed
    assert "Rebuilding" in told[0]
    assert project.contents() == first.contents()


def test_a_large_warehouse_that_is_up_to_date_is_not_written_again(project, monkeypatch):
    monkeypatch.setattr(run, "LARGE_WAREHOUSE", 0)
    before = project.warehouse.stat()
    assert project.run().run_id == 2
    assert (project.warehouse.stat().st_ino, project.warehouse.stat().st_mtime_ns) == (
        before.st_ino,
        before.st_mtime_ns,
    )
    assert [run.status for run in list_runs(project.warehouse)] == ["ok", "unchanged"]
    project.edit('formula = "x"', 'formula = "z"')
    assert project.run().computed == ("plan", "fit large")
    assert project.rows("SELECT status FROM meta.runs") == [("ok",), ("unchanged",), ("ok",)]


def test_the_file_does_not_grow_with_each_rebuild(project):
    project.write_panel(people=3_000, waves=12)
    sizes = [project.run(force=True).warehouse.stat().st_size for _ in range(4)]
    assert max(sizes[2:]) <= max(sizes[:2]) + 2**19
