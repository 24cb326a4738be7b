"""A real scheduler on loopback, with workers in processes of their own."""

import logging
import os
import signal
import socket

import httpx
import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster, Security
from polars.testing import assert_frame_equal

from sojourn import pipelines
from sojourn.models.registry import KINDS
from sojourn.pipelines import resources
from sojourn.pipelines.cluster import connection
from sojourn.warehouse import Warehouse
from support.commands import invoke
from support.project import Project

STUDY = """
[source]
path = "panel.csv"
[panel]
state = "s{wave}"
[covariates]
fixed = ["x", "z"]
varying = { v = "v{wave}" }
[design]
weight = "w"
strata = "stratum"
psu = "psu"
replicates = "rw{n}"
fay = 0.5
[models]
stays = { kind = "attrition", formula = "v", cap = 0.9, variance = "design" }
small = { kind = "discrete", formula = "0 + C(period)", variance = "design", where = "state = 'a'" }
large = { kind = "discrete", formula = "0 + C(period) + center(z) + v", where = "state = 'a'", compare = "small" }
frail = { kind = "discrete", formula = "x", frailty = "normal", variance = "cluster" }
time = { kind = "taxonomy", where = "spell <= 3 AND period <= 2", variance = "design" }
table = { kind = "life_table", by = ["x"], to = "b" }
cox = { kind = "cox", formula = "z + v", variance = "design" }
weibull = { kind = "parametric", distribution = "weibull", formula = "z", variance = "design" }
rates = { kind = "rates", variance = "design" }
npmle = { kind = "turnbull", variance = "design" }
joined = { kind = "life_table", by = ["v"], where = "prev_state = 'a'", uneven = "exact", variance = "design" }
miller = { kind = "least_squares", formula = "z" }
moves = { kind = "markov", formula = "x", variance = "design" }
exits = { kind = "multinomial", formula = "z + v", where = "state = 'a'" }
life = { kind = "multistate", formula = "wave", clock = "wave", span = [2, 9], variance = "design" }
gross = { kind = "flows", by = ["x"], variance = "design" }
since = { kind = "recurrence", direction = "backward", hazard = "constant", formula = "z", variance = "design" }
both = { kind = "alternating", direction = "forward", variance = "design" }
ongoing = { kind = "left_truncated", distribution = "weibull", formula = "x", variance = "design" }
hidden = { kind = "semi_markov", distribution = "exponential", formula = "1", variance = "cluster" }
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    folder = str(tmp_path_factory.mktemp("workers"))
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=folder, silence_logs=logging.CRITICAL, **options
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def write_study(folder):
    """A simulated weighted panel with frailty and gaps."""
    rng, people = np.random.default_rng(1), 400
    weight, frailty, state = rng.uniform(1, 3, people), rng.normal(size=people), rng.random(people) < 0.5
    columns = {"x": rng.integers(2, size=people), "z": rng.normal(size=people), "w": weight}
    columns |= {"stratum": np.arange(people) % 8, "psu": np.arange(people) // 8 % 2}
    columns |= {f"rw{r}": weight * rng.choice([0.5, 1.5], people) for r in (1, 2, 3)}
    for wave in range(1, 13):
        state = state ^ (rng.logistic(size=people) < frailty - 1.8)
        columns[f"s{wave}"] = np.where(rng.random(people) < 0.02, "", np.where(state, "a", "b"))
        columns[f"v{wave}"] = rng.integers(2, size=people)
    pl.DataFrame(columns).write_csv(folder / "panel.csv")
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def assert_same(one, other):
    with Warehouse(one) as left, Warehouse(other) as right:
        for table in (table for table in left.tables() if table.schema in ("main", "results")):
            if table.label != "results.predictors":
                frames = [warehouse.polars(f"FROM {table.sql}") for warehouse in (left, right)]
                if table.label == "results.statistics":
                    # Hausman's test inverts the variance of a small difference, which magnifies rounding.
                    assert_frame_equal(*frames, rel_tol=1e-5, abs_tol=1e-8)
                    frames = [frame.filter(~pl.col("name").str.starts_with("law_")) for frame in frames]
                assert_frame_equal(*frames, check_exact=table.schema == "main", rel_tol=1e-8, abs_tol=1e-8)


def test_every_kind_gives_the_local_result_though_workers_are_killed(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_BATCH_ROWS", 1700)
    study, killed = write_study(tmp_path), []

    def kill_a_worker(label, done, total):
        if (label == "Deriving spells" and done and not killed) or label == "Fitting large":
            cluster.wait_for_workers(2)
            killed.append(min(cluster.run(os.getpid).values()))
            os.kill(killed[-1], signal.SIGKILL)

    local = pipelines.run(study, tmp_path / "local.duckdb", direct=True)
    remote = pipelines.run(study, direct=True, executor=cluster.scheduler.address, progress=kill_a_worker)
    assert (len(set(killed)), local.failed, remote.failed) == (2, {}, {})
    with Warehouse(remote) as warehouse:
        assert {kind for (kind,) in warehouse.rows("SELECT kind FROM results.models")} == set(KINDS) - {"counts"}
    assert_same(local, remote)


def test_counts_which_need_a_layout_of_their_own_give_the_local_result(cluster, tmp_path):
    rng, study = np.random.default_rng(2), tmp_path / "study.toml"
    pl.DataFrame({"years": rng.uniform(1, 5, 80), "n": rng.poisson(3, 80)}).write_csv(tmp_path / "moves.csv")
    study.write_text(
        """source = { path = "moves.csv", layout = "durations" }
        durations = { duration = "years", event = "0" }
        covariates.fixed = ["n"]
        storage.tables = "parquet"
        models.often = { kind = "counts", count = "n", formula = "1" }"""
    )
    remote = pipelines.run(study, direct=True, executor=cluster.scheduler.address)
    assert remote.failed == {}
    assert_same(pipelines.run(study, tmp_path / "local.duckdb", direct=True), remote)


def test_an_edited_model_is_fitted_to_tables_that_were_kept(cluster, tmp_path):
    project = Project.published(tmp_path / "study [1]")
    project.edit('formula = "x"', 'formula = "x + z"')
    remote = project.run(executor=cluster.scheduler.address)
    assert remote.computed == ("plan", "fit large")
    assert_same(remote, pipelines.run(project.study, tmp_path / "local.duckdb", direct=True))
    assert project.leftovers() == []


def test_workers_read_their_parts_and_write_the_tables(cluster, tmp_path):
    project, said = Project.published(tmp_path / "study [1]"), []
    local = project.warehouse.rename(tmp_path / "local.duckdb")
    for at, part in enumerate(pl.read_csv(project.panel, glob=False).iter_slices(20)):
        with (project.folder / f"part{at}.parquet").open("wb") as file:
            part.write_parquet(file)
    project.edit("panel.csv", "part*.parquet")
    project.add('[storage]\ntables = "parquet"')
    remote = project.run(executor=cluster.scheduler.address, notify=said.append)
    assert (said, len(list(project.folder.glob("*.parquet/*/spells.*")))) == ([], 3)
    assert_same(remote, local)


def test_monte_carlo_draws_fan_out(cluster, tmp_path, capsys):
    files = tmp_path / "local.duckdb", tmp_path / "remote.duckdb"
    for file, executor in zip(files, ("local", cluster.scheduler.address), strict=True):
        invoke(capsys, "montecarlo", "rates", "--draws", 20, "--direct", "--warehouse", file, "--executor", executor)
    assert_same(*files)


def test_a_cluster_of_its_own_admits_nobody_else_and_leaves_the_environment(tmp_path):
    before = dict(os.environ)
    with connection.connect(resources.Resources(tmp_path, threads=1, executor="dask"), shared=False) as own:
        assert own.address.startswith("tls://127.0.0.1:")
        # A client that trusts the cluster, but does not hold its key.
        stranger = Security(tls_ca_file=own.client.security.tls_ca_file, require_encryption=False)
        with pytest.raises((OSError, TypeError, RuntimeError)):
            Client(own.address, timeout=0.3, set_as_default=False, security=stranger)
        ports = own.client.run(lambda dask_worker: dask_worker.http_server.port).values()
        scheduler = own.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.http_server.port)
        for port in (*ports, scheduler):
            for page in ("health", "metrics", "json/identity.json", "info/main/workers.html"):
                assert httpx.get(f"http://127.0.0.1:{port}/{page}", trust_env=False, verify=False).status_code == 404
    assert dict(os.environ) == before


def test_an_executor_that_cannot_serve_is_named(cluster, tmp_path, capsys, monkeypatch):
    project = Project(tmp_path)
    run = ("run", project.study, "--direct", "--executor")
    assert "not local, dask, or an address" in invoke(capsys, *run, "spark", status=2).err
    monkeypatch.setattr(connection, "versions", lambda: {"code": "another"})
    assert "same version of Sojourn" in invoke(capsys, *run, cluster.scheduler.address, status=2).err
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "No Dask scheduler" in invoke(capsys, *run, f"tcp://127.0.0.1:{deaf.getsockname()[1]}", status=1).err
    assert not project.warehouse.exists()
