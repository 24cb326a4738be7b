"""Mass points against a likelihood that is written out, and on data that holds no classes."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

from sojourn.models import fit
from sojourn.models.simulation import imperfect
from sojourn.schemas.errors import FitError
from support.panels import tables_of

KEYS = {"kind": "discrete", "formula": "C(state) + college", "frailty": "mass_points"}


def periods(people=300):
    frame = imperfect.classes(people, np.random.default_rng(0), 14).with_row_index("id")
    panel = {"state": "work{wave}", "states": {"out": 0, "work": 1}}
    tables = tables_of(frame, panel=panel, covariates={"fixed": ["college"]}, spells={"first_spell": "fresh"})
    return tables["person_spell_period"]


def test_it_maximises_the_mixture_and_gives_each_persons_chances():
    rows = periods()
    found = fit(rows, **KEYS, variance="model", batch_rows=1500, profiles={"p": {"college": 0, "state": "work"}})
    work, college, event = (
        (rows["state"] == "work").to_numpy(),
        *(rows[name].to_numpy() for name in ("college", "event")),
    )
    person = rows["person_no"].to_numpy() - 1

    def joint(theta):
        eta = theta[0] + theta[1] * work + theta[2] * college + np.array([0 * work, np.where(work, theta[5], theta[4])])
        given = [np.bincount(person, row) for row in special.log_expit((2 * event - 1) * eta)]
        return np.exp(given) * [[1 - theta[3]], [theta[3]]]

    def slopes(theta):
        return optimize.approx_fprime(theta, lambda at: np.log(joint(at).sum(axis=0)).sum(), 1e-6)

    theta = np.array(list(found.estimates.values()))
    assert list(found.estimates)[3:] == ["class2:share", "class2:out", "class2:work"]
    assert found.summary["log_likelihood"] == pytest.approx(np.log(joint(theta).sum(axis=0)).sum())
    assert slopes(theta) == pytest.approx(0, abs=0.01)
    errors = np.sqrt(np.diag(np.linalg.inv(-optimize.approx_fprime(theta, slopes, 1e-4))))
    assert list(found.std_errors.values()) == pytest.approx(errors, rel=0.01)
    second = found.tables["classes"].filter(pl.col("class") == 2)["probability"].to_numpy()
    assert second == pytest.approx(joint(theta)[1] / joint(theta).sum(axis=0))
    first = found.curves.filter(quantity="population_hazard")["estimate"][0]
    assert first == pytest.approx(
        special.expit(theta[0] + theta[1] + np.array([0, theta[5]])) @ [1 - theta[3], theta[3]]
    )
    assert found.summary["message"] is None


def test_a_class_too_many_gets_no_confident_number():
    try:
        found = fit(periods(), **KEYS, points=3)
    except FitError as error:
        assert "fewer `points`" in str(error)
    else:
        assert "does not show so many classes" in found.summary["message"]
        assert found.std_errors["class3:share"] is None


def test_single_spells_with_a_free_baseline_determine_no_classes():
    with pytest.raises(FitError, match="fewer `points`"):
        fit(
            periods().filter(pl.col("period") < 5, spell=1), kind="discrete", formula="C(period)", frailty="mass_points"
        )
