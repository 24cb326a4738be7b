import re
import shutil

import numpy as np
import pytest

from sojourn.warehouse import Warehouse
from support.manual import blocks, text
from support.shown import jobs

COOKBOOK = text("how-to/cookbook.md")
QUERIES = dict(re.findall(r"^### ([^\n]+)\n[^#`]*(?:`[^`\n]+`[^#`]*)*```sql\n(.*?)```", COOKBOOK, re.S | re.M))
PYTHON = blocks("how-to/cookbook.md", "python") + blocks("how-to/pulls.md", "python")


@pytest.fixture(scope="module")
def warehouse():
    with Warehouse(jobs()) as opened:
        yield opened


def test_every_query_gives_rows(warehouse):
    assert len(QUERIES) == COOKBOOK.count("```sql")
    for query in [*QUERIES.values(), *re.findall(r'"(SELECT [^"]+)"', COOKBOOK)]:
        assert warehouse.rows(query), query


def test_the_life_table_is_the_models(warehouse):
    stored = """SELECT stratum::INTEGER, period, at_risk, events, hazard, survival FROM results.life_table
    ORDER BY 1, 2"""
    np.testing.assert_allclose(warehouse.rows(QUERIES["A life table"]), warehouse.rows(stored))


def test_hazards_by_destination_account_for_every_exit(warehouse):
    exits = warehouse.rows("SELECT sum(event) FROM spells WHERE left_censored = 0")[0][0]
    assert warehouse.polars(QUERIES["Hazards by destination"])["events"].sum() == exits


def test_the_contrast_has_the_variance_of_a_difference(warehouse):
    b = dict(warehouse.rows("SELECT term, estimate FROM results.coefficients WHERE model = 'exit'"))
    v = {(i, j): value for _, i, j, value in warehouse.rows("FROM results.covariance WHERE model = 'exit'")}
    one, two = "C(period)[1]", "C(period)[2]"
    expected = (b[two] - b[one], np.sqrt(v[one, one] + v[two, two] - 2 * v[one, two]))
    assert warehouse.rows(QUERIES["A contrast and its standard error"])[0] == pytest.approx(expected)


def test_the_python_examples_run(tmp_path, monkeypatch):
    shutil.copy(jobs(), tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in PYTHON:
        exec(example, names)
    assert len(names["spells"]) > 0 and names["curves"].height == 10
    assert (tmp_path / "spells.stset.do").exists()
