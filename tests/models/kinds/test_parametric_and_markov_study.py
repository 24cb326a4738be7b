"""Both kinds from a simulated wide panel, through the whole pipeline."""

import duckdb
import numpy as np
import polars as pl
import pytest

from sojourn.pipelines import run

WAVES = [0, 1, 2, 3, 5, 7, 8]
STUDY = """
name = "panel"
source = { path = "panel.csv" }
panel = { state = "s{wave}" }
covariates = { fixed = ["x"], varying = { z = "z{wave}" } }
spells = { first_spell = "fresh", absorbing = ["out"] }

[models]
markov = { kind = "markov", formula = "x + z" }
varying = { kind = "parametric", formula = "x + z", compare = "fixed_periods" }
fixed = { kind = "parametric", formula = "x" }
fixed_periods = { kind = "parametric", formula = "x", rows = "periods" }
piecewise = { kind = "parametric", formula = "x + z", distribution = "piecewise", breaks = [4], compare = "varying" }
"""


@pytest.fixture(scope="module")
def sql(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("study"), np.random.default_rng(1)
    columns, out = {"x": random.integers(2, size=1500)}, np.zeros(1500, dtype=bool)
    for wave, width in zip(WAVES, np.diff(WAVES, append=9), strict=True):
        z = random.normal(size=1500)
        columns |= {f"s{wave}": np.where(out, "out", "in"), f"z{wave}": z}
        out = out | (random.exponential(size=1500) < 0.2 * np.exp(0.5 * columns["x"] - 0.3 * z) * width)
    pl.DataFrame(columns).write_csv(folder / "panel.csv")
    (folder / "study.toml").write_text(STUDY)
    assert not run(folder / "study.toml", direct=True).failed
    with duckdb.connect(folder / "panel.duckdb", read_only=True) as con:
        yield lambda query: con.execute(query).fetchall()


def coefficients(sql, model):
    return np.array(sql(f"SELECT estimate, std_error FROM results.coefficients WHERE model = '{model}'")).T


def test_grouped_exponential_recovers_the_truth_and_equals_a_one_way_chain(sql):
    estimates, errors = coefficients(sql, "varying")
    assert (np.abs(estimates - [np.log(0.2), 0.5, -0.3]) < 3 * errors).all()
    assert coefficients(sql, "markov")[0] == pytest.approx([np.exp(estimates[0]), *estimates[1:]])


def test_spells_and_periods_agree(sql):
    assert coefficients(sql, "fixed") == pytest.approx(coefficients(sql, "fixed_periods"))


def test_comparisons_find_the_covariate_and_no_break(sql):
    p_values = dict(sql("SELECT model, p_value FROM results.comparisons"))
    assert p_values["varying"] < 1e-9 < 0.01 < p_values["piecewise"]
    assert "markov" in sql("SELECT message FROM results.models WHERE model = 'piecewise'")[0][0]
