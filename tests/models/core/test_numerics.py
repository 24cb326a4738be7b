import numpy as np
import polars as pl
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn.models import fit
from sojourn.models.core.arrays import group_rows
from sojourn.models.core.newton import Evaluation, maximise
from sojourn.models.core.shards import Shards, Workbench
from sojourn.models.core.table import FrameTable
from sojourn.models.core.terms import Terms
from sojourn.schemas.errors import FitError
from support.periods import rossi_periods


@pytest.mark.parametrize(
    "formula",
    [
        "1",
        "0 + noise",
        "0 + C(period) + state + np.log10(period):fin + noise",
        "C(educ, contr.sum) * noise + C(age > 25):state",
        "cr(noise, df=4) + poly(prio, 3) + C(np.minimum(period, 5)) + standardize(age):fin",
    ],
)
def test_the_matrix_of_each_batch_is_formulaic_s_for_the_whole(formula):
    rows = rossi_periods().filter(pl.col("person_id") < 120).with_columns(person_no="person_id")
    shards = FrameTable(rows, 700).shards({name: f'"{name}"' for name in rows.columns}, None)
    terms = Terms.learn(formula, shards)
    expected = model_matrix(formula, rows.to_pandas())
    assert terms.names == list(expected.columns)
    np.testing.assert_allclose(np.vstack(list(shards.map(lambda f: terms.matrix(f).dense()))), expected, atol=1e-12)
    x, dense, values = terms.matrix(rows), expected.to_numpy(float), rows["w"].to_numpy()
    np.testing.assert_allclose(x.gram(values), (dense.T * values) @ dense, atol=1e-8)
    np.testing.assert_allclose(x.dot(x.tdot(values)), dense @ (values @ dense))
    starts = np.array([0, 3, 500])
    np.testing.assert_allclose(x.sum_runs(starts, values), np.add.reduceat(dense * values[:, None], starts), atol=1e-9)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.none() | st.integers(-(2**40), 2**40) | st.integers(0, 2),
            st.none() | st.sampled_from(["a", "b", ""]),
            st.none() | st.sampled_from([0.5, -1.0, 1e300]),
            st.integers(-128, 127),
        ),
        min_size=1,
    )
)
def test_rows_share_a_group_exactly_when_they_are_equal(rows):
    frame = pl.DataFrame(rows, {"i": pl.Int64, "s": pl.String, "f": pl.Float64, "b": pl.Int8}, orient="row")
    group, member = group_rows(frame, frame.columns)
    assert len(member) == len(set(rows))
    assert frame[member[group]].rows() == rows


def test_shards_past_the_room_go_to_disk_and_are_cleared(tmp_path):
    workspace = Workbench(threads=2, room=1700, scratch=tmp_path)
    kept = Shards([lambda k=k: k for k in range(5)], workspace).keep(lambda k: np.full(100, float(k)))
    assert len(list(tmp_path.iterdir())) == 3
    assert list(kept.map(np.mean)) == [0, 1, 2, 3, 4]
    del kept
    assert (list(tmp_path.iterdir()), workspace.room) == ([], 1700)


def test_only_shards_past_the_room_are_worked_out_again():
    workspace, read = Workbench(room=1700), []
    shards = Shards([lambda k=k: read.append(k) or k for k in range(3)], workspace)
    kept = shards.keep(lambda k: np.full(100, float(k)), spill=False)
    assert list(kept.map(np.mean)) == list(kept.map(np.mean)) == [0, 1, 2]
    assert read == [0, 1, 2, 2]
    del kept
    assert workspace.room == 1700


def test_newton_climbs_out_of_a_convex_stretch():
    def cauchy(theta):
        d = theta[0] - 3
        return Evaluation(
            -np.log1p(d * d), np.array([-2 * d / (1 + d * d)]), np.array([[2 * (1 - d * d) / (1 + d * d) ** 2]])
        )

    maximum = maximise(cauchy, np.array([-10.0]))
    assert (maximum.theta[0], maximum.inverse()[0, 0], maximum.notes) == (pytest.approx(3), pytest.approx(0.5), {})


def test_an_unbounded_likelihood_and_a_saddle_are_failures():
    with pytest.raises(FitError, match="did not converge"):
        maximise(lambda t: Evaluation(np.log(t[0]), 1 / t, np.diag(1 / t**2)), np.ones(1))
    with pytest.raises(FitError, match="no maximum"):
        maximise(lambda t: Evaluation(t[0] ** 2 - t[1] ** 2, 2 * t * [1, -1], np.diag([-2.0, 2])), np.array([0, 1.0]))


@pytest.mark.parametrize("distribution", ["weibull", "loglogistic", "exp_power", "gompertz"])
@pytest.mark.parametrize("end", [1, 3, 40])
def test_one_bracket_cannot_give_a_shape(distribution, end):
    # Only S(end) is known, so the likelihood is a curved ridge, seen through a differenced Hessian.
    brackets = pl.DataFrame({"lower": [0] * 30 + [end] * 50, "upper": [end] * 30 + [None] * 50})
    with pytest.raises(FitError, match="may not determine the shape"):
        fit(brackets, kind="parametric", distribution=distribution)
