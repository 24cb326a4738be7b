"""`sojourn simulate`, and the recovery of each process's parameters by the study that it writes."""

import shutil
from pathlib import Path

import polars as pl
import pytest

from sojourn.models.simulation import catalogue
from sojourn.pipelines import run
from sojourn.warehouse import Warehouse
from support.commands import invoke

ROOT = Path(__file__).parents[3]


def coefficients(study):
    """Each (model, term) with its estimate and standard error."""
    assert not run(study, study.with_suffix(".duckdb"), direct=True).failed
    with Warehouse(study.with_suffix(".duckdb")) as warehouse:
        rows = warehouse.rows("SELECT model, term, estimate, std_error FROM results.coefficients")
    return {(model, term): (estimate, error) for model, term, estimate, error in rows}


@pytest.mark.parametrize("process", catalogue.PROCESSES)
def test_the_study_recovers_the_true_parameters(process, tmp_path, capsys):
    invoke(capsys, "simulate", process, "-o", tmp_path / "it's.csv")
    found = coefficients(tmp_path / "it's.toml")
    truth = pl.read_csv(tmp_path / "it's.truth.csv").rows()
    assert len(truth) >= 3
    for model, term, value in truth:
        estimate, error = found[model, term]
        assert abs(estimate - value) < 3.5 * error, (model, term)


def test_the_mobility_example_has_eight_models(tmp_path, capsys):
    invoke(capsys, "simulate", "ageing", "-o", tmp_path / "panel.csv", "--people", 2297, "--waves", 11, "--no-study")
    found = coefficients(Path(shutil.copy(ROOT / "examples/mobility/study.toml", tmp_path)))
    assert len({model for model, _ in found}) == 8
    for direction in ("backward", "forward"):
        estimate, error = found[f"{direction}_age", "farm"]
        assert abs(estimate + 0.5) < 3 * error


def test_cox_clocks_agree_on_spells_and_on_periods(tmp_path, capsys):
    invoke(capsys, "simulate", "ageing", "-o", tmp_path / "panel.csv", "--people", 1500, "--no-study")
    models = {
        "first_wave": 'clock = "age"',
        "on_spells": 'clock = "age + start_wave - 1"',
        "on_periods": 'clock = "age + wave - 1"',
        "calendar": 'clock = "calendar"',
        "calendar_split": 'clock = "calendar"\nwhere = "period > 0"',
    }
    study = '[source]\npath = "panel.csv"\n[panel]\nevent = "event{wave}"\n[covariates]\nfixed = ["age", "farm"]\n'
    for name, keys in models.items():
        study += f'[models.{name}]\nkind = "cox"\nformula = "farm"\nleft_censored = "keep"\n{keys}\n'
    (tmp_path / "study.toml").write_text(study)
    found = {model: values for (model, _), values in coefficients(tmp_path / "study.toml").items()}
    assert found["on_spells"] == pytest.approx(found["first_wave"])
    assert found["on_periods"] == pytest.approx(found["first_wave"])
    assert found["calendar_split"] == pytest.approx(found["calendar"])
    # Farmers are older, so the calendar clock credits farming with some of age's effect.
    assert abs(found["on_spells"][0] + 0.5) < 3 * found["on_spells"][1]
    assert found["calendar"][0] < found["on_spells"][0]


def test_a_seed_gives_one_panel_in_either_format_and_in_batches(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(catalogue, "_CELLS", 100)
    for name, seed in (("a.csv", 3), ("b.parquet", 3), ("c.csv", 4)):
        invoke(capsys, "simulate", "weibull", "-o", tmp_path / name, "--people", 45, "--waves", 5, "--seed", seed)
    first = pl.read_csv(tmp_path / "a.csv")
    assert first["id"].to_list() == list(range(1, 46))
    assert first.rows() == pl.read_parquet(tmp_path / "b.parquet").rows() != pl.read_csv(tmp_path / "c.csv").rows()


def test_nothing_is_overwritten_unasked(tmp_path, capsys):
    (tmp_path / "panel.toml").write_text("mine")
    arguments = "simulate", "-o", tmp_path / "panel.csv", "--people", 10
    assert "--force" in invoke(capsys, *arguments, status=2).err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    invoke(capsys, *arguments, "--force")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["panel.csv", "panel.toml", "panel.truth.csv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["weibul"], "Did you mean 'weibull'"), (["-o", "panel.dta"], ".parquet"), (["--waves", 10**6], "limit")],
)
def test_bad_arguments(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in invoke(capsys, "simulate", *arguments, status=2).err


def test_help_names_every_process(capsys):
    text = invoke(capsys, "simulate", "--help").out
    assert all(name in text for name in catalogue.PROCESSES)
