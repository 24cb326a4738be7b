import numpy as np
import polars as pl
import pytest

from sojourn import pipelines
from sojourn.models import fit, fit_models
from sojourn.pipelines.present import pages, report
from sojourn.pipelines.present.blocks import markdown
from sojourn.schemas.errors import StudyError
from sojourn.warehouse import Warehouse
from support.panels import counted_waves, tables_of, wide

# From a: 0.6 stay, 0.3 go to b and 0.1 to d. From b: 0.5 stay and 0.5 go to a.
STEPS = counted_waves({"aa": 18, "ab": 9, "ad": 3, "bb": 5, "ba": 5})
LIFE = {"kind": "multistate", "clock": "wave", "span": [0, 2], "absorbing": "d"}


def cell(model, start, state, quantity="time", column="estimate"):
    return model.expectancies.filter(start=start, state=state, quantity=quantity)[column].item()


def test_worked_on_paper():
    model = fit(STEPS, **LIFE)
    assert list(model.estimates) == ["a->b:Intercept", "a->d:Intercept", "b->a:Intercept"]
    assert [model.summary[key] for key in ("n_rows", "n_events", "message")] == [40, 17, None]
    assert model.curves.filter(profile="a->a")["estimate"].to_list() == pytest.approx([1, 0.6, 0.51])
    assert cell(model, "a", "a") == pytest.approx(0.5 + 0.6 + 0.51 / 2)
    assert cell(model, "a", "b", "ever") == pytest.approx(0.3 + 0.6 * 0.3)
    assert cell(model, "all", "d") == pytest.approx(0.75 * 0.18 + 0.25 * 0.025)
    # Ever in a, from b, is 1 - p^2 with p = 0.5 from 10 periods.
    assert cell(model, "b", "a", "ever", "std_error") == pytest.approx(0.025**0.5)
    assert cell(fit(STEPS, **LIFE, start={"b": 1}), "all", "d") == pytest.approx(0.025)
    predicted = model.predict(pl.DataFrame({"state": ["a", "b", "d", None]}))
    assert predicted["probability[d]"].to_list() == pytest.approx([0.1, 0, 1, None])
    assert model.predict(pl.DataFrame({"id": [1]}))["a->b"].item() == pytest.approx(0.3)


def test_other_widths_are_left_out_and_comparisons_use_the_rest():
    waves = counted_waves({"aabb": 9, "abaa": 7, "bbab": 5, "baaa": 4}).with_columns(
        wave=pl.col("wave").replace({0: 0, 1: 2, 2: 4, 3: 5}), x=pl.col("person_id") % 2
    )
    waves = waves.with_columns(same=pl.col("x"))
    small = {"kind": "multistate", "formula": "0 + same"}
    large = {"kind": "multistate", "formula": "x", "compare": "small", "clock": "wave", "span": [0, 4]}
    model = fit_models(waves, {"small": small, "large": large | {"profiles": {"p": {"x": [0, 1]}}}})["large"]
    assert (model.summary["n_rows"], model.statistics["n_other_width"], model.statistics["step"]) == (50, 25, 2)
    assert "markov" in model.summary["message"] and set(model.comparisons["df"]) == {2}
    assert cell(model, "a", "a") + cell(model, "a", "b") == pytest.approx(4)


def test_a_year_and_its_square_lose_no_digits():
    waves = counted_waves({"aabba": 9, "abaab": 7, "bbaba": 5, "baaaa": 4, "bbbbb": 3, "aaabb": 2})
    keys = {"kind": "multistate", "formula": "wave + I(wave**2)", "clock": "wave"}
    near, far = (fit(waves.with_columns(pl.col("wave") + at), span=[at, at + 4], **keys) for at in (0, 2000))
    for column in ("estimate", "std_error"):
        assert far.expectancies[column].to_list() == pytest.approx(near.expectancies[column].to_list(), rel=1e-2)


def test_a_cell_with_no_data_is_null_only_where_it_matters():
    model = fit(counted_waves({"aaa": 5, "aab": 3, "aba": 2, "abb": 4}), **LIFE | {"absorbing": []}, formula="C(wave)")
    assert cell(model, "a", "b") == pytest.approx(6 / 14 + 7 / 28)
    assert cell(model, "b", "b") is None and "NULL" in model.summary["message"]


def test_a_replicate_that_lacks_a_move_still_gives_errors():
    dies = pl.col("person_id").is_between(27, 29)
    waves = STEPS.with_columns(w=1.0, r1=1.0 - dies, r2=1.0 + dies)
    model = fit(waves, **LIFE | {"span": [0, 1]}, design={"weight": "w", "replicates": "r{n}", "method": "brr"})
    assert model.std_errors["a->d:Intercept"] is None
    assert cell(model, "a", "d", "ever", "std_error") == pytest.approx(((0.1**2 + (6 / 33 - 0.1) ** 2) / 2) ** 0.5)


