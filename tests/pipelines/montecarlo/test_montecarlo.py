import duckdb
import pytest

from sojourn import pipelines
from sojourn.warehouse import Warehouse
from support.commands import invoke

RATES = "results.montecarlo_rates"


def simulate(capsys, path, *arguments, status=0):
    return invoke(capsys, "montecarlo", "--warehouse", path, "--direct", *arguments, status=status)


def test_a_study_is_published_beside_the_other_and_an_analysts_table(tmp_path, capsys):
    path = tmp_path / "simulated.duckdb"
    assert "last_spell_far" in simulate(capsys, path, "rates", "--draws", 20).out
    with duckdb.connect(path) as con:
        con.execute("CREATE TABLE mine AS SELECT 42 AS answer")
    assert "recent" in simulate(capsys, path, "truncation", "--draws", 2, "--seed", 5).out
    with Warehouse(path) as warehouse:
        assert warehouse.rows(f"SELECT count(*), max(n_draws), max(seed) FROM {RATES}") == [(40, 20, 1979)]
        assert warehouse.rows("SELECT count(bias), max(seed) FROM results.montecarlo_truncation") == [(72, 5)]
        assert warehouse.rows("mine") == [(42,)]
        assert warehouse.rows("SELECT run_id, status FROM meta.runs ORDER BY 1") == [(1, "ok"), (2, "ok")]
        assert all(comment for *_, comment in warehouse.columns(RATES) + warehouse.columns("montecarlo_truncation"))


def test_the_seed_alone_decides_the_figures(tmp_path, capsys):
    path = tmp_path / "simulated.duckdb"
    for seed in (1, 2, 1):
        simulate(capsys, path, "rates", "--draws", 10, "--seed", seed)
    with Warehouse(path) as warehouse:
        runs = warehouse.polars("history.montecarlo_rates").partition_by("run_id", include_key=False)
    assert runs[0].equals(runs[2])
    assert (runs[0]["mean"] != runs[1]["mean"]).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["rate"], "Did you mean 'rates'"), (["--draws", 1], "at least 2"), (["--seed=-1"], "--seed")],
)
def test_bad_arguments_are_refused(tmp_path, capsys, arguments, words):
    assert words in simulate(capsys, tmp_path / "none.duckdb", *arguments, status=2).err
    assert not (tmp_path / "none.duckdb").exists()


def test_a_studys_warehouse_and_other_files_are_left_alone(tmp_path, capsys):
    (tmp_path / "spells.csv").write_text("t,e\n1,1\n2,0\n")
    (tmp_path / "study.toml").write_text(
        'name = "real"\n[source]\npath = "spells.csv"\nlayout = "durations"\n[durations]\nduration = "t"\nevent = "e"\n'
    )
    for path in (pipelines.run(tmp_path / "study.toml", direct=True).warehouse, tmp_path / "spells.csv"):
        before = path.read_bytes()
        assert path.name in simulate(capsys, path, status=2).err
        assert path.read_bytes() == before
