"""Against real Prefect servers. A server takes seconds to start, so each test follows one through several things."""

import json
import re
import signal
import socket
import urllib.request
from contextlib import contextmanager

import psutil
import pytest

from support.commands import invoke, sojourn, start, wait_for
from support.project import NO_EVENTS, Project


@contextmanager
def serving(project, env):
    """The address of the server that `serve` started. At the end it must stop cleanly and leave no process."""
    with start("serve", project.study, "--port", 0, env=env) as serve:
        try:
            opening = ""
            while "Ctrl-C" not in opening:
                opening += (line := serve.stdout.readline())
                assert line, opening
            yield re.search(r"http://127\.0\.0\.1:\d+", opening)[0], serve
            children = psutil.Process(serve.pid).children(recursive=True)
        finally:
            serve.send_signal(signal.SIGTERM)
        assert "Traceback" not in serve.communicate()[0]
    assert serve.returncode == 0
    assert psutil.wait_procs(children, timeout=30)[1] == []


def ask(address, what, **filters):
    request = urllib.request.Request(
        f"{address}/api/{what}/filter", json.dumps(filters).encode(), {"Content-Type": "application/json"}
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
        return json.load(answer)


def tasks(address, flow_run):
    found = ask(address, "task_runs", flow_runs={"id": {"any_": [flow_run]}})
    return {re.sub(r"-\w{3}$", "", task["name"]): task for task in found}


def test_runs_and_schedules_on_a_new_install(tmp_path):
    project, user = Project(tmp_path / "study"), tmp_path / "user"
    user.mkdir()
    env = {"HOME": user, "SOJOURN_HOME": tmp_path / "home"}

    # With no server named, one starts by itself and is never heard of.
    done = sojourn("run", project.study, env=env)
    assert (done.stderr, done.stdout.partition(":")[0]) == ("", "jobs, run 1")
    first = project.value("SELECT flow_run FROM meta.runs")
    assert project.contents() == Project.published(tmp_path / "direct").contents()

    project.add('[schedule]\ncron = "0 6 1 1 *"\ntimezone = "Europe/Oslo"')
    with serving(project, env) as (address, _):
        steps = ["attempt", "ingest", "derive", "validate", "diagnose", "plan", "publish"]
        assert {name: task["state_type"] for name, task in tasks(address, first).items()} == dict.fromkeys(
            [*steps, "fit small", "fit large", "fit table"], "COMPLETED"
        )
        [artifact] = ask(address, "artifacts")
        assert artifact["flow_run_id"] == first and "60 people" in artifact["data"]

        # A server that the user names is used. A busy warehouse is tried again, and a failed model fails its task.
        named = {**env, "PREFECT_API_URL": f"{address}/api"}
        project.add(NO_EVENTS)
        with project.client("SELECT 1"):
            run = start("run", project.study, env=named)
            wait_for((project.work / "journal" / "2.json").exists)
        assert "the model none failed" in run.communicate()[0] and run.returncode == 1
        statuses = project.rows("SELECT status, flow_run FROM meta.runs ORDER BY run_id")
        assert (statuses[1][0], statuses[-1][0]) == ("failed", "partial")
        wait_for(lambda: tasks(address, statuses[-1][1]).get("fit none", {}).get("state_type") == "FAILED")
        project.edit(NO_EVENTS, "")

        # Bad data is not tried again.
        project.panel.write_text("")
        assert "panel.csv" in sojourn("run", project.study, env=named, status=2).stderr
        assert len(list((project.work / "journal").glob("*.json"))) == 1
        [deployment] = ask(address, "deployments")

    # After a restart it is the same deployment, not paused, and its new schedule fires.
    project.write_panel(people=70)
    project.edit("0 6 1 1 *", "* * * * * */10")
    with serving(project, env) as (address, serve):
        assert "published" in serve.stdout.readline()
        [again] = ask(address, "deployments")
        assert (again["id"], again["paused"]) == (deployment["id"], False)
        assert [(each["active"], each["schedule"]["timezone"]) for each in again["schedules"]] == [
            (True, "Europe/Oslo")
        ]
        assert any("70 people" in artifact["data"] for artifact in ask(address, "artifacts"))
    assert project.value("SELECT count(*) FROM persons") == 70
    assert not (user / ".prefect").exists()


def test_a_named_server_that_does_not_answer_is_reported(tmp_path):
    project = Project(tmp_path)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unanswered.getsockname()[1]}/api"
        profiles = f'active = "team"\n[profiles.team]\nPREFECT_API_URL = "{url}"\n'
        (tmp_path / "profiles.toml").write_text(profiles)
        error = sojourn("run", project.study, env={"PREFECT_HOME": tmp_path}, status=1).stderr
    assert f"{url} does not answer" in error and len(error.splitlines()) == 1
    assert (tmp_path / "profiles.toml").read_text() == profiles


@pytest.mark.parametrize(
    ("schedule", "words"),
    [
        ("", "no [schedule]"),
        ('[schedule]\ncron = "every day"', "[schedule] cron"),
        ('[schedule]\ncron = "0 6 * * *"\ntimezone = "Europe/Olso"', "'Europe/Oslo'"),
    ],
)
def test_a_bad_schedule_is_refused(tmp_path, capsys, monkeypatch, schedule, words):
    monkeypatch.setenv("SOJOURN_HOME", str(tmp_path / "home"))
    project = Project(tmp_path)
    project.add(schedule)
    assert words in invoke(capsys, "serve", project.study, status=2).err


def test_two_studies_of_one_warehouse_are_not_served(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("SOJOURN_HOME", str(tmp_path / "home"))
    project = Project(tmp_path)
    project.add('[schedule]\ncron = "0 6 * * *"')
    (tmp_path / "twin.toml").write_text(project.study.read_text())
    assert "both write" in invoke(capsys, "serve", project.study, tmp_path / "twin.toml", status=2).err