def test_attrition_is_no_state():
    tables = tables_of(wide("aab", "ab.", "ba.", "bba"), spells={"attrition": "exit"})
    for kind in ("multistate", "flows"):
        model = fit(tables, kind=kind)
        assert (model.summary["n_rows"], model.summary["n_events"]) == (6, 4)
        assert sum(n for name, n in model.statistics.items() if name in ("n_unknown_end", "n_attrition")) == 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"span": [0, 1.5]}, "whole number of steps"),
        ({"span": None}, "go together"),
        ({"start": {"a": 0.5}}, "add up to 0.5"),
        ({"start": {"z": 1}}, "not a state"),
        ({"formula": "state"}, "cannot use `state`"),
        ({"formula": "period"}, "time in the spell"),
        ({"formula": "x", "profiles": {"p": {"x": [1]}}}, "each of the span's 2 steps"),
        ({"formula": "wave", "profiles": {"p": {"wave": 1}}}, "own clock"),
        ({"clock": "age"}, "moves by 2 for each unit"),
    ],
)
def test_refusals(keys, words):
    waves = counted_waves({"aab": 3, "abd": 3, "baa": 2}, x=pl.col("person_id") % 2, age=2 * pl.col("wave"))
    with pytest.raises(StudyError, match=words):
        fit(waves, **LIFE | keys)


STUDY = """
source = { path = "panel.csv" }
panel = { state = "s{wave}" }
spells = { absorbing = ["dead"], first_spell = "fresh" }
covariates = { fixed = ["x"], varying = { age = "age{wave}" } }
[models]
life = { kind = "multistate", formula = "age + x", clock = "age", span = [50, 70], profiles = { p = { x = 1 } } }
exits = { kind = "multinomial", formula = "age + x", where = "state = 'work'", profiles = { p = { x = 1, age = 60 } } }
moves = { kind = "flows", by = ["wave"] }
pooled = { kind = "flows", by = ["x"] }
"""


def chances(age, x):
    """Rows and columns are dead, out and work."""
    one, older = np.ones_like(age * x, dtype=float), (age - 60) / 10
    dies = np.exp(-4 + older) * one
    odds = np.array(
        [[one, 0 * one, 0 * one], [2 * dies, one, np.exp(-1.5 - older) * one], [dies, np.exp(-2 + older + x / 2), one]]
    )
    return np.moveaxis(odds / odds.sum(axis=1, keepdims=True), (0, 1), (-2, -1))


def test_recovers_a_simulated_working_life_and_shows_it(tmp_path):
    rng, people = np.random.default_rng(3), 2500
    x, age, state = rng.integers(2, size=people), rng.integers(48, 68, people), rng.integers(1, 3, people)
    columns = {"x": x}
    for wave in range(1, 8):
        columns |= {f"s{wave}": np.array(["dead", "out", "work"])[state], f"age{wave}": age}
        ends = chances(age, x)[np.arange(people), state].cumsum(axis=1)
        state, age = (rng.random(people)[:, None] > ends[:, :2]).sum(axis=1), age + 1
    pl.DataFrame(columns).write_csv(tmp_path / "panel.csv")
    (tmp_path / "study.toml").write_text(STUDY)
    path = [np.array([0, 0, 1])]
    for at in range(50, 70):
        path.append(path[-1] @ chances(np.array(at), 1))
    with Warehouse(pipelines.run(tmp_path / "study.toml", direct=True)) as warehouse:
        assert warehouse.rows("SELECT message FROM results.models") == [(None,)] * 4
        times = warehouse.polars("FROM results.expectancies WHERE start = 'work' AND quantity = 'time'")
        assert (
            np.abs(times["estimate"].to_numpy() - np.trapezoid(path, axis=0)) < 3 * times["std_error"].to_numpy()
        ).all()
        [(estimate, error)] = warehouse.rows(
            "SELECT estimate, std_error FROM results.coefficients WHERE term = 'out:x'"
        )
        assert abs(estimate - 0.5) < 3 * error
        assert f"| {times['estimate'][2]:.2f} |" in markdown(pages.show(warehouse, ["life"], "s"))
        assert "| x | state | next state | n | probability |" in markdown(pages.show(warehouse, ["pooled"], "s"))
        drawn = {
            "life:occupancy": "expected time",
            "life:expectancies": "mixture",
            "exits:incidence": "stacked",
            "exits:hazards": "Bands",
            "moves:flows": "each other state",
            "moves:shares": "observed waves",
            "pooled:flows": "intervals",
        }
        for name, words in drawn.items():
            assert words in report.plot(warehouse, name, tmp_path / "figure.svg")
