"""The commands run, check, sql, runs and diff."""

import csv
import io
import json
import os
import pty
import re
import resource
import signal
import subprocess
from contextlib import suppress

import pytest

from sojourn.pipelines.steps import fitting
from support.commands import SOJOURN, invoke, sojourn, start, wait_for
from support.project import NO_EVENTS, Project


@pytest.fixture
def project(tmp_path):
    return Project.published(tmp_path)


def imported(*arguments):
    report = sojourn(*arguments, env={"PYTHONPROFILEIMPORTTIME": 1}).stderr
    return {line.rpartition("|")[2].strip() for line in report.splitlines()}


def test_help_imports_nothing_heavy():
    assert not imported("--help") & {"duckdb", "pydantic", "numpy", "polars", "prefect", "rich.console"}


def test_a_run_with_nothing_to_do_imports_nothing_heavy(project):
    assert not imported("run", project.study, "--direct") & {"numpy", "polars", "pandas", "pyarrow", "prefect"}


def test_version_and_a_wrong_option(capsys):
    assert re.fullmatch(r"sojourn \d\S+\n", invoke(capsys, "--version").out)
    assert "--direct" in invoke(capsys, "run", "study.toml", "--direkt", status=2).err


def test_a_run_shows_progress_on_a_terminal_and_ends_with_its_summary(tmp_path):
    project = Project(tmp_path)
    ours, theirs = pty.openpty()
    command = [SOJOURN, "run", "study.toml", "--direct"]
    run = subprocess.Popen(command, cwd=tmp_path, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with suppress(OSError), os.fdopen(ours, "rb", 0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    assert run.wait() == 0
    assert all(words in shown for words in (b"Publishing", b"60 people", b"large", b"sojourn show study.toml"))
    assert project.leftovers() == []


def test_a_bad_model_key_is_reported_first_though_it_is_checked_while_the_source_is_read(tmp_path):
    project = Project(tmp_path)
    project.edit("compare", "compar")
    project.panel.write_text("")
    error = sojourn("run", project.study, "--direct", status=2, env={"COLUMNS": 20}).stderr
    assert "'compar'. Did you mean 'compare'?" in error
    assert not project.warehouse.exists()


def test_a_failed_model_exits_1_after_publishing(project, capsys):
    project.add(NO_EVENTS)
    printed = invoke(capsys, "run", project.study, "--direct", status=1)
    assert "Fitted: none." in printed.out
    assert "the model none failed" in printed.err
    assert project.value("SELECT status FROM results.models WHERE model = 'none'") == "failed"


def test_a_traceback_needs_debug(project, capsys, monkeypatch):
    monkeypatch.setattr(fitting, "check_models", lambda study: 1 / 0)
    command = ("run", project.study, "--direct", "--force")
    plain = invoke(capsys, *command, status=1).err
    assert "ZeroDivisionError" in plain and "--debug" in plain and "Traceback" not in plain
    assert "Traceback" in invoke(capsys, *command, "--debug", status=1).err


def test_a_stopped_run_tidies_up_and_is_listed(project, capsys):
    run = start("run", project.study, "--direct", "--force")
    wait_for((project.work / "build" / "warehouse.duckdb").exists)
    assert "running" in invoke(capsys, "runs", project.study).out
    run.send_signal(signal.SIGTERM)
    assert "Traceback" not in run.communicate()[0]
    assert (run.returncode, project.leftovers()) == (130, ["2.json"])
    assert "interrupted" in invoke(capsys, "runs", project.study).out


def test_check_validates_and_writes_nothing(tmp_path, capsys):
    project = Project(tmp_path)
    assert "valid" in invoke(capsys, "check", project.study).out
    project.edit('formula = "x"', 'formula = "xx"')
    assert "xx" in invoke(capsys, "check", project.study, status=2).err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["panel.csv", "study.toml"]


def test_sql_prints_each_format(project, capsys):
    query = (
        """SELECT 1 / 3 AS third, 'a,"b"' AS text, NULL AS nothing, 'nan'::DOUBLE AS odd, DATE '2020-01-31' AS day"""
    )
    [row] = csv.DictReader(io.StringIO(invoke(capsys, "sql", project.study, query, "--format", "csv").out))
    assert row == {"third": repr(1 / 3), "text": 'a,"b"', "nothing": "", "odd": "nan", "day": "2020-01-31"}
    assert json.loads(invoke(capsys, "sql", project.warehouse, query, "--format", "json").out) == [
        {"third": 1 / 3, "text": 'a,"b"', "nothing": None, "odd": None, "day": "2020-01-31"}
    ]
    assert json.loads(invoke(capsys, "sql", project.study, "FROM spells LIMIT 0", "--format", "json").out) == []
    [both] = json.loads(invoke(capsys, "sql", project.study, "SELECT 1 AS n, 2 AS n", "--format", "json").out)
    assert list(both.values()) == [1, 2]
    assert "Intercept" in invoke(capsys, "sql", project.study, "coefficients").out


def test_json_keeps_every_digit_and_every_date(project, capsys):
    query = """SELECT 12345678901234567890.123456789 AS exact, INTERVAL 14 MONTH AS span, 'infinity'::DATE AS open,
    [{'since': '-infinity'::TIMESTAMP, 'share': 0.10}] AS nested, (1, INTERVAL 1 MONTH) AS pair"""
    [row] = json.loads(invoke(capsys, "sql", project.study, query, "--format", "json").out, parse_float=str)
    assert row == {
        "exact": "12345678901234567890.123456789",
        "span": "1 year 2 months",
        "open": "infinity",
        "nested": [{"since": "-infinity", "share": "0.10"}],
        "pair": [1, "1 month"],
    }


def test_a_full_disk_is_named_and_is_not_the_users_fault(project, capsys, monkeypatch):
    monkeypatch.chdir(project.folder)
    rows = "SELECT md5(range::VARCHAR) AS text FROM range(2000)"
    commands = [
        *(("pull", rows, "-o", f"rows.{suffix}") for suffix in ("csv", "csv.gz", "parquet", "dta", "sav", "xlsx")),
        ("sql", rows, "--format", "csv"),
        ("plot", "table:survival", "-o", "figure.png"),
    ]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for name, *arguments in commands:
        # Past this limit on a file's size, writes fail as they do on a full disk.
        resource.setrlimit(resource.RLIMIT_FSIZE, (9_000, limits[1]))
        try:
            error = invoke(capsys, name, project.study, *arguments, status=1).err
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert "the disk is full" in error and len(error.splitlines()) == 1
    assert project.leftovers() == []
    assert "No space" in invoke(capsys, "sql", project.study, "SELECT 'No space left on device'::INT", status=2).err


def test_sql_is_read_only(project, capsys):
    before = project.warehouse.read_bytes()
    assert "read-only" in invoke(capsys, "sql", project.study, "DROP TABLE spells", status=2).err
    assert project.warehouse.read_bytes() == before


def test_sql_keeps_letters_that_the_locale_lacks(project):
    command, env = ("sql", project.study, "SELECT 'école' AS state", "--format"), {"PYTHONIOENCODING": "ascii"}
    assert sojourn(*command, "csv", env=env, encoding="utf-8").stdout == "state\nécole\n"
    assert json.loads(sojourn(*command, "json", env=env).stdout) == [{"state": "école"}]


def test_sql_ends_in_silence_when_its_reader_has_seen_enough(project):
    with start("sql", project.study, "FROM range(1_000_000)", "--format", "csv") as process:
        assert process.stdout.readline() == "range\n"
        process.stdout.close()
    assert process.returncode in (0, 1)


def test_runs_and_diff(project, capsys):
    assert "only one" in invoke(capsys, "diff", project.study, status=2).err
    project.edit('formula = "x"', 'formula = "unknown"')
    invoke(capsys, "run", project.study, "--direct", status=2)
    project.edit("unknown", "x + z")
    project.write_panel(people=75)
    project.run()
    project.run()
    listed = invoke(capsys, "runs", project.study).out.splitlines()[1:]
    assert [line.split()[4] for line in listed] == ["ok", "refused", "ok", "ok"]
    assert "unknown" in listed[1]

    assert "No count or estimate has changed" in invoke(capsys, "diff", project.study).out
    assert "Run 2 published nothing" in invoke(capsys, "diff", project.study, 2, status=2).err
    moved = invoke(capsys, "diff", project.study, 1, 3).out
    lines = [line.split() for line in moved.splitlines()]
    assert '+formula = "x + z"' in moved
    assert ["persons", "60", "75", "+15"] in lines
    old, new, _ = (row[0] for row in project.rows("SELECT estimate FROM history.coefficients WHERE term = 'x'"))
    assert ["large", "x", f"{old:.6g}", f"{new:.6g}", f"{new - old:+.4g}"] in [line[:5] for line in lines]
    assert ["large", "z", "-"] in [line[:3] for line in lines]
    assert ["table", "all"] in [line[:2] for line in lines]
