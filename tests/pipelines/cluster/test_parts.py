"""A source read in parts gives what it gives whole. The workers' jobs are done in this process."""

from contextlib import nullcontext
from itertools import starmap
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from sojourn import pipelines
from sojourn.pipelines import resources
from sojourn.pipelines.cluster.parts import UnsplitError, read_in_parts
from sojourn.pipelines.steps import remote
from sojourn.schemas.errors import DataError
from sojourn.schemas.study import Study
from sojourn.warehouse import Warehouse

SOURCE = '[source]\npath = "p*.{suffix}"\nid = "id"\nwhere = "id::INT % 10 <> 3"\n'
WIDE = SOURCE + '[panel]\nstate = "s{{wave}}"\n[covariates]\nfixed = ["x", "town"]\n[design]\nweight = "w"\n'
LONG = (
    SOURCE + 'layout = "long"\n[panel]\nstate = "s"\nwave = "wave"\n[derive]\nbefore = "lag(s) OVER person"\n'
    '[covariates]\nfixed = ["x"]\nvarying = ["before"]\n'
)
PARQUET = '[storage]\ntables = "parquet"\n'
IS_LATE = (pl.col("id") > 63) | ((pl.col("id") == 63) & (pl.col("wave") > 3))


def panel():
    """Simulated, with gaps."""
    rng, ids = np.random.default_rng(3), np.arange(1, 121)
    states = {f"s{wave}": rng.choice(["a", "a", "a", "b", "b", None], 120).tolist() for wave in range(1, 6)}
    return pl.DataFrame({"id": ids, "x": ids % 7, "town": ["Ayr", "Ely"] * 60, "w": rng.uniform(1, 2, 120), **states})


def long(frame):
    rows = frame.unpivot(index=["id", "x", "town", "w"], variable_name="wave", value_name="s").drop_nulls()
    return rows.with_columns(pl.col("wave").str.slice(1).cast(int))


def write(folder, text, parts):
    for number, part in enumerate(parts):
        part.write_csv(folder / f"p{number}.csv")
    (folder / "study.toml").write_text(text.format(suffix="csv") + PARQUET)
    return folder / "study.toml"


def halves(frame):
    """The later ids come first."""
    return [frame.filter(pl.col("id") > 60), frame.filter(pl.col("id") <= 60)]


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    def at(folder):
        folder.mkdir()
        return SimpleNamespace(folder=folder, width=4, each=starmap)

    monkeypatch.setattr(remote, "connect", lambda resources: nullcontext(at(resources.scratch / "shards")))
    return at(tmp_path / "shards")


def run(study):
    said = []
    return pipelines.run(study, direct=True, executor="dask", notify=said.append), said


def assert_as_local(study, outcome):
    study.write_text(study.read_text().replace(PARQUET, ""))
    local = pipelines.run(study, study.with_name("local.duckdb"), direct=True)
    with Warehouse(local) as one, Warehouse(outcome) as other:
        assert one.tables() == other.tables()
        for table in one.tables():
            assert one.columns(table.label) == other.columns(table.label)
            if table.schema != "history" and table.label not in ("meta.runs", "meta.steps", "meta.tables"):
                assert_frame_equal(one.polars(table.label), other.polars(table.label), rel_tol=1e-12)


@pytest.mark.parametrize("layout", ["long", "row groups"])
def test_parts_give_the_tables_and_accounts_of_the_whole(tmp_path, cluster, monkeypatch, layout):
    study = write(tmp_path, *((LONG, halves(long(panel()))) if layout == "long" else (WIDE, halves(panel()))))
    if layout == "row groups":
        panel().write_parquet(tmp_path / "p.parquet", row_group_size=30)
        study.write_text(WIDE.format(suffix="parquet") + PARQUET)
        monkeypatch.setattr("sojourn.pipelines.cluster.parts._BATCHES_A_PART", 2)
        monkeypatch.setattr(resources, "_BATCH_ROWS", 250)
    outcome, said = run(study)
    assert (said, len(list(tmp_path.glob("*.parquet/*/source.*")))) == ([], 2)
    assert_as_local(study, outcome)


def test_an_edited_covariate_has_the_source_read_again_without_the_warehouses_files(tmp_path, cluster):
    study = write(tmp_path, WIDE.replace("p*", "**/p*"), [])
    study.write_text(study.read_text().replace(".csv", ".parquet"))
    for number, part in enumerate(halves(panel())):
        part.write_parquet(tmp_path / f"p{number}.parquet")
    run(study)
    assert run(study)[0].computed == ()
    study.write_text(study.read_text().replace('"x", ', ""))
    assert pipelines.run(study, direct=True).reused == ()
    assert len(list(tmp_path.glob("*.parquet/*"))) == 1


def late(column, value, among=61):
    return pl.when(pl.col("id") >= among).then(value).otherwise(pl.col(column)).alias(column)


@pytest.mark.parametrize(
    ("text", "parts", "why"),
    [
        (WIDE, lambda: [panel()], "one file"),
        (WIDE, lambda: panel().partition_by("town"), "interleave"),
        (WIDE, lambda: halves(panel().with_columns(late("s2", pl.lit("c"), 119))), "waves or states"),
        (WIDE, lambda: halves(panel().with_columns(late("town", pl.lit("AYR")))), "spellings"),
        (WIDE, lambda: halves(panel().with_columns(late("x", 99))), "codes for no answer"),
        (WIDE, lambda: halves(panel().with_columns(late("x", pl.lit("n"), 119))), "columns or types"),
        (WIDE + '[derive]\ny = "x - avg(x)\\nOVER ()"\n', lambda: halves(panel()), "one person's rows for another"),
        (WIDE + '[groups]\nplace = "town"\n', lambda: halves(panel()), "one person's rows for another"),
        # Only a row that is left out lies in the other part.
        (LONG, lambda: [long(panel()).filter(test) for test in (IS_LATE, ~IS_LATE)], "overlap"),
    ],
)
def test_what_a_part_could_get_wrong_is_read_whole(tmp_path, cluster, text, parts, why):
    with pytest.raises(UnsplitError, match=why):
        read_in_parts(cluster, Study.load(write(tmp_path, text, parts())), resources.Resources(tmp_path))


def test_a_source_that_is_read_whole_has_each_person_once_and_the_local_refusals(tmp_path, cluster):
    study = write(tmp_path, LONG, long(panel()).partition_by("wave"))
    outcome, [said] = run(study)
    assert "reads the source whole" in said
    with Warehouse(outcome) as warehouse:
        assert warehouse.rows("SELECT count(*), max(person_no) FROM persons") == [(108, 108)]
    (tmp_path / "twice").mkdir()
    study = write(tmp_path / "twice", WIDE, [panel()[:61], panel()[60:]])
    with pytest.raises(DataError, match=r"p0.csv.*p1.csv.*the id is repeated for person 61"):
        run(study)
