"""Nothing is lost, whatever other processes and the machine do during a run."""

import errno
import resource
import sys
import time
from pathlib import Path

import duckdb
import pytest

from sojourn.schemas.errors import PassingError, StudyError
from sojourn.warehouse import Warehouse
from sojourn.warehouse.store.workspace import Workspace
from support.commands import sojourn, start, wait_for
from support.project import ANALYST, Project
from support.torture import FAULTS, torture


@pytest.fixture
def project(tmp_path):
    """Published with 60 people and worked in by an analyst. The source now has 70."""
    project = Project.published(tmp_path)
    project.write(ANALYST)
    project.write_panel(people=70)
    return project


def people(project):
    """How many the warehouse holds, once sure that all of it is of one run."""
    with duckdb.connect(project.warehouse, read_only=True) as con:
        [(*counts, published, in_history)] = con.execute(
            """SELECT (SELECT count(*) FROM raw.source), (SELECT count(*) FROM persons),
            (SELECT count(DISTINCT person_id) FROM spells), (SELECT count(DISTINCT person_id) FROM person_spell_period),
            (SELECT min(n_persons) FROM results.models), (SELECT arg_max(n_rows, run_id) FROM meta.sources),
            (SELECT arg_max(n_persons, run_id) FROM history.models),
            (SELECT list(run_id ORDER BY run_id) FROM meta.runs WHERE status = 'ok'),
            (SELECT list(run_id ORDER BY run_id) FROM history.models WHERE model = 'large')"""
        ).fetchall()
    assert len(set(counts)) == 1
    assert published == in_history and published[0] == 1
    assert project.has_analysts_work()
    return counts[0]


def at_step(label, action):
    """Progress that does something once a run has reached a step."""
    return lambda reached, done, total: action() if reached == label else None


def test_a_reader_keeps_the_old_run_and_does_not_block_the_new(project):
    count = "SELECT count(*) FROM persons"
    with project.client(count, read_only=True) as ask, Warehouse(project.study) as here:
        project.run()
        assert (ask(count), here.rows(count)) == ("[(60,)]", [(60,)])
        assert people(project) == 70


def test_nor_does_a_reader_in_the_same_process(project):
    with duckdb.connect(project.warehouse, read_only=True):
        project.run()
        assert project.value("SELECT count(*) FROM persons") == 70


def test_of_two_runs_at_once_one_waits(project):
    with Workspace(project.warehouse).locked(pytest.fail):
        runs = [start("run", project.study, "--direct") for _ in range(2)]
        for run in runs:
            assert "Waiting" in run.stdout.readline()
    outputs = [run.communicate()[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0]
    assert sum("Nothing has changed" in output for output in outputs) == 1
    assert project.rows("SELECT run_id, status FROM meta.runs") == [(1, "ok"), (2, "ok"), (3, "ok")]
    assert (people(project), project.leftovers()) == (70, [])


def test_a_run_that_is_killed_or_cannot_write_leaves_a_whole_warehouse(tmp_path):
    tally, _ = torture(tmp_path, trials=12)
    assert {stood for _, stood in tally} <= {"old", "new"} and {fault for fault, _ in tally} == set(FAULTS)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o660])
def test_nothing_that_a_run_writes_is_more_open_than_the_warehouse(project, mode):
    project.warehouse.chmod(mode)
    seen = {}

    def look():
        paths = (project.work, project.work / "build", *project.work.glob("*/*.json"), *project.work.glob("*/*.duckdb"))
        seen.update({path.name: path.stat().st_mode & 0o066 for path in paths})

    project.run(progress=at_step("Publishing", look))
    shared = mode & 0o066
    assert seen == {project.work.name: shared, "build": shared, "2.json": shared, "warehouse.duckdb": 0}
    assert project.warehouse.stat().st_mode & 0o777 == mode
    spill = Path(project.value("SELECT current_setting('temp_directory')"))
    assert spill.parent.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("when", ["copying", "building"])
