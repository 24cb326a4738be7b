"""Survival predicted on a spell's periods is that of a profile with the same path."""

import polars as pl
import pytest

from sojourn.models import fit
from sojourn.pipelines.present.prediction import Stored
from sojourn.schemas.errors import StudyError
from support.periods import simulated_periods

PATH = [0, 0, 1, 1, 0, 1]
KINDS = {
    "cox": {"kind": "cox", "formula": "z"},
    "cox on a clock": {"kind": "cox", "formula": "z + z:np.log(period)"},
    "weibull": {"kind": "parametric", "distribution": "weibull", "formula": "z", "rows": "periods"},
    "piecewise": {"kind": "parametric", "distribution": "piecewise", "breaks": 2.5, "formula": "z", "rows": "periods"},
}


def fitted(kind):
    rows = simulated_periods(200, 8, lambda period, x, u: 0.2, seed=2)
    rows = rows.with_columns(z=(pl.col("person_id") * pl.col("period") % 3 == 0).cast(int))
    tables = {"person_spell_period": rows, "spells": rows.unique(["person_id", "spell"])}
    return fit(tables, profiles={"path": {"z": PATH}, "always": {"z": 1}}, **KINDS[kind])


def person(number=1):
    return pl.DataFrame({"person_id": number, "spell": 1, "period": range(1, 7), "z": PATH, "time": range(1, 7)})


def survival(model, profile):
    return model.curves.filter(profile=profile, quantity="survival").head(6)


@pytest.mark.parametrize("kind", KINDS)
def test_survival_follows_the_path(kind):
    model = fitted(kind)
    other = person(2).with_columns(z=pl.lit(1, int))
    found = model.predict(pl.concat([person(), other]).sample(fraction=1, shuffle=True, seed=1)).sort(
        "person_id", "time"
    )
    expected = pl.concat([survival(model, "path"), survival(model, "always")])
    assert found["survival"].to_list() == pytest.approx(expected["estimate"].to_list())
    if "survival_se" in found:
        assert found["survival_se"].to_list() == pytest.approx(expected["std_error"].to_list())
    at_two_times = model.predict(person().drop("time").join(pl.DataFrame({"time": [2, 5]}), how="cross"))
    assert at_two_times["survival"].to_list() == pytest.approx(expected["estimate"][[1, 4] * 6].to_list())


def test_no_batch_cuts_a_path():
    model, rows = fitted("cox"), pl.concat([person(number) for number in range(5)])
    stored = Stored("m", model.summary["spec"], model.tables["predictors"]["predictor"][0], 7)
    assert pl.concat(stored.batches(rows.iter_slices(4))).equals(model.predict(rows))
    assert stored.predict(rows.sort("period")).equals(model.predict(rows.sort("period")))
    with pytest.raises(StudyError, match="order them by person_id"):
        list(stored.batches(rows.sort("period").iter_slices(4)))
