"""Against real Prefect servers. One takes seconds to start, so these tests share that of one `sojourn serve`."""

import json
import re
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest

from sojourn import pipelines
from sojourn.pipelines.flows.importing import quiet_prefect
from sojourn.pipelines.flows.server import serving_now
from sojourn.pipelines.flows.session import prefect_session
from sojourn.schemas.errors import DataError, SojournError
from sojourn.warehouse import Warehouse
from sojourn.warehouse.history import list_runs
from support.commands import environment, invoke, sojourn, start, wait_for
from support.project import NO_EVENTS, Project

SCHEDULE = """[schedule]
cron = "0 6 1 1 *"
timezone = "Europe/Oslo"
on_failure = "tee -a 'told $HOME.txt'"
on_failure_block = "custom-webhook/team"
"""
STEPS = ["ingest", "derive", "validate", "diagnose", "plan", "compare", "publish"]


@pytest.fixture(scope="module", autouse=True)
def env(tmp_path_factory):
    """For commands, a new account. This process shares its servers."""
    user, home = tmp_path_factory.mktemp("user"), tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOJOURN_HOME", str(home))
        patch.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("profile")))
        patch.delenv("PREFECT_API_URL", raising=False)
        yield {"HOME": user}
    assert not (user / ".prefect").exists()


class Serve:
    def __init__(self, project, env):
        self.process, opening = start("serve", project.study, "--port", 0, env=env), ""
        while "Ctrl-C" not in opening:
            opening += (line := self.process.stdout.readline())
            assert line, opening
        self.opening, self.api = opening, re.search(r"http://127\.0\.0\.1:\d+", opening)[0] + "/api"
        self.password_file = Path(re.search(r"password in (.*)", opening)[1])
        self.password = self.password_file.read_text().strip()
        [self.server] = (child for child in self.children() if "full" in child.cmdline())

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def post(self, path, **body):
        login = tuple(self.password.split(":"))
        answer = httpx.post(f"{self.api}/{path}", json=body, auth=login, trust_env=False, verify=False, timeout=60)
        return answer.raise_for_status().json()

    def ask(self, what, **filters):
        return self.post(f"{what}/filter", **filters)

    def flow_run(self, flow_run):
        return self.ask("flow_runs", flow_runs={"id": {"any_": [flow_run]}})[0]

    def tasks(self, flow_run, last="publish"):
        """The state of each task, once the server has heard of the last."""

        def ended():
            found = self.ask("task_runs", flow_runs={"id": {"any_": [flow_run]}})
            return any(task["name"] == last and task["end_time"] for task in found) and found

        return {re.sub(r"-\w{3}$", "", task["name"]): task["state_name"] for task in wait_for(ended)}

    def stop(self):
        """It must stop cleanly and leave no process."""
        if self.process.poll() is None:
            children = self.children()
            self.process.send_signal(signal.SIGTERM)
            assert "Traceback" not in self.process.communicate()[0] and self.process.returncode == 0
            assert psutil.wait_procs(children, timeout=30)[1] == [] and not self.password_file.exists()


@pytest.fixture(scope="module")
def first(tmp_path_factory, env):
    """With no server named or running, one starts by itself and is never heard of. So does a cluster."""
    project = Project(tmp_path_factory.mktemp("first") / "study")
    done = sojourn("run", project.study, "--executor", "dask", env=env)
    assert (done.stderr, done.stdout.partition(":")[0]) == ("", "jobs, run 1")
    project.add(SCHEDULE)
    return project


@pytest.fixture(scope="module")
def serve(first, env):
    serve = Serve(first, env)
    yield serve
    serve.stop()


def last_flow_run(project):
    return list_runs(project.warehouse)[-1].flow_run


def test_a_first_run_has_its_tasks_logs_and_lineage(first, serve, tmp_path):
    flow_run, direct = last_flow_run(first), Project.published(tmp_path)
    for table in ("spells", "person_spell_period", "results.life_table"):
        assert first.rows(table) == direct.rows(table)
    estimates = "SELECT list(estimate) || list(std_error) FROM results.coefficients"
    assert first.value(estimates) == pytest.approx(direct.value(estimates), rel=1e-8)
    tasks = serve.tasks(flow_run)
    assert set(tasks.values()) == {"Completed"}
    assert tasks.keys() >= {*STEPS, "derive_shard", "fit small", "fit large", "fit table"}
    [artifact] = serve.ask("artifacts")
    assert artifact["flow_run_id"] == flow_run and "60 people" in artifact["data"]
    assert re.search(r'panel\.csv"] --> \w+\["raw\.source', artifact["data"])
    logs = [(log["level"], log["message"]) for log in serve.ask("logs") if log["task_run_id"]]
    assert any("60 persons" in text for _, text in logs) and any("large: 60 people" in text for _, text in logs)
    assert (30, first.value("SELECT first(message) FROM meta.warnings")) in logs

    made = serve.ask("events", filter={"event": {"name": ["prefect.asset.materialization.succeeded"]}}, limit=50)
    reads = {
        event["resource"]["prefect.resource.name"]: {
            related["prefect.resource.id"].rpartition("/")[2]
            for related in event["related"]
            if related["prefect.resource.role"] == "asset"
        }
        for event in made["events"]
    }
    assert (reads["raw.source"], reads["main.spells"]) == ({"panel.csv"}, {"source"})
    assert reads["models.large"] == {"person_spell_period", "small"}
    assert "main.replicate_weights" not in reads


