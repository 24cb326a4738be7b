"""Columns held once for each person give what they give in every row."""

import numpy as np
import polars as pl
import pytest

from sojourn.models.core import matrix
from sojourn.models.core.person_matrix import PersonMatrix
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms
from sojourn.schemas.errors import FitError

RNG = np.random.default_rng(0)
PERSON = np.repeat(np.arange(200), RNG.integers(1, 12, 200))
N = len(PERSON)
ROWS = pl.DataFrame(
    {
        "person_no": PERSON,
        **{name: RNG.normal(size=200)[PERSON] for name in "abc"},
        "female": RNG.integers(2, size=200)[PERSON],
        "town": RNG.integers(3, size=200)[PERSON],
        "period": RNG.integers(4, size=N),
        "wage": RNG.normal(size=N),
    }
)


def matrices(formula, rows=ROWS):
    terms = Terms.learn(formula, Shards.of(rows))
    return terms.matrix(rows, by_person=True), terms.matrix(rows)


@pytest.mark.parametrize(
    "formula",
    ["0 + a + b + c", "C(period) + C(town) + female + a + I(b**2) + C(town):c + wage + wage:a + female:C(period)"],
)
def test_every_operation_agrees_with_the_dense_matrix(formula, monkeypatch):
    monkeypatch.setattr(matrix, "_CHUNK", 37)
    x, plain = matrices(formula)
    assert isinstance(x, PersonMatrix)
    size, w, starts = x.shape[1], RNG.random(N), np.array([0, 5, 90])
    beta, mix = RNG.normal(size=size), np.eye(size) + np.eye(size, k=1) * (np.arange(size) % 2)
    changed = [(x, plain.dense()), (x.shifted(beta), plain.dense() - beta), (x.mixed(mix), plain.dense() @ mix)]
    for one, dense in changed:
        assert one.dense() == pytest.approx(dense)
        assert one.dot(beta) == pytest.approx(dense @ beta)
        assert one.tdot(w) == pytest.approx(w @ dense)
        chunked = sum(part.reduce_gram(w[rows]) for rows, part in one.chunks())
        assert one.expand_gram(chunked) == pytest.approx((dense.T * w) @ dense)
        assert one.sum_runs(starts, w) == pytest.approx(np.add.reduceat(dense * w[:, None], starts))
        assert one.largest == pytest.approx(np.abs(dense).max(axis=0))
        assert one.sizes(np.abs(beta)) == pytest.approx(np.abs(dense / beta).max(axis=1))


def test_a_column_that_changes_for_one_person_is_held_by_row():
    x, plain = matrices("a + b + c", ROWS.with_columns(ROWS["c"].clone().scatter(int(np.argmin(np.diff(PERSON))), 9)))
    assert x.by_person.shape == (200, 2)
    assert x.dense() == pytest.approx(plain.dense())


def test_a_fixed_column_that_is_not_finite_is_refused():
    with pytest.raises(FitError, match=r"np.log\(a\): not a finite"):
        Terms.learn("np.log(a) + b + c", Shards.of(ROWS)).matrix(ROWS, by_person=True)


def test_terms_worked_out_once_for_a_run_of_rows_or_a_set_of_cells_are_those_of_each_row():
    rows = ROWS.with_columns(state=pl.Series(["in", "out"]).gather(np.arange(N) // 9 % 2))
    terms = Terms.learn("0 + state + a:state", Shards.of(rows))
    for part in (rows, rows.reverse(), rows.filter(state="out"), rows.filter(state="in")):
        dummies = np.array([part["state"] == "in", part["state"] == "out"]).T
        assert terms.matrix(part).dense() == pytest.approx(np.hstack([dummies, dummies * part.select("a").to_numpy()]))
