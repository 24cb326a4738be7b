import numpy as np
import polars as pl
import pytest
from pytest import approx

from sojourn.models import fit
from sojourn.models.risk_sets import npmle as turnbull
from sojourn.models.risk_sets.intervals import log_log_interval
from sojourn.models.risk_sets.npmle import Brackets, maximise
from sojourn.schemas.errors import FitError
from support.durations import DESIGNS, survey_spells, under, within_monte_carlo_error


def bracketed(lower, upper, **columns):
    frame = pl.DataFrame({"lower": lower, "upper": upper, **columns}, strict=False)
    return frame.with_columns(duration=pl.coalesce("upper", "lower"), event=pl.col("upper").is_not_null())


def survival(model):
    return model.curves.filter(quantity="survival")


def inspected(random, size, first, second):
    time = random.exponential(size=size)
    lower = np.select([time <= first, time <= second], [0, first], second)
    return lower, np.select([time <= first, time <= second], [first, second], np.inf), time


def test_on_paper_where_self_consistency_alone_stalls():
    """Gentleman and Geyer's (1994) example: masses 1/2, 0, 1/2 are self-consistent, and the maximum is thirds."""
    model = fit(bracketed([0, 1, 1, 0, 0, 2], [1, 3, 3, 2, 2, 3]), kind="turnbull")
    assert survival(model)["estimate"].to_list() == approx([2 / 3, 1 / 3, 0], abs=1e-7)
    assert model.summary["log_likelihood"] == approx(2 * np.log(1 / 3) + 4 * np.log(2 / 3))
    assert model.statistics["median"] == approx(1.5) and model.statistics["kuhn_tucker_gap"] < 1e-8


def test_current_status_pools_shares_that_fall_out_of_order():
    # Seen once, at 1, 2 or 3: 1 of 4, 3 of 4 and 2 of 4 have had the event.
    age, had = np.repeat([1, 2, 3], 4), np.array([1, 0, 0, 0, 1, 1, 1, 0, 1, 1, 0, 0]) == 1
    model = fit(
        bracketed(np.where(had, 0, age), [int(a) if h else None for a, h in zip(age, had, strict=True)]),
        kind="turnbull",
    )
    assert survival(model)["estimate"].to_list() == approx([3 / 4, 3 / 8, 3 / 8])
    assert survival(model)["std_error"].to_list() == approx(np.sqrt([3 / 16 / 4, 15 / 64 / 8, 15 / 64 / 8]))


@pytest.mark.parametrize("variance", DESIGNS)
@pytest.mark.parametrize("late", [False, True])
def test_right_censored_times_give_the_life_table_with_its_errors(variance, late):
    """The life table is held to R's survfit and survey in test_life_table.py."""
    spells, keys = survey_spells(late=late), {"by": "group", "batch_rows": 250, **under(variance)}
    one, other = (survival(fit(spells, kind=kind, **keys)) for kind in ("turnbull", "life_table"))
    other = other.join(one, ["profile", "time"], how="semi", maintain_order="left")
    assert one.height > 30
    assert one[:, 3:].to_numpy() == approx(other[:, 3:].to_numpy(), abs=1e-6, nan_ok=True)


def test_against_r():
    """survfit(Surv(lower, upper, type = "interval2") ~ 1, weights = w), whose steps stop within about 1e-4."""
    width, time = 1 + pl.col("person_id") % 3, pl.col("duration")
    lower = pl.when(pl.col("event") == 1).then(((time / width).ceil() - 1) * width).otherwise(time.floor())
    spells = survey_spells(whole=False, late=False)
    spells = spells.with_columns(lower=lower, upper=pl.when(pl.col("event") == 1).then(lower + width))
    found = survival(fit(spells, kind="turnbull", design={"weight": "w"})).filter(pl.col("time").is_in([2.0, 4, 6]))
    assert found["estimate"].to_list() == approx([0.7179189546, 0.5535065348, 0.4157372643], abs=2e-4)


def test_the_maximum_is_checked_against_the_full_matrix_and_many_steps_get_the_same_errors(monkeypatch):
    random = np.random.default_rng(1)
    first = random.uniform(0, 2, 500)
    lower, upper, time = inspected(random, 500, first, first + random.uniform(0, 1, 500))
    lower[:100] = upper[:100] = time[:100]
    brackets, weight = Brackets.of(0 * lower, lower, upper), np.ones(500)
    found = maximise(brackets, weight)
    cdf = np.append(1 - found.survival, 1)
    point = np.append(brackets.right, 1e9)
    covers = ((lower[:, None] < point) & (point <= upper[:, None])) | (
        (lower == upper)[:, None] & (lower[:, None] == point)
    )
    assert (covers / (covers @ np.diff(cdf))[:, None]).mean(axis=0).max() == approx(1, abs=1e-7)
    whole = found.solve(np.eye(len(found.levels))[[3, 50]])
    monkeypatch.setattr(turnbull, "MOST_DENSE", 10)
    assert found.solve(np.eye(len(found.levels))[[3, 50]]) == approx(whole, abs=1e-9)
    monkeypatch.setattr(turnbull, "_MOST_ROUNDS", 2)
    with pytest.raises(FitError, match="Kuhn-Tucker"):
        maximise(brackets, weight)


@pytest.mark.parametrize("variance", ["model", "cluster"])
def test_hard_data(variance):
    none = fit(bracketed([1, 2, 0], pl.Series([None] * 3, dtype=pl.Int64)), kind="turnbull", variance=variance)
    assert survival(none)["estimate"].to_list() == [1, 1] and none.statistics["median"] is None
    assert none.statistics["n_zero_length"] == 1
    instant = fit(bracketed([0, 0], [0, 2]), kind="turnbull", variance=variance)
    assert survival(instant).select("time", "estimate").rows() == [(0, approx(0.5)), (2, 0)]


@pytest.mark.parametrize("on_a_grid", [True, False])
def test_intervals_cover_the_truth(on_a_grid):
    random, covered = np.random.default_rng(2), []
    for _ in range(300):
        first, wait = random.uniform(0, 1.5, 300), random.uniform(0, 1, 300)
        if on_a_grid:
            first, wait = np.ceil(2 * first) / 2, np.ceil(2 * wait) / 2
        found = maximise(Brackets.of(np.zeros(300), *inspected(random, 300, first, first + wait)[:2]), np.ones(300))
        end = found.passed(np.ones(1))
        slope = found.between(0 * end, end).toarray()
        low, high = log_log_interval(
            found.survival[end], found.survival[end] * np.sqrt(slope @ found.solve(slope))[0], None
        )
        covered.append(low[0] < np.exp(-1) < high[0])
    assert within_monte_carlo_error(covered)
