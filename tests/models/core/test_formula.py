import json

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit
from sojourn.models.core.formula import parse
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.schemas.errors import StudyError

ROWS = pl.DataFrame(
    {
        "a": [1, 2, 2, 1],
        "b": [2, 2, 0, 1],
        "big": [3_000_000, 1, -4_000_000, 2],
        "state": ["1", "2", "2", "10"],
        "hours": [40.0, None, None, 10.0],
    }
)


def column(formula, rows=ROWS):
    return Terms.learn(f"0 + {formula}", Shards.of(rows)).matrix(rows).dense()[:, -1].tolist()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(a == 1 & b == 2)", [1, 0, 0, 0]),
        ("I(a == 2 & b)", [0, 1, 0, 0]),
        ("I(a == 1 && b == 1 || b == 0)", [0, 0, 1, 1]),
        ("I(a == 1 and not b == 2)", [0, 0, 0, 1]),
        ("{a == 2 | b == 1}", [0, 1, 1, 1]),
        ("I((a & b) == 1)", [1, 1, 0, 1]),
        ("I((b & 2) > 0)", [1, 1, 0, 0]),
        ("I(b & 2 == 2)", [1, 1, 0, 0]),
        ("b.isin([*range(2)])", [0, 0, 1, 1]),
        ("I(~b)", [0, 0, 1, 0]),
        ("I(~a == 1)", [0, 1, 1, 0]),
        ("I(~(a > 1) * b)", [2, 0, 0, 1]),
        ("I(0 < b < 2)", [0, 0, 0, 1]),
        ("I(b in [0, 1])", [0, 0, 1, 1]),
        ("I((a > 1) + (b > 1))", [1, 2, 1, 0]),
        ("I((a > 1) - (b > 1))", [-1, 0, 1, 0]),
        ("np.add(a > 1, b.isin([2]))", [1, 2, 1, 0]),
        ("I(-(a > 1))", [0, -1, -1, 0]),
        ("np.exp(a > 1)", [1, np.e, np.e, 1]),
        ("I(big**3)", [27e18, 1, -64e18, 8]),
        ("I(big * big * big)", [27e18, 1, -64e18, 8]),
        ("np.power(big, 3)", [27e18, 1, -64e18, 8]),
        ("poly(big, 3, raw=True)", [27e18, 1, -64e18, 8]),
        ("big:I(big**2)", [27e18, 1, -64e18, 8]),
        ("I(a**-1)", [1, 0.5, 0.5, 1]),
        ("np.reciprocal(a)", [1, 0.5, 0.5, 1]),
        ("exp10(b)", [100, 100, 1, 10]),
        ("I(state == 2)", [0, 1, 1, 0]),
        ("state.isin([1, 10])", [1, 0, 0, 1]),
        ("I(a != '2')", [1, 0, 0, 1]),
        ("I(state + '&' == '2&')", [0, 1, 1, 0]),
        ("I(state.str[0] == '1')", [1, 0, 0, 1]),
        ("I((a > 1).astype(int))", [0, 1, 1, 0]),
    ],
)
def test_a_factor_means_what_a_statistician_would(formula, expected):
    assert column(formula) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "missing"),
    [
        ("C(b, levels=[1, 2])", [2]),
        ("C(b.map({1: 'low', 2: 'high'}))", [2]),
        ("I(b / b > 0.5)", [2]),
        ("I(np.log(big) > 1)", [2]),
        ("np.where(b == 2, hours > 30, 0)", [1]),
        ("np.where(b == 2, np.where(hours > 30, 2, 1), 0)", [1]),
        ("np.where(a == 1, hours, 0)", []),
        ("hours.fillna(0)", []),
    ],
)
def test_a_row_with_no_level_or_no_truth_is_missing(formula, missing):
    assert parse(formula).missing(ROWS).arg_true().to_list() == missing


@pytest.mark.parametrize("formula", ["I(a == 1 | 2)", "np.maximum(a, b, big)", "I(a - a[0])", "I(a if b else 0)"])
def test_what_has_no_one_meaning_is_refused(formula):
    with pytest.raises(StudyError, match="formula"):
        parse(formula)


@pytest.mark.parametrize("name", ["class", "in", "lambda", "C", "I", "np", "center", "int", "Sum", "x.y", "`a: b`"])
def test_any_name_serves_for_a_covariate(name):
    rows = ROWS.with_columns(pl.col("b").alias(name.strip("`")))
    formula = "0 + C({0}) + {0} + center({0}):a + I({0} > 1) + np.exp({0})"
    terms, usual = (Terms.learn(formula.format(given), Shards.of(rows)) for given in (name, "b"))
    stored = Terms.from_json(json.loads(json.dumps(terms.to_json())))
    assert terms.names[0] == f"C({name})[0]"
    np.testing.assert_array_equal(stored.new_matrix(rows[:1], "rows"), usual.new_matrix(rows[:1], "rows"))


def test_names_that_differ_only_in_a_sign_learn_apart():
    rows = ROWS.select(pl.col("a").alias("x y"), pl.col("b").alias("x-y"), x_y="a")
    assert column("center(`x y`) + center(x_y) + center(`x-y`)", rows) == [0.75, 0.75, -1.25, -0.25]


def test_whole_numbers_name_their_levels_as_whole():
    assert Terms.learn("C(a * 10 + 1)", Shards.of(ROWS)).names == ["Intercept", "C(a * 10 + 1)[T.21]"]


def test_unlisted_levels_are_left_out_and_counted():
    spells = pl.DataFrame({"duration": range(1, 10), "event": 1, "degree": [1, 2, 3] * 3})
    listed = fit(spells, kind="cox", formula="C(degree, levels=[1, 2])")
    alone = fit(spells.filter(pl.col("degree") < 3), kind="cox", formula="C(degree)")
    assert listed.summary["n_dropped"] == 3
    assert list(listed.estimates.values()) == pytest.approx(list(alone.estimates.values()))
    assert listed.predict(pl.DataFrame({"degree": [3]}))["hazard_ratio"].to_list() == [None]


def test_a_model_stored_under_numpy_s_meaning_predicts_under_it():
    stored = Terms.learn("I((a > 1) + (b > 1))", Shards.of(ROWS)).to_json()
    del stored["plain"]
    assert Terms.from_json(stored).new_matrix(ROWS, "rows")[:, 1].tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("most", [10**6, 500])
def test_means_and_spreads_are_those_of_all_the_people(most, monkeypatch):
    monkeypatch.setattr("sojourn.models.core.learning.MOST_ROWS", most)
    rng = np.random.default_rng(0)
    rows = pl.DataFrame({"x": rng.normal(5, 2, 3000), "_n": rng.integers(1, 4, 3000)})
    terms = Terms.learn("0 + scale(x) + I(center(x**2)) + bs(x, df=4) + C(x > 5)", Shards.of(rows[:1000], rows[1000:]))
    people = terms.matrix(rows).dense().repeat(rows["_n"].to_numpy(), axis=0)
    assert [*people[:, :2].mean(axis=0), people[:, 0].std(ddof=1)] == pytest.approx([0, 0, 1], abs=1e-10)


@pytest.mark.parametrize("name", ["exit", "_w", "_row"])
def test_a_covariate_cannot_stand_in_for_a_column_of_the_fit(name):
    spells = pl.DataFrame({"duration": range(1, 7), "event": 1, name: [0, 1] * 3})
    with pytest.raises(StudyError, match="Rename"):
        fit(spells, kind="parametric", formula=name)
