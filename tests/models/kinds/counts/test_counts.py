"""Rates from counts and lengths of time: on paper, against R, and against statsmodels through a study's tables."""

import numpy as np
import polars as pl
import pytest

from sojourn.models import fit
from sojourn.schemas.errors import FitError, StudyError
from sojourn.transforms import derive_tables
from support import rossi

TINY = pl.DataFrame({"moves": [2, 0, 1, 4, 0], "years": [3, 1, 4, 2, 0], "x": [0, 0, 1, 1, 1]})
KEYS = {"kind": "counts", "count": "moves", "exposure": "years"}


def test_on_paper():
    pooled, by_x = fit(TINY, **KEYS), fit(TINY, **KEYS, formula="x")
    assert [pooled.statistics[name] for name in ("rate", "rate_se")] == pytest.approx([7 / 10, 7**0.5 / 10])
    assert (pooled.summary["n_events"], pooled.statistics["n_zero_length"]) == (7, 1)
    assert by_x.predict(pl.DataFrame({"x": [0, 1]}))["rate"].to_list() == pytest.approx([2 / 4, 5 / 6])


@pytest.mark.parametrize(
    ("variance", "estimates", "errors"),
    [
        ("model", [-0.4510771092, -0.05446471243, -0.2303960902], [0.1153879939, 0.05577809712, 0.03294499582]),
        ("design", [-0.3402855131, -0.08911606429, -0.2413814407], [0.1592105751, 0.138819232, 0.04513084949]),
    ],
)
def test_against_r(variance, estimates, errors):
    """glm and svyglm: see reference.R."""
    keys = {"count": "prio", "exposure": "age - 14", "formula": "fin + educ"}
    found = fit(rossi.spells(), kind="counts", design=rossi.DESIGNS[variance], **keys)
    assert list(found.estimates.values()) == pytest.approx(estimates)
    assert list(found.std_errors.values()) == pytest.approx(errors)


def test_it_equals_a_poisson_glm_and_says_when_rates_differ_unseen():
    from statsmodels.discrete.discrete_model import Poisson

    rng = np.random.default_rng(0)
    x, years = rng.normal(size=400), rng.uniform(1, 9, 400)
    moves = rng.poisson(years * np.exp(-1 + 0.4 * x) * rng.gamma(2, 0.5, 400))
    tables = derive_tables(
        pl.DataFrame({"moves": moves, "years": years, "x": x}),
        source={"layout": "durations"},
        durations={"duration": "years", "event": "0"},
        covariates={"fixed": ["moves", "x"]},
    )
    found = fit(tables, kind="counts", count="moves", formula="x", batch_rows=150)
    expected = Poisson(moves, np.column_stack([np.ones(400), x]), exposure=years).fit(disp=False)
    assert list(found.estimates.values()) == pytest.approx(expected.params)
    assert list(found.std_errors.values()) == pytest.approx(expected.bse)
    assert found.summary["log_likelihood"] == pytest.approx(expected.llf)
    assert 'variance = "cluster"' in found.summary["message"]


def test_bad_input():
    with pytest.raises(FitError, match="in 1 rows"):
        fit(TINY.with_columns(moves=pl.col("moves") / 2), **KEYS)
    with pytest.raises(StudyError, match="outcome"):
        fit(TINY, **KEYS, formula="moves")
