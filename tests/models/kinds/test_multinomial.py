import numpy as np
import polars as pl
import pytest

from sojourn.models import fit, fit_models
from sojourn.models.logits import fitting
from sojourn.schemas.errors import StudyError
from support import rossi

# Of 20 spells, 4 end in a and 2 in b in the first period. Of the 14 left, 7 end in a and none in b.
ENDS = [(1, "a")] * 4 + [(1, "b")] * 2 + [(2, "a")] * 7 + [(2, None)] * 7
SPELLS = pl.DataFrame(ENDS, ["duration", "next_state"], orient="row").with_columns(
    event=pl.col("next_state").is_not_null()
)


def multinomial(frame, **keys):
    return fit(frame, kind="multinomial", **keys)


def values(model, profile, quantity, column="estimate"):
    return model.curves.filter(profile=profile, quantity=quantity)[column].to_list()


@pytest.mark.parametrize("formula", ["C(period)", "0 + C(period)", "C(period, contr.treatment(2))"])
def test_worked_on_paper_with_an_empty_cell(formula):
    model = multinomial(SPELLS, formula=formula, profiles={"p": {}})
    assert values(model, "p", "survival") == pytest.approx([0.7, 0.35])
    assert values(model, "p, a", "incidence") == pytest.approx([0.2, 0.55])
    assert values(model, "p, b", "hazard") == pytest.approx([0.1, 0], abs=1e-9)
    assert values(model, "p, b", "incidence", "std_error") == pytest.approx([(0.1 * 0.9 / 20) ** 0.5] * 2, rel=1e-5)
    assert (model.summary["n_events"], model.summary["message"]) == (13, None)
    predicted = model.predict(pl.DataFrame({"period": [1, 2, None]}))
    assert predicted["hazard"].to_list() == pytest.approx([0.3, 0.5, None])
    assert predicted["hazard_se[a]"].to_list() == pytest.approx([0.008**0.5, (0.25 / 14) ** 0.5, None])


def test_one_destination_is_the_discrete_logit():
    spells = rossi.spells().with_columns(next_state=pl.when(event=1).then(pl.lit("jail")))
    one, other = (fit(spells, kind=kind, formula="fin + age", weight="w") for kind in ("multinomial", "discrete"))
    assert list(one.estimates.values()) == pytest.approx(list(other.estimates.values()))
    assert list(one.std_errors.values()) == pytest.approx(list(other.std_errors.values()))


def test_batches_row_order_and_a_rough_start_change_nothing(monkeypatch):
    keys = {"formula": "fin + np.log(period) + I(age + prio / 7)", "design": rossi.DESIGNS["design"]}
    whole = multinomial(rossi.spells(), **keys)
    monkeypatch.setattr(fitting, "_MANY", 100)
    parts = multinomial(rossi.spells().reverse(), batch_rows=3000, **keys)
    assert parts.estimates == pytest.approx(whole.estimates) and parts.std_errors == pytest.approx(whole.std_errors)


def test_compare_tests_every_destination_and_needs_the_same_ones():
    small = {"kind": "multinomial", "weighted": False, "variance": "cluster"}
    models = fit_models(rossi.spells(), {"small": small, "large": small | {"formula": "fin", "compare": "small"}})
    wald, ratio = models["large"].comparisons.select("df", "chi2").rows()
    assert ratio == pytest.approx((2, models["small"].summary["deviance"] - models["large"].summary["deviance"]))
    assert wald == pytest.approx(ratio, rel=0.1)
    with pytest.raises(StudyError, match="compare"):
        fit_models(
            rossi.spells(), {"small": small | {"to": "a"}, "large": small | {"formula": "fin", "compare": "small"}}
        )


def test_warns_of_what_it_cannot_mean():
    mixed = SPELLS.with_columns(state=pl.when(next_state="a").then(pl.lit("b")).otherwise(pl.lit("a")))
    assert "cannot end in their own state" in multinomial(mixed).summary["message"]
    unknown = multinomial(SPELLS.with_columns(pl.col("next_state").replace("b", None)))
    assert "2 exits have no next_state" in unknown.summary["message"]
    assert unknown.estimates == pytest.approx({"a:Intercept": np.log(11 / 21), "other:Intercept": np.log(2 / 21)})
    with pytest.raises(StudyError, match="another name"):
        multinomial(SPELLS.with_columns(pl.col("next_state").replace("b", "other")), to="other")
