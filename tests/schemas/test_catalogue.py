"""The pandera schemas that a user applies to a pull, and the checks of results."""

import io

import pandas as pd
import polars as pl
import pytest
from pandera.errors import SchemaErrors

import sojourn as sj
from sojourn.models import fit
from sojourn.models.checked import checked
from sojourn.models.fitted import Fitted
from sojourn.schemas.errors import StudyError
from sojourn.schemas.tables.results import RESULTS
from support.panels import tables_of, wide

READERS = {"polars": pl.read_csv, "pandas": pd.read_csv}


@pytest.fixture(scope="module")
def tables():
    return tables_of(wide("aabbb", "aa.ab", "bbbba", "abbab", z=[1, 2, 3, 4]), covariates={"fixed": ["z"]})


@pytest.fixture(scope="module")
def model(tables):
    return fit(tables, kind="life_table")


def failures(name, frame, library):
    try:
        sj.table_schema(name, library).validate(READERS[library](io.BytesIO(frame.write_csv().encode())), lazy=True)
    except SchemaErrors as error:
        return {check.split("(")[0].strip() for check in error.failure_cases["check"]}
    return set()


@pytest.mark.parametrize("library", READERS)
def test_a_csv_pull_passes_and_a_changed_one_names_its_checks(tables, model, library):
    spells, life = tables["spells"], model.tables["life_table"]
    assert failures("spells", spells, library) == failures("results.life_table", life, library) == set()
    changed = spells.with_columns(event=2, censor_reason=pl.lit("bored"), spell=1)
    assert failures("spells", changed, library) == {"in_range", "isin", "multiple_fields_uniqueness"}
    assert failures("life_table", life.with_columns(survival_high=0.0), library) == {"interval_holds_survival"}


def test_an_unknown_table_is_refused_with_the_nearest():
    with pytest.raises(StudyError, match="Did you mean 'spells'"):
        sj.table_schema("spell")


def test_a_rule_names_only_columns_of_its_table():
    for table in RESULTS.values():
        for _, condition in (rule for column in table.columns for rule in column.rules):
            assert set(pl.sql_expr(condition).meta.root_names()) <= set(table.names), table.name


def test_a_model_with_an_impossible_result_fails_and_keeps_no_estimate(model):
    assert checked(model) is model
    wrong = model.tables | {"life_table": model.tables["life_table"].with_columns(survival=1.2)}
    failed = checked(Fitted(model.name, model.spec, wrong))
    assert failed.summary["status"] == "failed"
    assert "survival fails in_range(0, 1): 1.2" in failed.summary["message"]
    assert failed.tables["life_table"].is_empty()
