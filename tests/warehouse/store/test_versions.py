"""Formats and migrations. `make fixture` runs this file, which writes the fixture of the current format."""

import gzip
import tempfile
from pathlib import Path

import duckdb
import pytest

from sojourn.schemas.errors import StudyError
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.warehouse import Warehouse
from sojourn.warehouse.store import versions
from support.commands import invoke
from support.project import ANALYST, Project

FIXTURES = Path(__file__).with_name("fixtures")


def write_fixture():
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder))
        project.run()
        project.write(f"{ANALYST}; UPDATE meta.runs SET study_file = 'study.toml'; UPDATE meta.steps SET key = 'old'")
        project.write("UPDATE meta.steps SET output = '{}' WHERE step = 'ingest'")
        # A fresh copy, whose free blocks hold nothing of this machine's paths.
        fresh = Path(folder, "fresh.duckdb")
        duckdb.connect().execute(
            f"ATTACH '{project.warehouse}' AS old; ATTACH '{fresh}' AS new (STORAGE_VERSION 'v1.4.0');"
            "COPY FROM DATABASE old TO new"
        ).close()
        FIXTURES.mkdir(exist_ok=True)
        (FIXTURES / f"format{versions.CURRENT}.duckdb.gz").write_bytes(gzip.compress(fresh.read_bytes(), mtime=0))


def restored(folder, version):
    project = Project(folder)
    project.warehouse.write_bytes(gzip.decompress((FIXTURES / f"format{version}.duckdb.gz").read_bytes()))
    return project


@pytest.mark.parametrize("version", range(1, versions.CURRENT + 1))
def test_a_warehouse_of_every_format_takes_a_new_run_and_keeps_its_history(tmp_path, version):
    project = restored(tmp_path, version)
    assert project.run().run_id == 2
    old, new = project.rows("SELECT estimate, std_error FROM history.coefficients WHERE term = 'x' ORDER BY run_id")
    assert new == pytest.approx(old, rel=1e-6)
    assert project.has_analysts_work()
    assert project.rows("meta.format") == [(versions.CURRENT, "sojourn")]


def test_a_newer_format_is_refused(tmp_path):
    project = restored(tmp_path, 1)
    project.write("UPDATE meta.format SET version = 99")
    before = project.warehouse.read_bytes()
    for use in (project.run, lambda: Warehouse(project.warehouse)):
        with pytest.raises(StudyError, match="format 99, newer"):
            use()
    assert project.warehouse.read_bytes() == before


@pytest.mark.parametrize("version", range(1, versions.CURRENT + 1))
def test_every_format_is_read_with_no_source_and_a_run_changes_no_derived_table(tmp_path, capsys, version):
    project = restored(tmp_path, version)

    def derived():
        with Warehouse(project.warehouse) as found:
            tables = [table for table in found.tables() if table.label in DERIVED_TABLES]
            assert all(comment for table in tables for *_, comment in found.columns(table.name))
            return [(table, found.polars(table.name).schema, found.rows(table.name)) for table in tables]

    source = (tmp_path / "panel.csv").rename(tmp_path / "away")
    before = derived()
    assert len(before) == 6 and not any(table.is_view for table, *_ in before)
    assert (
        f"spells: {project.value('SELECT count(*) FROM spells')} rows"
        in invoke(capsys, "show", project.warehouse, "spells").out
    )
    invoke(capsys, "pull", project.warehouse, "person_spell_period", "-o", tmp_path / "periods.csv")
    source.rename(tmp_path / "panel.csv")
    project.run()
    assert derived() == before


def test_an_older_format_migrates_with_a_backup(tmp_path, monkeypatch):
    monkeypatch.setitem(
        versions.MIGRATIONS, 1, lambda con: con.execute("UPDATE history.models SET message = 'migrated'")
    )
    project = restored(tmp_path, 1)
    before = project.warehouse.read_bytes()
    project.run()
    assert (tmp_path / "jobs.format1.duckdb").read_bytes() == before
    assert project.value("SELECT version FROM meta.format") == versions.CURRENT
    assert project.rows("SELECT DISTINCT message FROM history.models WHERE run_id = 1") == [("migrated",)]
    assert project.has_analysts_work()


def test_a_refused_run_migrates_nothing_and_no_backup_is_overwritten(tmp_path):
    project = restored(tmp_path, 1)
    before = project.warehouse.read_bytes()
    (tmp_path / "jobs.format1.duckdb").write_text("an earlier backup")
    project.edit('formula = "x"', 'formula = "unknown"')
    with pytest.raises(StudyError):
        project.run()
    assert project.warehouse.read_bytes() == before
    project.edit("unknown", "x")
    project.run()
    backups = {path.name: path.read_bytes() for path in tmp_path.glob("jobs.format*")}
    assert backups == {"jobs.format1.duckdb": b"an earlier backup", "jobs.format1.1.duckdb": before}


def test_a_column_that_a_later_release_declares_is_added_to_the_history(tmp_path):
    project = restored(tmp_path, 1)
    project.write("ALTER TABLE history.models DROP bic; DROP TABLE history.curves")
    project.run()
    assert project.rows("SELECT bic IS NULL FROM history.models WHERE model = 'large'") == [(True,), (False,)]


if __name__ == "__main__":
    write_fixture()
