"""Tables kept as Parquet files beside the warehouse."""

import shutil

import duckdb
import pytest
from polars.testing import assert_frame_equal

from sojourn import pipelines
from sojourn.pipelines import resources
from sojourn.pipelines.cluster import filing
from sojourn.schemas.errors import SojournError, StudyError
from sojourn.warehouse import Warehouse
from sojourn.warehouse.store import edition, folders, published
from support.project import Project

PARQUET = '[storage]\ntables = "parquet"'
PEOPLE = "SELECT count(DISTINCT person_id) FROM person_spell_period"


def filed(folder):
    """Without models, which most tests have no need of."""
    project = Project(folder)
    project.study.write_text(project.study.read_text().partition("[models")[0] + PARQUET)
    project.run()
    return project


def editions(project):
    return sorted((project.folder / "jobs.duckdb.parquet").iterdir())


def test_the_tables_are_those_of_one_file_and_are_kept_while_they_hold(tmp_path, monkeypatch):
    project = Project.published(tmp_path / "it's [1] x=2")
    monkeypatch.setattr(resources, "_BATCH_ROWS", 160)
    plain = shutil.copy(project.warehouse, tmp_path)
    project.add(PARQUET)
    assert "ingest" in project.run().reused
    [folder] = editions(project)
    assert len(list(folder.glob("spells.*"))) == 2
    with Warehouse(plain) as one, Warehouse(project.warehouse) as other:
        assert one.tables() == other.tables()
        for table in (table.label for table in one.tables() if table.schema in ("raw", "main", "results")):
            assert one.columns(table) == other.columns(table)
            if table != "results.predictors":
                assert_frame_equal(one.polars(table), other.polars(table), rel_tol=1e-8)
        for table in ("meta.checks", "meta.accounting"):
            query = f"SELECT * EXCLUDE (run_id) FROM {table} WHERE run_id = (SELECT max(run_id) FROM {table})"
            assert one.rows(query) == other.rows(query)

    project.edit('formula = "x"', 'formula = "x + z"')
    assert (project.run().computed, editions(project)) == (("plan", "fit large"), [folder])
    project.edit(PARQUET, "")
    project.run()
    assert (project.value(PEOPLE), project.leftovers()) == (60, [])


def test_readers_keep_their_edition_until_they_close(tmp_path):
    project = filed(tmp_path)
    with project.client("SELECT 1", read_only=True) as ask:
        project.write_panel(70)
        project.run()
        with duckdb.connect(project.warehouse, read_only=True) as here:
            project.write_panel(80)
            project.run()
            assert (ask(PEOPLE), here.sql(PEOPLE).fetchall(), project.value(PEOPLE)) == ("[(60,)]", [(70,)], 80)
            assert len(editions(project)) == 3
    project.run()
    assert len(editions(project)) == 1


def test_without_hard_links_an_edition_is_kept_for_a_day(tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    monkeypatch.setattr(folders.Path, "hardlink_to", refuse)
    project = filed(tmp_path)
    project.run(force=True)
    assert len(editions(project)) == 2
    monkeypatch.setattr(folders, "_GRACE_SECONDS", 0)
    project.run()
    assert (len(editions(project)), project.value(PEOPLE)) == (1, 60)


def test_a_run_that_dies_leaves_the_edition_and_the_next_clears_up(tmp_path, monkeypatch):
    def die(*arguments):
        raise KeyboardInterrupt

    project = filed(tmp_path)
    before = editions(project)
    project.write_panel(70)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(published.Published, "replace_with", die)
        patched.setattr(edition.folders, "sweep", lambda *arguments: None)
        project.run()
    assert (len(editions(project)), project.value(PEOPLE)) == (2, 60)
    project.write_panel(60)
    assert (project.run().computed, editions(project)) == ((), before)


def test_a_moved_folder_is_read_and_a_lost_file_is_named_and_rebuilt(tmp_path):
    project = filed(tmp_path / "old")
    shutil.copytree(project.folder, tmp_path / "new")
    shutil.copy(project.warehouse, tmp_path / "alone.duckdb")
    shutil.rmtree(project.folder)
    with pytest.raises(StudyError, match="Move or copy that folder along"):
        Warehouse(tmp_path / "alone.duckdb")
    project.folder = tmp_path / "new"
    project.study, project.warehouse = project.folder / "study.toml", project.folder / "jobs.duckdb"
    assert project.value(PEOPLE) == 60
    assert project.run().computed == ()
    with duckdb.connect(project.warehouse, read_only=True) as con:
        assert con.sql(PEOPLE).fetchall() == [(60,)]

    next(editions(project)[0].glob("person_wave.*")).unlink()
    with pytest.raises(StudyError, match="missing"):
        Warehouse(project.warehouse)
    assert "derive" in project.run().computed
    assert (len(editions(project)), project.value("SELECT count(*) FROM person_wave")) == (1, 300)


def test_the_files_are_as_closed_as_the_warehouse_and_stay_if_it_is_renamed(tmp_path):
    project = filed(tmp_path)
    project.warehouse.chmod(0o640)
    project.run()
    [folder] = editions(project)
    assert {path.stat().st_mode & 0o777 for path in (folder.parent, folder, *folder.iterdir())} == {0o640, 0o750}

    kept = project.warehouse.rename(tmp_path / "kept.duckdb")
    project.write_panel(70)
    project.run()
    with Warehouse(kept) as old:
        assert (old.rows(PEOPLE), project.value(PEOPLE)) == ([(60,)], 70)


def test_a_fault_in_a_shard_or_between_two_publishes_nothing(tmp_path, monkeypatch):
    def derive_badly(batch, plan):
        piece = derive(batch, plan)
        if batch["person_no"][0] > 1:
            persons = piece.frames["persons"]
            # An id that the shard before has too: each shard is in order by itself.
            piece.frames["persons"] = persons.with_columns(persons["person_id"].scatter(0, "1"))
            piece.frames["spells"] = piece.frames["spells"].reverse()
        return piece

    derive, project = filing.derive_batch, Project(tmp_path)
    monkeypatch.setattr(resources, "_BATCH_ROWS", 160)
    monkeypatch.setattr(filing, "derive_batch", derive_badly)
    monkeypatch.setattr("sojourn.pipelines.steps.filed._SHARDS_A_QUERY", 1)
    project.add(PARQUET)
    with pytest.raises(SojournError, match=r"(?s)persons, key_unique.*spells, key_unique"):
        pipelines.run(project.study, direct=True)
    assert not list(tmp_path.glob("jobs.duckdb*"))
