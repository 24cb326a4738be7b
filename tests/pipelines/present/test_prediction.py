import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

from sojourn.pipelines.present import prediction
from sojourn.pipelines.present.prediction import predict
from sojourn.warehouse import Warehouse
from support.commands import invoke, sojourn
from support.shown import AWKWARD, jobs


def rows(query):
    with Warehouse(jobs()) as warehouse:
        return warehouse.rows(query)


def test_a_file_in_and_a_file_out(tmp_path):
    (tmp_path / "new.csv").write_text("id;period;female;age\n007;2;1;30,5\n008;1;0;NA\n")
    sojourn("predict", jobs(), "exit", "new.csv", "-o", "out.parquet", cwd=tmp_path)
    b = dict(rows("SELECT term, estimate FROM results.coefficients WHERE model = 'exit'"))
    expected = expit(b["C(period)[2]"] + b["female"] + 30.5 * b["age"])
    found = pl.read_parquet(tmp_path / "out.parquet")
    assert found.select("id", "hazard").rows() == [("007", pytest.approx(expected)), ("008", None)]


def test_set_values_and_frames_give_the_stored_profile():
    stored = rows(f"SELECT estimate FROM results.curves WHERE profile = '{AWKWARD}' AND quantity = 'hazard' LIMIT 4")
    by_values = predict(jobs(), "exit", values={"female": [1, 0], "age": 30, "period": range(1, 5)})
    by_frame = predict(
        jobs(), "exit", pd.DataFrame({"period": [1, 2, 3, 4], "age": 99}), values={"female": 1, "age": 30}
    )
    assert by_values.height == 8
    for found in (by_values[:4], by_frame):
        np.testing.assert_allclose(found["hazard"], [row[0] for row in stored])


def test_the_warehouses_own_rows_in_any_batches(monkeypatch):
    query = "FROM person_spell_period WHERE state = '1' AND left_censored = 0"
    whole = predict(jobs(), "exit", query=query)
    assert whole["hazard"].sum() == pytest.approx(
        rows("SELECT n_events FROM results.models WHERE model = 'exit'")[0][0]
    )
    monkeypatch.setattr(prediction, "_BATCH_CELLS", 4_000)
    np.testing.assert_allclose(predict(jobs(), "exit", query=query)["hazard"], whole["hazard"])
    assert predict(jobs(), "exit", query=f"{query} AND false").columns == whole.columns


def test_other_kinds_on_the_command_line(capsys):
    assert "survival" in invoke(capsys, "predict", jobs(), "weibull", "--set", "female=0,1", "--set", "time=2.5").out
    assert "probability[2]" in invoke(capsys, "predict", jobs(), "moves", "--set", "state=1..3").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["exti", "--from", "spells"], "Did you mean 'exit'?"),
        (["spells", "--from", "spells"], "Name one: spells.A, spells.B, spells.C"),
        (["broken", "--from", "spells"], "failed, so it has no estimates"),
        (["table", "--from", "spells"], "stored nothing to predict from"),
        (["exit", "--from", "spells"], "no value for 'period'"),
        (["small", "--set", "period=99"], "no level 99"),
        (["small", "--set", "period"], "write NAME=VALUES"),
        (["small", "--set", "period=1..999999999"], "1,000,000 combinations"),
        (["small", "absent.csv"], "absent.csv"),
        (["small"], "Give the new rows"),
    ],
)
def test_refusals(capsys, arguments, message):
    assert message in invoke(capsys, "predict", jobs(), *arguments, status=2).err
