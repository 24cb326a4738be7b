"""Counts, population sizes, domains, and replicates of every sort."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from sojourn.models import fit
from sojourn.schemas.errors import DataError
from support.durations import DESIGNS, survey_spells
from support.moves import REPLICATES, STRATIFIED, assert_same, moves, tables

MOVES, SPELLS = moves(70), survey_spells(late=False)


@pytest.mark.parametrize("design", [{"strata": "region", "fpc": "500"}, REPLICATES])
def test_a_file_of_counts_gives_what_the_people_written_out_do(design):
    people = MOVES.with_columns(copy=pl.int_ranges("f")).filter(pl.col("f") > 0).explode("copy")
    counted = tables(MOVES, design | {"frequency": "f"})
    written = tables(people.with_columns(id=10 * pl.col("id") + pl.col("copy")), design)
    for keys in (
        {"kind": "life_table", "by": "x", "to": "b"},
        {"kind": "rates", "by": "x"},
        {"kind": "discrete", "formula": "x"},
        {"kind": "cox", "formula": "x"},
        {"kind": "least_squares", "formula": "x", "draws": 20},
        {"kind": "recurrence", "formula": "town", "hazard": "time", "direction": "forward"},
    ):
        names = "models", "coefficients", "statistics", "life_table", "curves"
        assert_same(fit(counted, batch_rows=150, **keys), fit(written, **keys), *names)


def test_counts_in_the_billions_cost_nothing_and_fractions_are_refused():
    counts = pl.DataFrame({"duration": [1, 2], "event": [1, 0], "n": [10**9, 3 * 10**9]})
    model = fit(counts, kind="life_table", design={"frequency": "n"})
    assert (model.summary["n_persons"], model.summary["variance"]) == (4 * 10**9, "model")
    assert model.life_table["hazard_se"][0] == approx(np.sqrt(3 / 16 / 4e9))
    with pytest.raises(DataError, match="whole number"):
        fit(counts.with_columns(n=1.5), kind="life_table", design={"frequency": "n"})
    with pytest.raises(DataError, match="no whole number"):
        tables(MOVES, {"frequency": "w"})


@pytest.mark.parametrize("kind", ["rates", "parametric", "least_squares"])
def test_drawing_a_quarter_of_the_psus_leaves_three_quarters_of_the_variance(kind):
    spells, keys = SPELLS.with_columns(size=16), {"draws": 20} if kind == "least_squares" else {}
    plain, finite = (fit(spells, kind=kind, design=DESIGNS["design"] | fpc, **keys) for fpc in ({}, {"fpc": "size"}))
    assert finite.coefficients["std_error"][0] == approx(np.sqrt(0.75) * plain.coefficients["std_error"][0])


def test_population_sizes_that_cannot_be_are_refused_and_a_whole_stratum_is_not_lonely():
    design = DESIGNS["design"] | {"fpc": "size"}
    for size, words in ((pl.lit(0.25), "not the share"), (9 + pl.col("psu"), "differs within stratum")):
        with pytest.raises(DataError, match=words):
            fit(SPELLS.with_columns(size=size), kind="rates", design=design)
    first = pl.col("region") == 0
    spells = SPELLS.with_columns(
        psu=pl.when(first).then(0).otherwise("psu"), size=pl.when(first).then(1).otherwise(1e12)
    )
    certain = fit(spells, kind="rates", design=DESIGNS["design"] | {"lonely_psu": "certainty"})
    assert_same(fit(spells, kind="rates", design=design), certain, "coefficients")


def test_a_domain_has_the_degrees_of_freedom_and_the_lonely_psus_of_its_own_strata():
    spells = SPELLS.with_columns(psu=pl.when(region=4).then(0).otherwise("psu"))
    domain = fit(spells, kind="discrete", where="region < 2", design=DESIGNS["design"] | {"lonely_psu": "average"})
    assert domain.summary["df"] == 6
    assert_same(
        domain, fit(spells.filter(pl.col("region") < 2), kind="discrete", design=DESIGNS["design"]), "coefficients"
    )


def test_replicates_that_are_multipliers_are_recognised():
    whole = fit(SPELLS, kind="rates", design=DESIGNS["replicate"])
    spells = SPELLS.with_columns(pl.col(r"^rw\d+$") / pl.col("w"))
    for keys, warns in (({}, True), ({"multipliers": True}, False)):
        model = fit(spells, kind="rates", design=DESIGNS["replicate"] | keys)
        assert_same(model, whole, "coefficients")
        assert ("multipliers" in (model.summary["message"] or "")) == warns
    rescaled = SPELLS.with_columns(pl.col(r"^rw\d+$") / pl.col("w").mean())
    assert fit(rescaled, kind="life_table", design=DESIGNS["replicate"]).summary["message"] is None


def test_a_replicate_may_be_negative_or_missing_for_someone_of_no_weight():
    nobody = pl.col("id") < 3
    rows = MOVES.with_columns(
        pl.when(~nobody).then(pl.col("r2", "r3", "r4")),
        w=pl.when(nobody).then(0).otherwise("w"),
        r1=pl.when(id=5).then(-2).when(id=6).then(0).when(~nobody).then("r1"),
    )
    found = tables(rows, REPLICATES)
    periods = found["person_spell_period"].filter(left_censored=0).join(found["replicate_weights"], "person_no")
    names = ["weight", *(f"replicate_{number}" for number in range(1, 5))]
    odds = np.log([periods.filter(event=1)[name].sum() / periods.filter(event=0)[name].sum() for name in names])
    assert fit(found, kind="discrete").std_errors["Intercept"] == approx(np.sqrt(((odds[1:] - odds[0]) ** 2).sum()))
    with pytest.raises(DataError, match="replicates: a weight is missing"):
        tables(rows.with_columns(w=1), REPLICATES | STRATIFIED)
