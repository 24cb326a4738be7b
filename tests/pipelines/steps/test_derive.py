import pickle
from pathlib import Path

import duckdb
import pytest
from polars.testing import assert_frame_equal

from sojourn.pipelines.resources import Resources
from sojourn.pipelines.steps import appending
from sojourn.pipelines.steps import derive as steps
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.tables.derived import DERIVED_TABLES, generic
from sojourn.transforms.histories.batch import derive_batch
from sojourn.transforms.staging.stage import read_batches
from support.panels import load, study_keys, tables_of, wide

FRAME = wide("aabbb", "aa.ab", ".....", "bbbba", "ababa", age=range(5))
KEYS = {"covariates": {"fixed": ["age"]}}


def prepared_on(con, **resources):
    return steps.prepare(con, Study.parse(study_keys(**KEYS)), Ingested(), Resources(Path(), **resources))


def assert_stored(con):
    for name, table in tables_of(FRAME, **KEYS).items():
        assert_frame_equal(con.table(name).pl(), table)


def test_prepare_creates_every_table_empty_and_commented():
    con = load(FRAME)
    con.execute("CREATE TABLE replicate_weights (stale INTEGER)")
    prepared_on(con)
    tables = con.sql("SELECT table_name, estimated_size FROM duckdb_tables() WHERE schema_name = '_stored'")
    assert dict(tables.fetchall()) == dict.fromkeys(DERIVED_TABLES[:-1], 0)
    bare = f"SELECT column_name FROM duckdb_columns() WHERE table_name IN {DERIVED_TABLES} AND comment IS NULL"
    assert con.sql(bare).fetchall() == []
    assert tuple(generic()) == DERIVED_TABLES


def test_batches_are_stored_in_order_with_progress_and_leave_no_staging(tmp_path, monkeypatch):
    monkeypatch.setattr(appending, "_ROW_GROUP", 3)
    seen, path = [], tmp_path / "built.duckdb"
    with load(FRAME, path) as con:
        con.execute("SET preserve_insertion_order = false")
        resources = Resources(tmp_path, progress=lambda label, done, total: seen.append((done, total)))
        derived = steps.derive(con, prepared_on(con, batch_rows=10), resources)
        assert con.sql("SELECT count(*) FROM duckdb_tables() WHERE temporary").fetchall() == [(0,)]
        assert con.sql("SELECT current_setting('preserve_insertion_order')").fetchall() == [(False,)]
    assert seen == [(0, 5), (2, 5), (4, 5), (5, 5)]
    with duckdb.connect(path) as con:
        assert_stored(con)
        restored = steps.Derived.model_validate_json(derived.model_dump_json())
        assert steps.validate(con, Study.parse(study_keys(**KEYS)), restored)


@pytest.mark.parametrize(("key", "value", "persons"), [("varying", "s{wave}", [1] * 5), ("fixed", "age", [2, 2, 1])])
def test_a_batch_holds_fewer_persons_if_each_row_carries_many_covariates(key, value, persons):
    study = Study.parse(study_keys(covariates={key: {f"x{at}": value for at in range(18)}}))
    prepared = steps.prepare(load(FRAME), study, Ingested(), Resources(Path(), batch_rows=10))
    assert [cut.n_persons for cut in prepared.cuts] == persons


def test_a_batch_can_be_derived_elsewhere():
    con = load(FRAME)
    prepared = prepared_on(con, batch_rows=10)
    jobs = [pickle.dumps((derive_batch, batch, prepared.plan)) for batch in read_batches(con, prepared.cuts)]
    pieces = [pickle.loads(pickle.dumps(work(batch, plan))) for work, batch, plan in map(pickle.loads, jobs)]
    steps.store(con, prepared, pieces, Resources(Path()))
    assert_stored(con)


def test_a_fault_in_a_late_batch_stores_nothing(monkeypatch):
    def failing(batch, plan):
        if batch["person_no"][0] == 5:
            raise RuntimeError("late")
        return derive_batch(batch, plan)

    monkeypatch.setattr(appending, "_ROW_GROUP", 1)
    monkeypatch.setattr(steps, "derive_batch", failing)
    con = load(FRAME)
    with pytest.raises(RuntimeError, match="late"):
        steps.derive(con, prepared_on(con, batch_rows=10), Resources(Path()))
    assert con.sql("SELECT count(*) FROM spells").fetchall() == [(0,)]
