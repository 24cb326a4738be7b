import numpy as np
import polars as pl
import pytest
from scipy.linalg import expm

from sojourn.models import fit, fit_models
from sojourn.schemas.errors import FitError, StudyError
from support import rossi
from support.panels import counted_waves as panel

# R's msm has no weights. These maximise the weighted sum of log(MatrixExp(Q, gap)) by Newton's method. Errors are from
# svytotal() of the differenced scores times the inverse Hessian, and from withReplicates().
WEIGHTED = [0.0077247587, 0.048600668, 0.0039565013, 0.042530956]
SURVEY = {
    "cluster": [0.0011103192, 0.003861107, 0.0010630517, 0.0039096125],
    "design": [0.00081426476, 0.0033603767, 0.0010679252, 0.0041058696],
    "replicate": [0.001110704, 0.0030979603, 0.0011010598, 0.002001049],
}


def markov(frame, **keys):
    return fit(frame, kind="markov", **keys)


def notes(model):
    return dict(model.coefficients.select("term", "note").iter_rows())


def test_two_states_worked_on_paper():
    # Over a step of 2, P(a -> b) = 0.2 and P(b -> a) = 0.3. The rates sum to -log(1 - 0.2 - 0.3) / 2, split as 2 to 3.
    model = markov(panel({"a.a": 8, "a.b": 2, "b.a": 3, "b.b": 7, "a": 1}).reverse())
    total = np.log(2) / 2
    assert model.estimates == pytest.approx({"a->b": 0.4 * total, "b->a": 0.6 * total})
    assert [model.summary[name] for name in ("n_rows", "n_events", "n_persons")] == [20, 5, 20]
    assert model.statistics["n_last_waves"] == 21
    assert model.statistics["mean_sojourn[a]"] == pytest.approx(1 / (0.4 * total))
    assert model.statistics["saturated_chi2"] == pytest.approx(0, abs=1e-9)
    at_2 = model.curves.filter(profile="a->b", time=2).row(0, named=True)
    assert (at_2["estimate"], at_2["std_error"]) == pytest.approx((0.2, (0.2 * 0.8 / 10) ** 0.5))
    assert model.curves.filter(profile="b")["estimate"].to_list() == pytest.approx([0.45, 0.45])


def test_matches_msm():
    # msm(state ~ wave, person_id, qmatrix), then sojourn.msm() and pmatrix.msm(t = 10). Its optimiser gives 5 digits.
    model = markov(rossi.waves(), absorbing="jail", variance="model")
    assert model.summary["deviance"] == pytest.approx(3634.0693)
    expected = {"no->jail": 0.0086585909, "no->yes": 0.047849709, "yes->jail": 0.0030191473, "yes->no": 0.040778701}
    assert model.estimates == pytest.approx(expected, rel=1e-5)
    errors = [0.0010796754, 0.0028266674, 0.00084264244, 0.0029476448]
    assert list(model.std_errors.values()) == pytest.approx(errors, rel=1e-4)
    variances = model.tables["covariance"].filter(pl.col("term") == pl.col("other_term"))["value"]
    assert variances.sqrt().to_list() == pytest.approx(errors, rel=1e-4)
    stay = [model.statistics[f"mean_sojourn{part}[no]"] for part in ("", "_se")]
    assert stay == pytest.approx([17.696515, 0.94187615], rel=1e-5)
    assert model.curves.filter(profile="no->jail", time=10)["estimate"].item() == pytest.approx(0.073365764, rel=1e-5)
    predicted = model.predict(pl.DataFrame({"state": ["yes", None], "time": 10}))
    assert predicted["probability[no]"].to_list() == [pytest.approx(0.25523651, rel=1e-5), None]


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (3e9, 1e6)])
def test_covariates_match_msm(shift, scale):
    # msm(..., covariates = ~ fin + prio, center = FALSE). A covariate that is unknown in jail must cost no arrest.
    prio = pl.when(pl.col("state") != "jail").then(shift + scale * pl.col("prio"))
    keys = {"kind": "markov", "absorbing": "jail", "variance": "model"}
    specs = {"none": keys, "both": keys | {"formula": "fin + prio", "compare": "none"}}
    model = fit_models(rossi.waves().with_columns(prio=prio), specs, batch_rows=1500)["both"]
    assert model.summary["deviance"] == pytest.approx(3597.4887)
    assert model.comparisons.select("chi2", "df").row(0) == pytest.approx((3634.0693 - 3597.4887, 8), abs=1e-3)
    effects = model.coefficients.filter(pl.col("term").str.ends_with(":prio")).select("estimate", "std_error") * scale
    assert effects["estimate"].to_list() == pytest.approx(
        [0.032334015, -0.072027948, 0.22985557, 0.021251868], abs=1e-5
    )
    assert effects["std_error"].to_list() == pytest.approx([0.04174706, 0.024963854, 0.06564181, 0.026985395], rel=1e-3)


