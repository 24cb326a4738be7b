import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from sojourn.models import fit, fit_models
from sojourn.models.kinds.life_table.influence import squared_influence
from sojourn.models.risk_sets.intervals import log_log_interval, wilson_interval
from sojourn.models.risk_sets.product_limit import ProductLimit, Spans
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from support.durations import DESIGNS, survey_spells, under, within_monte_carlo_error


def life(columns, **keys):
    return fit(pl.DataFrame(columns, strict=False), kind="life_table", **keys)


def test_grahams_table_1():
    model = life({"duration": [5, 1, 2, 2, 3, 2, 1, 4, 2, 5], "event": [0, 1, 0, 1, 1, 0, 1, 1, 0, 1]})
    table = model.life_table
    assert table.select("stratum", "period", "at_risk", "events", "censored").rows() == [
        ("all", 1, 10, 2, 0),
        ("all", 2, 8, 1, 3),
        ("all", 3, 4, 1, 0),
        ("all", 4, 3, 1, 0),
        ("all", 5, 2, 1, 1),
    ]
    assert table["survival"].to_list() == approx([0.8, 0.7, 0.525, 0.35, 0.175])
    assert table["hazard_se"][1] == approx((1 / 8 * 7 / 8 / 8) ** 0.5)
    assert table["survival_se"][1] == approx(0.7 * (2 / 80 + 1 / 56) ** 0.5)
    assert model.statistics["median"] == approx(3 + 0.025 / 0.175)
    assert model.statistics["median_step"] == 4
    assert model.statistics["restricted_mean"] == approx(1 + 0.8 + 0.7 + 0.525 + 0.35)
    curve = model.curves.filter(quantity="survival")
    assert curve["conf_low"].equals(table["survival_low"]) and curve["estimate"].equals(table["survival"])


def test_whole_times_list_each_period_with_someone_at_risk():
    model = life({"entry": [1, 1, 6], "duration": [4, 3, 8], "event": [0, 1, 1]})
    assert model.life_table.select("period", "at_risk").rows() == [(2, 2), (3, 2), (4, 1), (7, 1), (8, 1)]
    assert "before 1" in model.summary["message"] and "from 4 to 6" in model.summary["message"]


@pytest.mark.parametrize(("calendar", "periods"), [([0, 2, 4, 6], [2, 4, 6]), ([0, 2, 3, 6], [2, 6])])
def test_the_calendar_sets_the_periods(calendar, periods):
    model = life({"duration": [2, 6], "event": [1, 0]}, outline=Outline(layout="wide", calendar=calendar))
    assert model.life_table["period"].to_list() == periods
    assert ("uneven" in (model.summary["message"] or "")) == (3 in calendar)


def test_a_spell_is_not_at_risk_at_its_entry_and_rounding_makes_no_new_time():
    model = life({"entry": [0, 0, 0.3], "duration": [0.1 + 0.2, 0.3, 1.5], "event": [1, 0, 1]})
    assert model.life_table.select("period", "at_risk", "events").rows() == [(0.3, 2, 1), (1.5, 1, 1)]


def test_an_event_at_time_zero_counts_and_other_spells_of_no_length_do_not():
    model = life({"entry": [0, 0, 0, 2], "duration": [0, 1, 0, 2], "event": [1, 0, 0, 1]})
    assert model.life_table.select("period", "at_risk", "survival").rows() == [(0, 2, 0.5), (1, 1, 0.5)]
    assert model.statistics["n_zero_length"] == 2


def test_no_events_give_no_median_and_a_bound_on_the_hazard():
    model = life({"duration": [1] * 20, "event": [0] * 20})
    row = model.life_table.row(0, named=True)
    assert (row["survival"], row["hazard_low"]) == (1, 0)
    assert row["hazard_high"] == approx(1.959964**2 / (20 + 1.959964**2))
    assert model.statistics["median"] is None


def test_survival_that_ends_before_others_enter_is_flagged():
    model = life({"entry": [0, 1, 1], "duration": [1, 2, 3], "event": [1, 1, 0]})
    assert model.life_table["survival_se"].null_count() == 3
    assert "falls to 0 at 1" in model.summary["message"]


def test_the_restricted_mean_stops_where_every_stratum_is_known():
    columns = {"duration": [1, 3, 1, 6, 2], "event": [1, 0, 1, 0, 1], "g": [1.0, 1.0, 2.0, 2.0, 3.0], "h": "x"}
    statistics = life(columns, by=["g", "h"]).statistics
    assert (statistics["restricted_mean_horizon"], statistics["restricted_mean[2, x]"]) == (3, 2)
    statistics = life(columns, by="g", horizon=5).statistics
    assert [statistics[f"restricted_mean[{g}]"] for g in (1, 2, 3)] == [None, 3, 2]