def test_a_full_disk_publishes_nothing(project, when):
    project.write_panel(people=20_000, waves=12)
    # Past this limit on a file's size, writes fail as they do on a full disk.
    room = project.warehouse.stat().st_size + (-1 if when == "copying" else 1)
    done = sojourn(
        *("run", project.study, "--direct"),
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert "the disk is full" in done.stderr
    assert (people(project), project.leftovers()) == (60, ["2.json"])
    project.write_panel(people=70)
    project.run()
    assert project.rows("SELECT status FROM meta.runs") == [("ok",), ("failed",), ("ok",)]


def test_a_source_rewritten_by_another_process_during_the_run_publishes_nothing(project):
    run = start("run", project.study, "--direct")
    wait_for((project.work / "journal" / "2.json").exists)
    while run.poll() is None:
        with project.panel.open("a") as file:
            file.write("\n")
        time.sleep(0.01)
    assert (run.returncode, people(project)) == (1, 60)
    assert "panel.csv changed while it was read" in run.communicate()[0]


def test_a_run_does_not_publish_over_an_analyst_who_is_writing(project):
    with project.client("CREATE TABLE early AS SELECT 1") as ask:
        with pytest.raises(PassingError, match="open for writing"):
            project.run()
        ask("CREATE TABLE late AS SELECT 2")
    project.run()
    assert project.rows("FROM early, late") == [(1, 2)]
    assert project.rows("SELECT status FROM meta.runs") == [("ok",), ("failed",), ("ok",)]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a process cannot see its own lock")
def test_nor_over_a_writer_in_the_same_process(project):
    with duckdb.connect(project.warehouse):
        for _ in range(2):
            with pytest.raises(PassingError, match="open for writing"):
                project.run()
        assert "open for writing" in sojourn("run", project.study, "--direct", status=1).stderr
    project.run()
    assert people(project) == 70


def test_during_a_run_an_analyst_can_read_and_cannot_begin_to_write(project):
    tried = []

    def try_both():
        with project.client("SELECT 1", read_only=True):
            tried.append("read")
        with pytest.raises(AssertionError), project.client("SELECT 1"):
            tried.append("wrote")

    project.run(progress=at_step("Publishing", try_both))
    assert tried == ["read"]


def test_a_warehouse_replaced_during_a_run_is_not_published_over(project):
    def restore_backup():
        (project.folder / "backup").write_bytes(project.warehouse.read_bytes())
        (project.folder / "backup").replace(project.warehouse)

    with pytest.raises(PassingError, match="changed during the run"):
        project.run(progress=at_step("Publishing", restore_backup))
    assert people(project) == 60


@pytest.fixture
def crashed(project):
    """An analyst's client was killed, and its last table is only in the write-ahead log."""
    with project.client("CREATE TABLE last_work AS SELECT 42"):
        pass
    assert project.warehouse.with_suffix(".duckdb.wal").exists()
    return project


def test_a_leftover_log_is_folded_in(crashed):
    crashed.edit("[panel]", "[panel]\nstates = { a = ['a'] }")
    with pytest.raises(Exception, match="b"):
        crashed.run()
    assert crashed.rows("last_work") == [(42,)]
    crashed.edit("\nstates = { a = ['a'] }", "")
    with crashed.client("SELECT 1", read_only=True):
        crashed.run()
    assert (crashed.rows("last_work"), people(crashed), crashed.leftovers()) == ([(42,)], 70, [])


@pytest.mark.parametrize("renamed", [False, True])
def test_a_log_outlives_a_kill_on_either_side_of_the_rename(crashed, monkeypatch, renamed):
    replace = Path.replace

    def die_at_rename(path, target):
        if target != crashed.warehouse:
            return replace(path, target)
        if renamed:
            replace(path, target)
        patch.setattr("sojourn.warehouse.store.published.settle_logs", lambda *_: None)  # the dead tidy nothing
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", die_at_rename)
        crashed.run()
    assert people(crashed) == (70 if renamed else 60)
    crashed.run()
    assert (crashed.rows("last_work"), people(crashed), crashed.leftovers()) == ([(42,)], 70, [])


def test_a_log_that_cannot_be_removed_does_not_fail_a_run_that_has_published(crashed, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr("sojourn.warehouse.store.published.settle_logs", fail)
        crashed.run()
    assert (crashed.rows("last_work"), people(crashed)) == ([(42,)], 70)
    crashed.run()
    assert crashed.leftovers() == []


def test_the_log_of_a_deleted_warehouse_is_not_replayed_over_a_new_one(crashed):
    crashed.warehouse.unlink()
    crashed.run()
    assert crashed.leftovers() == []
    with pytest.raises(StudyError, match="no table"):
        crashed.rows("last_work")