@pytest.mark.parametrize("variance", SURVEY)
def test_matches_survey(variance):
    model = markov(rossi.waves(), absorbing="jail", design=rossi.DESIGNS[variance])
    assert list(model.estimates.values()) == pytest.approx(WEIGHTED, rel=1e-6)
    assert list(model.std_errors.values()) == pytest.approx(SURVEY[variance], rel=1e-5)


def test_wald_test_profiles_and_paths():
    profiles = {"aided": {"fin": 1}, "late": {"fin": [0, 0, 1]}}
    keys = {"kind": "markov", "absorbing": "jail"}
    specs = {"none": keys, "fin": keys | {"formula": "fin", "compare": "none", "profiles": profiles}}
    model = fit_models(rossi.waves(), specs)["fin"]
    theta = np.array(list(model.estimates.values()))
    covariance = model.tables["covariance"]["value"].to_numpy().reshape(8, 8)[1::2, 1::2]
    assert model.comparisons["chi2"][0] == pytest.approx(theta[1::2] @ np.linalg.solve(covariance, theta[1::2]))

    def step(fin):
        a, b, c, d = theta[::2] * np.exp(fin * theta[1::2])
        return expm([[0, 0, 0], [a, -a - b, b], [c, d, -c - d]])

    late = model.curves.filter(profile="late, no->yes")["estimate"]
    assert (len(late), late[-1]) == (3, pytest.approx((step(0) @ step(0) @ step(1))[1, 2]))
    stay = model.predict(pl.DataFrame({"fin": [1]}))["mean_sojourn[yes]"].item()
    assert stay == pytest.approx(model.statistics["mean_sojourn[aided, yes]"])


def test_predicted_shares_allow_for_deaths_and_show_a_wrong_model():
    # Half die in each step, and the dead have no further rows.
    assert markov(panel({"ax": 4, "aax": 2, "aaa": 2})).statistics["largest_share_error"] == pytest.approx(0, abs=1e-9)
    # All moves come in the first step, which constant rates cannot follow: they give a quarter, not a half, by wave 1.
    shares = markov(panel({"aaaa": 6, "abbb": 6}), transitions="a -> b").curves.filter(profile="b", time=1)
    assert dict(shares.select("quantity", "estimate").iter_rows()) == pytest.approx(
        {"observed_share": 0.5, "predicted_share": 0.25}
    )


def test_a_rate_on_the_boundary_is_zero_and_the_rest_are_those_without_it():
    # Moves from a to c are fewer than the path through b explains, so the matrix logarithm has a negative entry.
    frame = panel({"aa": 50, "ab": 30, "ac": 1, "bb": 40, "bc": 30, "ba": 5, "cc": 20, "cb": 4})
    free, held = markov(frame), markov(frame, transitions=["a->b", "b->a", "b->c", "c->b"])
    assert free.estimates == pytest.approx(held.estimates | {"a->c": 0, "c->a": 0})
    assert free.std_errors == pytest.approx(held.std_errors | {"a->c": None, "c->a": None})
    assert free.statistics["mean_sojourn_se[a]"] == pytest.approx(held.statistics["mean_sojourn_se[a]"])
    assert "boundary" in notes(free)["a->c"] and "a->c, c->a is 0" in free.summary["message"]