def test_log_rank_with_delayed_entry_on_paper():
    # At 1 the risk set is a, a, b and a leaves; at 2 it is a, b, b and b leaves.
    columns = {"entry": [0, 0, 0, 1], "duration": [1, 2, 2, 2], "event": [1, 0, 1, 0], "g": ["a", "a", "b", "b"]}
    statistics = life(columns, by="g").statistics
    assert statistics["expected_events[a]"] == approx(2 / 3 + 1 / 3)
    columns["event"] = [1, 1, 0, 0]
    assert life(columns, by="g").statistics["log_rank_chi2"] == approx((2 - 1) ** 2 / (2 / 9 + 2 / 9))


def test_strata_that_never_share_a_risk_set_have_no_test():
    model = life({"entry": [0, 0, 5, 5], "duration": [1, 2, 6, 7], "event": 1, "g": [1, 1, 2, 2]}, by="g")
    assert "log_rank_chi2" not in model.statistics and "No log-rank test" in model.summary["message"]


def test_the_incidences_of_all_exits_and_survival_add_up_to_one():
    models = fit_models(survey_spells(), {"any": {"kind": "life_table"}, "one": {"kind": "life_table", "to": "*"}})
    shares = [models[f"one.{to}"].curves.filter(quantity="incidence")["estimate"] for to in ("job", "school")]
    assert (sum(shares) + models["any"].life_table["survival"]).to_numpy() == approx(1)


def test_refusals():
    columns = {"duration": [2, 3], "event": 1, "lower": [0, 1], "upper": [2, 3], "g": ["a, b", "a"], "h": ["c", "b, c"]}
    with pytest.raises(FitError, match="turnbull"):
        life(columns, outline=Outline(bracketed=True))
    with pytest.raises(StudyError, match="is the outcome"):
        life(columns, by="event")
    with pytest.raises(FitError, match="one name"):
        life(columns, by=["g", "h"])


# R 4 with survival and survey, on survey_spells(whole), at the last time up to 6 with an exit to a job. The figures are
# the hazard, survival, the incidence of "job", and the mean restricted to 10.
#   k = survfit(Surv(entry, duration, event) ~ 1, weights = w, id = row); a = the same with the factor of exits
#   model: summary(k, times = t, rmean = 10) and summary(a, times = t), without weights
#   cluster, design, strata: svyratio(~events, ~at_risk, s), and svytotal of residuals(k or a, times, weighted = FALSE),
#     with s = svydesign(~person_id), svydesign(~psu, strata = ~region, nest = TRUE) and svydesign(~person_id,
#     strata = ~region). For survival the first is survfit(cluster = person_id, robust = TRUE) times sqrt(300 / 299).
#   replicate: withReplicates(svrepdesign(type = "Fay", rho = 0.5, mse = TRUE), ...)
R_TIME = {True: 6, False: 5.9375}
R_LIFE = {
    True: {
        "plain": [0.112195122, 0.4265946747, 0.3768365157, 5.824900318],
        "weighted": [0.1188971027, 0.4324589324, 0.3803963787, 5.837902132],
        "model": [0.02204290457, 0.02251157908, 0.0220219189, 0.1612857621],
        "cluster": [0.02717768156, 0.02918288293, 0.02618258197, 0.2045276054],
        "design": [0.02694132905, 0.03296398548, 0.02501979653, 0.2124457943],
        "strata": [0.02730778722, 0.02912971729, 0.02627575914, 0.2038088048],
        "replicate": [0.02309722447, 0.01709731887, 0.01761157108, 0.1074764233],
    },
    False: {
        "plain": [0.01176470588, 0.4149460318, 0.3859637482, 5.341108229],
        "weighted": [0.01074548342, 0.4215896698, 0.389314935, 5.352446494],
        "model": [0.008269823804, 0.02270338224, 0.02239890957, 0.1723195896],
        "cluster": [0.009223302505, 0.02944132842, 0.02658324849, 0.2187199827],
        "design": [0.009276510352, 0.03476804571, 0.02595026094, 0.2340544536],
        "strata": [0.009229909556, 0.02940855503, 0.0266819846, 0.2179925727],
        "replicate": [0.008645496538, 0.0174120267, 0.01863327909, 0.1167486803],
    },
}


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("variance", DESIGNS)
def test_against_r(whole, variance):
    keys = {"kind": "life_table", "horizon": 10, "batch_rows": 250, **under(variance)}
    model, jobs = fit(survey_spells(whole), **keys), fit(survey_spells(whole), to="job", **keys)
    row = model.life_table.filter(period=R_TIME[whole]).row(0, named=True)
    share = jobs.curves.filter(quantity="incidence", time=R_TIME[whole]).row(0, named=True)
    estimates = [row["hazard"], row["survival"], share["estimate"], model.statistics["restricted_mean"]]
    errors = [row["hazard_se"], row["survival_se"], share["std_error"], model.statistics["restricted_mean_se"]]
    assert estimates == approx(R_LIFE[whole]["plain" if variance == "model" else "weighted"], rel=1e-8)
    assert errors == approx(R_LIFE[whole][variance], rel=1e-8)
    assert share["conf_low"] < share["estimate"] < share["conf_high"]
    assert row["survival_low"] < row["survival"] < row["survival_high"]