def test_only_the_owner_has_the_password(serve, tmp_path):
    assert httpx.post(f"{serve.api}/flow_runs/filter", trust_env=False, verify=False).status_code == 401
    assert serve.password_file.stat().st_mode & 0o077 == serve.password_file.parent.stat().st_mode & 0o077 == 0
    assert serve.password not in serve.opening + " ".join(serve.server.cmdline())
    assert serving_now() == {serve.api: serve.password}
    with quiet_prefect(), pytest.MonkeyPatch.context() as patch:
        from prefect.settings import temporary_settings

        patch.setenv("SOJOURN_HOME", str(tmp_path))
        with temporary_settings({"api.url": serve.api}), pytest.raises(SojournError, match="PREFECT_API_AUTH_STRING"):
            pipelines.run(Project(tmp_path).study)


def test_a_busy_warehouse_is_tried_again_and_a_failed_model_fails_its_task(serve, tmp_path):
    project = Project.published(tmp_path)
    project.add(NO_EVENTS)
    project.edit("[models.table]", '[models."a/b & {c} 5%"]')

    def close_after_the_first_try():
        with project.client("SELECT 1"):
            opened.set()
            wait_for((project.work / "journal" / "1.json").exists)

    opened, analyst = threading.Event(), threading.Thread(target=close_after_the_first_try)
    analyst.start()
    opened.wait()
    assert list(pipelines.run(project.study).failed) == ["none"]
    analyst.join()
    statuses = [run.status for run in list_runs(project.warehouse)]
    assert (statuses[1], statuses[-1]) == ("failed", "partial")
    tasks = serve.tasks(last_flow_run(project))
    assert (tasks["fit none"], tasks["fit large"], tasks["publish"]) == ("Failed", "Cached", "Completed")
    assert tasks["fit a/b & (c) 5%"] == "Completed"
    assert serve.flow_run(last_flow_run(project))["state_type"] == "FAILED"


def test_a_refused_run_is_a_failed_flow_run_and_is_not_tried_again(serve, tmp_path, env):
    project = Project(tmp_path)
    project.panel.write_text("")
    retries = {"PREFECT_FLOWS_DEFAULT_RETRIES": 2, "PREFECT_TASKS_DEFAULT_RETRIES": 2}
    error = sojourn("run", project.study, env={**env, **retries, "PREFECT_API_URL": serve.api}, status=2).stderr
    [refused] = list_runs(project.warehouse)
    state = serve.flow_run(refused.flow_run)["state"]
    assert state["type"] == "FAILED" and "panel.csv" in error and refused.message in state["message"]
    assert serve.tasks(refused.flow_run, "ingest") == {"ingest": "Failed"}


def test_the_flow_is_a_subflow_of_a_users_own(serve, tmp_path):
    project = Project.published(tmp_path)
    with prefect_session():
        from prefect import flow

        from sojourn.pipelines.flows.flow import run_study

        @flow
        def nightly():
            outcomes = run_study(project.study, memory="1GB"), pipelines.run(project.study)
            project.panel.write_text("")
            with pytest.raises(DataError):
                run_study(project.study)
            return [outcome.run_id for outcome in outcomes]

        assert nightly() == [2, 3]
    assert all(serve.flow_run(run.flow_run)["parent_task_run_id"] for run in list_runs(project.warehouse)[1:])