def test_a_group_that_never_moves_has_no_effect_to_estimate():
    frame = panel({"aa": 30, "ab": 10, "ba": 5, "bb": 10}, x=pl.col("person_id") < 10)
    model = markov(frame, formula="x", profiles={"p": {"x": 1}})
    assert model.estimates == pytest.approx(
        markov(frame.filter(~pl.col("x"))).estimates | {"a->b:x": None, "b->a:x": None}
    )
    assert model.predict(pl.DataFrame({"x": [1]})).select("a->b", "b->a").row(0) == (0, None)


def test_a_matrix_with_no_generator_gives_no_rates():
    # More swap than stay: the determinant is negative. The best a chain can do is to forget where it was.
    model = markov(panel({"aa": 3, "ab": 7, "ba": 6, "bb": 4}))
    assert model.estimates == {"a->b": None, "b->a": None}
    assert model.summary["log_likelihood"] == pytest.approx(9 * np.log(0.45) + 11 * np.log(0.55))
    assert "no generator" in model.summary["message"]
    assert model.statistics["mean_sojourn[a]"] is None
    assert model.curves.filter(profile="a->b")["estimate"].to_list() == pytest.approx([0.55])


def test_a_state_that_no_one_is_seen_to_stay_in():
    fleeting = markov(panel({"ab": 2, "ac": 3, "bb": 30, "bc": 10}), transitions=["a->b", "b->c"], absorbing="c")
    assert fleeting.estimates == {"a->b": None, "b->c": pytest.approx(-np.log(32 / 45))}


def test_steps_out_of_an_absorbing_state_are_counted():
    model = markov(panel({"aa": 5, "axx": 3, "axa": 1}), absorbing="x")
    assert model.estimates == pytest.approx({"a->x": -np.log(5 / 9)})
    assert (model.statistics["n_absorbing"], model.statistics["n_left_absorbing"]) == (3, 1)
    assert "1 steps leave an absorbing state" in model.summary["message"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transitions": ["a->b"]}, r"no path allows these steps in the data: b->a \(2\)"),
        ({"transitions": ["a->bb"]}, "Did you mean 'a->b'"),
        ({"transitions": ["b->a"], "absorbing": "b"}, "leaves an absorbing state"),
        ({"absorbing": "z"}, "not a state"),
        ({"formula": "0 + wave"}, "needs its intercept"),
        ({"formula": "state"}, "cannot use `state`"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(StudyError, match=message):
        markov(panel({"aa": 5, "ab": 2, "ba": 2, "bb": 5}), **keys)


def test_data_that_cannot_serve():
    with pytest.raises(FitError, match="has an event"):
        markov(panel({"aa": 3, "bb": 3}))
    with pytest.raises(StudyError, match="needs a panel"):
        markov(rossi.spells())


def test_a_replicate_may_put_a_rate_on_the_boundary():
    # The first replicate leaves out the one move, and the second doubles its weight.
    mover = (pl.col("person_id") == 0).cast(pl.Float64)
    frame = panel({"ab": 1, "aa": 9}, w=1.0, rw1=1 - mover, rw2=1 + mover)
    model = markov(frame, design={"weight": "w", "replicates": "rw{n}", "method": "brr"})
    rate, doubled = np.log(10 / 9), np.log(11 / 9)
    assert model.std_errors["a->b"] == pytest.approx(np.sqrt((rate**2 + (doubled - rate) ** 2) / 2))


def test_life_table_worked_on_paper():
    # Half die in each step, so the rate is log 2, and the time alive over two steps is (1 - 1/4) / log 2.
    model = markov(panel({"aa": 50, "ad": 50}), absorbing="d", clock="wave", span=[0, 2])
    found = {(row[2], row[3], row[4]): row[5] for row in model.expectancies.iter_rows()}
    assert found["a", "a", "time"] == found["all", "a", "time"] == pytest.approx(0.75 / np.log(2))
    assert found["a", "d", "ever"] == pytest.approx(0.75)
    assert model.curves.filter(profile="a->a", quantity="probability")["estimate"].to_list() == pytest.approx(
        [1, 0.5, 0.25]
    )