# model: survdiff(Surv(duration, event) ~ group) where entry is 0. cluster: coxph(ties = "breslow", weights = w,
# cluster = person_id)$rscore * 299 / 300. The others: u' solve(vcov(u)) u, with u the svytotal of that model's score
# residuals at 0, or withReplicates of their sum.
R_LOG_RANK = {
    True: {
        "model": 4.379409426,
        "cluster": 4.223833759,
        "design": 3.147053251,
        "strata": 4.274545522,
        "replicate": 3.693664809,
    },
    False: {
        "model": 4.349877463,
        "cluster": 4.382393128,
        "design": 3.114178701,
        "strata": 4.440574691,
        "replicate": 3.751232662,
    },
}


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("variance", DESIGNS)
def test_log_rank_against_r(whole, variance):
    where = "entry = 0" if variance == "model" else None
    model = fit(survey_spells(whole), kind="life_table", by="group", where=where, batch_rows=250, **under(variance))
    assert model.statistics["log_rank_chi2"] == approx(R_LOG_RANK[whole][variance], rel=1e-8)
    assert model.statistics["log_rank_df"] == 2


@pytest.mark.parametrize("variance", ["design", "strata", "replicate"])
def test_a_stratum_is_a_domain_of_the_design(variance):
    spells = survey_spells(whole=False)
    stratum = fit(spells, kind="life_table", by="group", **under(variance)).life_table.filter(stratum="b")
    domain = fit(spells, kind="life_table", where="\"group\" = 'b'", **under(variance)).life_table
    # The bands differ, as a domain has fewer degrees of freedom.
    assert stratum[:, 2:10].to_numpy() == approx(domain[:, 2:10].to_numpy(), nan_ok=True)
    assert domain["events"].sum() == approx(spells.filter(group="b", event=1)["w"].sum())


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(80, 600), st.sampled_from(["cluster", "design"]))
def test_row_order_batches_and_the_scale_of_weights_change_nothing(seed, batch_rows, variance):
    spells, keys = survey_spells(whole=False), {"kind": "life_table", "by": "group", "to": "job", **under(variance)}
    other = spells.sample(fraction=1, shuffle=True, seed=seed).with_columns(pl.col("w") * 1000)
    one, two = fit(spells, **keys), fit(other, batch_rows=batch_rows, **keys)
    assert one.curves[:, 3:].to_numpy() == approx(two.curves[:, 3:].to_numpy(), nan_ok=True, abs=1e-7)
    assert one.statistics["log_rank_chi2"] == approx(two.statistics["log_rank_chi2"])


@pytest.mark.parametrize("clustered", [False, True])
def test_intervals_cover_the_truth(clustered):
    """The exit rate is 0.2, and 60% of exits are the event. Clustered, each spell has a twin."""
    random, times, covered = np.random.default_rng(3), np.arange(1.0, 9), []
    step = 1 - np.exp(-0.2)
    truth = np.array([0.6 * step, (1 - 0.6 * step) ** 4, np.exp(-0.8) + 0.4 * (1 - np.exp(-0.8))])
    for _ in range(400):
        time, limit = np.ceil(random.exponential(5, 400)), random.integers(2, 9, 400)
        entry, cause = random.integers(2, size=400), random.random(400) < 0.6
        rows = np.flatnonzero(time > entry).repeat(1 + clustered)
        exits = (time <= limit)[rows]
        spans = Spans.on(
            times, entry[rows], np.minimum(time, limit)[rows], exits & cause[rows], exits, np.ones(len(rows))
        )
        found = ProductLimit.of(times, spans)
        variances = squared_influence(found, spans, rows, np.ones(len(rows)), incidence=True)
        if not clustered:
            variances[:2] = found.hazard_variance(), found.survival_variance()
        errors = np.sqrt(variances)[:, 3]
        hazard = wilson_interval(found.hazard[3], errors[0], found.at_risk[3], None)
        others = log_log_interval(np.array([found.survival[3], 1 - found.incidence[3]]), errors[1:], None)
        covered.append((np.append(hazard[0], others[0]) < truth) & (truth < np.append(hazard[1], others[1])))
    assert all(map(within_monte_carlo_error, np.transpose(covered)))
