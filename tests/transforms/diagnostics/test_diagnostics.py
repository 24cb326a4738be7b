import numpy as np
import polars as pl
import pytest

from sojourn.pipelines.steps.derive import diagnose
from sojourn.schemas.tables.diagnostics import DIAGNOSTICS
from sojourn.schemas.tables.validation import polars_schema
from support.panels import build, rows, wide

FRESH = {"first_spell": "fresh"}


def diagnosed(frame, **keys):
    built = build(frame, **keys)
    return diagnose(built.con, built.study, built.derived)


def durations(frame, **keys):
    return diagnosed(frame, source={"layout": "durations", "id": []}, durations={"duration": "t", "event": "1", **keys})


def chain(hazards, n=400, seed=0):
    """Two states, with a chance of changing at each step."""
    flips = np.random.default_rng(seed).random((n, len(hazards) + 1)) < [0.5, *hazards]
    return pl.DataFrame({"id": range(n), **{f"s{w}": s for w, s in enumerate(flips.cumsum(axis=1).T % 2, 1)}})


def test_a_tiny_panel_on_paper():
    found = diagnosed(wide("aabb", "a.aa", ".bb.", w=[1, 3, 4]), design={"weight": "w"}, panel={"seam_every": 2})
    tables = found.tables
    assert {name: table.schema for name, table in tables.items()} == {
        n: polars_schema(t) for n, t in DIAGNOSTICS.items()
    }
    assert tables["attrition"].rows() == [
        (1, 2, 2, 0, 0, 0, None),
        (2, 2, 1, 0, 1, 0, 0),
        (3, 3, 0, 1, 0, 0, 0),
        (4, 2, 0, 0, 0, 1, 1 / 3),
    ]
    assert tables["state_shares"].filter(wave=2).rows() == [(2, "a", 1, 0.5, 0.2), (2, "b", 1, 0.5, 0.8)]
    assert tables["transitions"].rows() == [("a", "a", 0, 2, 2 / 3), ("a", "b", 1, 1, 1 / 3), ("b", "b", 0, 2, 1)]
    assert tables["censoring"].rows() == [("a", 3, 3, 2, 1, 2 / 3), ("b", 2, 1, 2, 0.5, 1)]
    assert tables["risk_sets"].rows() == [("b", 1, 1, 0, "thin")]
    assert tables["seams"].rows() == [("a", 1, 1, 2, 0, None), ("b", 1, 0, 1, 0, None)]
    assert found.warnings == []


def test_a_well_behaved_panel_has_no_warning():
    assert diagnosed(chain([0.1] * 15), spells=FRESH, panel={"seam_every": 4}).warnings == []


def test_seam_bias():
    found = diagnosed(chain([0.05, 0.05, 0.05, 0.2] * 4, n=1000), spells=FRESH, panel={"seam_every": 4})
    assert found.tables["seams"]["seam_ratio"].to_list() == pytest.approx([4, 4], rel=0.2)
    assert any("seam bias" in warning and "seams = true" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("frame", "spells", "words"),
    [
        (chain([0.4] * 6), FRESH, "semi_markov"),
        (chain([0.05] * 6), {}, "left_truncated"),
        (wide("aa"), {**FRESH, "last_period": "keep"}, "biases the hazard down"),
        (wide(*["aaa", "aa."] * 40), FRESH, "50% of the people leave"),
        (wide(*["aaa"] * 200, *["a.a"] * 40), FRESH, "bridge = 1"),
    ],
)
def test_one_warning_for_each_fault(frame, spells, words):
    (warning,) = diagnosed(frame, spells=spells).warnings
    assert words in warning


def test_interviews_on_different_dates_are_not_attrition():
    frame = pl.DataFrame({"id": range(90), "began": 1, "seen": [7, 8, 9] * 30})
    episodes = {"start": "began", "state": "'a'", "until": "seen"}
    assert diagnosed(frame, source={"layout": "episodes"}, episodes=episodes, spells=FRESH).warnings == []


def test_misreports_on_paper():
    # Of eight spells of b at risk, two return at once. At the second step 1 of 4 does, and at the next two 1 of 3.
    found = diagnosed(wide("abaaaa", "abaaaa", "abbaaa", "abbbaa", "abbbbb", "abb...", "abcccc", "aaaaab", "abbccc"))
    row = found.tables["misreports"].filter(state="b").row(0)
    assert row == ("b", 8, 2, pytest.approx(8 * 1.5 / 4), 0)


@pytest.mark.parametrize("waves", [range(24), [*range(12), *range(12, 36, 2)]])
def test_one_wrong_report_in_a_hundred_is_found(waves):
    rng = np.random.default_rng(3)
    true = (rng.random((1000, 24)) < [0.5, *[0.03] * 23]).cumsum(axis=1) % 2
    for wrong in (0, 0.01):
        reports = true ^ (rng.random(true.shape) < wrong)
        frame = pl.DataFrame({"id": range(1000), **{f"s{wave}": s for wave, s in zip(waves, reports.T, strict=True)}})
        assert any("misclassification" in text for text in diagnosed(frame, spells=FRESH).warnings) == bool(wrong)


def test_a_hazard_that_really_falls_is_not_taken_for_misreports():
    ends = (8 * np.random.default_rng(4).weibull(0.5, (4000, 40))).cumsum(axis=1)
    frame = pl.DataFrame({"id": range(4000), **{f"s{wave}": (ends < wave).sum(axis=1) % 2 for wave in range(20)}})
    assert diagnosed(frame, spells=FRESH).tables["misreports"]["excess"].to_list() == [0, 0]


@pytest.mark.parametrize(
    ("weights", "design", "warns"), [([1, 2], {}, True), ([2, 2], {}, False), ([1, 2], {"weight_at": "start"}, False)]
)
def test_weights_that_change_name_weight_at_unless_the_study_has_chosen(weights, design, warns):
    frame = wide("aa", w1=weights[:1], w2=weights[1:])
    found = diagnosed(frame, spells=FRESH, design={"weight": "w{wave}", **design})
    assert any("weight_at" in text for text in found.warnings) == warns


def test_heaping_finds_rounded_durations_and_nothing_else():
    times = np.random.default_rng(1).geometric(0.08, 4000)
    assert durations(pl.DataFrame({"t": times})).warnings == []
    times[:1500] = np.where(abs(times[:1500] - 12) <= 2, 12, times[:1500])
    found = durations(pl.DataFrame({"t": times}))
    assert found.tables["heaping"].filter(heaped=1)["duration"].to_list() == [12]
    assert "durations 12" in found.warnings[0]


def test_an_empty_risk_set_under_delayed_entry():
    found = durations(pl.DataFrame({"u": [0, *[2] * 25], "t": [1, *[3] * 25]}), entry="u")
    assert rows(found.tables["risk_sets"], "period at_risk flag") == [(1, 1, "thin"), (2, 0, "empty"), (3, 25, None)]
    assert "empty or thin" in found.warnings[0]
