import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from sojourn.models import fit
from sojourn.schemas.errors import DataError, StudyError
from support.panels import counted_waves, tables_of, wide


def test_worked_on_paper():
    tables = tables_of(wide("aab", "abd", "a.a", "bbb"), spells={"absorbing": ["d"]})
    model = fit(tables, kind="flows", variance="model")
    assert model.flows.select("state", "next_state", "n").rows() == [
        *[("a", None, 5), ("b", None, 5), ("d", None, 1)],
        *[("a", "a", 1), ("a", "b", 2), ("a", "d", 0), ("b", "a", 0), ("b", "b", 2), ("b", "d", 1)],
    ]
    assert model.flows["estimate"].to_list() == pytest.approx(
        [5 / 11, 5 / 11, 1 / 11, 1 / 3, 2 / 3, 0, 0, 2 / 3, 1 / 3]
    )
    assert model.flows["std_error"][3] == pytest.approx((2 / 27) ** 0.5)
    assert (model.summary["n_rows"], model.summary["n_events"], model.statistics["n_waves"]) == (6, 3, 11)


def test_shares_are_clustered_though_each_person_has_one_period():
    model = fit(counted_waves({"aa": 5, "bb": 5}), kind="flows")
    assert (model.summary["variance"], model.flows["std_error"][0]) == ("cluster", pytest.approx((0.25 / 9) ** 0.5))


def test_keys_that_only_periods_have_give_no_shares():
    model = fit(tables_of(wide("aab", "aba")), kind="flows", by="period")
    assert set(model.flows["quantity"]) == {"probability"} and "no shares" in model.summary["message"]


def test_unlike_widths_warn_unless_they_are_kept_apart():
    waves = counted_waves({"aab": 2, "aba": 2}, wave=pl.col("wave") ** 2)
    assert "differ in width" in fit(waves, kind="flows").summary["message"]
    assert fit(waves, kind="flows", by="wave").summary["message"] is None


def test_refusals():
    with pytest.raises(StudyError, match="outcome"):
        fit(counted_waves({"ab": 2}), kind="flows", by="next_state")
    with pytest.raises(DataError, match="two rows for one wave"):
        fit(counted_waves({"ab": 2}, wave=1), kind="flows")


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.lists(st.text("abc.", min_size=4, max_size=4), max_size=8), st.integers(1, 9))
def test_a_frame_of_waves_in_any_order_and_batches_gives_the_derived_tables_flows(histories, batch_rows):
    tables = tables_of(wide("aabb", "bbab", *histories))
    waves = tables["person_wave"].select("person_id", "wave", "state").reverse()
    bare = fit(waves, kind="flows", by="wave", batch_rows=batch_rows)
    assert_frame_equal(bare.flows, fit(tables, kind="flows", by="wave").flows)