def test_a_run_in_a_notebook_is_quiet_and_leaves_its_process_as_it_was(serve, tmp_path):
    project = Project.published(tmp_path)
    cell = """
import asyncio, gc, logging, os, signal, sys
logging.basicConfig(filename="mine.log", filemode="w", level=logging.ERROR)

def host():
    root, signals = logging.getLogger(), [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)]
    collector = gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(), gc.callbacks[:]
    return dict(os.environ), root.handlers[:], root.level, signals, collector, sys.getswitchinterval()

async def cell():
    before = host()
    from sojourn.pipelines import run
    assert run("study.toml").run_id == 2
    assert host() == before
    logging.error("still heard")

asyncio.run(cell())
"""
    with socket.socket() as proxy:  # which would refuse whatever it was sent
        proxy.bind(("127.0.0.1", 0))
        variables = environment(HOME=tmp_path, http_proxy=f"http://127.0.0.1:{proxy.getsockname()[1]}", no_proxy="")
        done = subprocess.run([sys.executable, "-c", cell], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert "still heard" in (tmp_path / "mine.log").read_text()
    assert serve.tasks(last_flow_run(project))["publish"] == "Completed"


def test_the_monte_carlo_flow_is_quiet_and_gives_the_direct_figures(serve, tmp_path, capsys):
    command = ("montecarlo", "rates", "--draws", 10, "--warehouse", tmp_path / "drawn.duckdb")
    assert invoke(capsys, *command).err == invoke(capsys, *command, "--direct").err == ""
    with Warehouse(tmp_path / "drawn.duckdb") as warehouse:
        flow, direct = warehouse.polars("history.montecarlo_rates").partition_by("run_id", include_key=False)
        assert warehouse.rows("SELECT flow_run IS NULL FROM meta.runs ORDER BY run_id") == [(False,), (True,)]
    assert flow.equals(direct)


@contextmanager
def webhook():
    class Hear(BaseHTTPRequestHandler):
        def do_POST(self):
            hook.heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hear) as server:
        hook = SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}", heard=[])
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield hook
        server.shutdown()


def test_a_killed_or_refused_run_is_told_by_a_line_a_command_and_a_block(first, serve):
    assert "has no block 'custom-webhook/team'" in serve.opening
    [deployment] = serve.ask("deployments")
    with webhook() as hook:
        with prefect_session():
            from prefect.blocks.notifications import CustomWebhookNotificationBlock

            CustomWebhookNotificationBlock(name="team", url=hook.url, json_data={"text": "{{body}}"}).save("team")
        serve.post(f"deployments/{deployment['id']}/create_flow_run")
        [run] = wait_for(lambda: [child for child in serve.children() if child != serve.server])
        run.kill()
        line = serve.process.stdout.readline()
        assert f"{first.study}: the run was killed" in line
        [heard] = wait_for(lambda: hook.heard)
        assert heard["text"] in line and (first.folder / "told $HOME.txt").read_text() in line
        parameters = {"memory": "$(touch ran)"}
        serve.post(f"deployments/{deployment['id']}/create_flow_run", parameters=parameters)
        assert "'$(touch ran)' is not a size" in serve.process.stdout.readline()
        wait_for(lambda: hook.heard[1:])
    assert "$(touch ran)" in (first.folder / "told $HOME.txt").read_text() and not (first.folder / "ran").exists()


def test_after_a_restart_a_schedule_fires_until_the_server_dies(first, serve, env):
    [deployment] = serve.ask("deployments")
    serve.stop()
    first.write_panel(people=70)
    first.edit("0 6 1 1 *", "* * * * * */4")
    again = Serve(first, env)
    try:
        assert "published" in again.process.stdout.readline()
        [same] = again.ask("deployments")
        assert (same["id"], same["paused"]) == (deployment["id"], False)
        assert [(each["active"], each["schedule"]["timezone"]) for each in same["schedules"]] == [(True, "Europe/Oslo")]
        assert any("70 people" in artifact["data"] for artifact in again.ask("artifacts"))
        children = again.children()
    finally:
        again.server.kill()
    said = again.process.communicate(timeout=60)[0]
    assert again.process.returncode == 1 and "server has stopped: it was killed" in said and "Traceback" not in said
    assert "no longer served" in (first.folder / "told $HOME.txt").read_text()
    assert psutil.wait_procs(children, timeout=30)[1] == [] and serving_now() == {}
    assert first.value("SELECT count(*) FROM persons") == 70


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
        ('[schedule]\ncron = "0 6 31 4 *"', "never falls due"),
        ('[schedule]\ncron = "0 6 * * *"\ntimezone = "Europe/Olso"', "'Europe/Oslo'"),
        ('[schedule]\ncron = "0 6 * * *"\non_failure = "./tell.sh"', "no program './tell.sh'"),
        ('[schedule]\ncron = "0 6 * * *"\non_failure = "cat > log"', "no shell"),
        ('[schedule]\ncron = "0 6 * * *"\non_failure_block = "team"', "type and name"),
    ],
)
def test_a_bad_schedule_is_refused(tmp_path, capsys, schedule, words):
    project = Project(tmp_path)
    project.add(schedule)
    assert words in invoke(capsys, "serve", project.study, status=2).err


def test_two_studies_of_one_warehouse_are_not_served(tmp_path, capsys):
    project = Project(tmp_path)
    project.add('[schedule]\ncron = "0 6 * * *"')
    (tmp_path / "twin.toml").write_text(project.study.read_text())
    assert "both write" in invoke(capsys, "serve", project.study, tmp_path / "twin.toml", status=2).err
