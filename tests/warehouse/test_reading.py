import pytest

from sojourn.schemas.errors import PassingError, StudyError
from sojourn.warehouse import Warehouse
from support.project import ANALYST, Project


@pytest.fixture(scope="module")
def warehouse(tmp_path_factory):
    project = Project.published(tmp_path_factory.mktemp("reading"))
    project.write(f'{ANALYST}; CREATE TABLE "my table" AS SELECT 5')
    with Warehouse(project.study) as opened:
        yield opened


def test_every_kind_of_frame_holds_the_same_rows(warehouse):
    query, given = "SELECT person_id, duration FROM spells WHERE state = ?", ["a"]
    records = warehouse.records(query, given)
    assert len(records) > 60
    assert warehouse.rows(query, given) == [tuple(record.values()) for record in records]
    assert warehouse.polars(query, given).to_dicts() == records
    assert warehouse.arrow(query, given).to_pylist() == records
    assert warehouse.pandas(query, given).to_dict("records") == records
    assert warehouse.batches(query, given, rows=7).read_all().to_pylist() == records


def test_a_table_is_found_by_its_short_name_in_any_case(warehouse):
    assert warehouse.table("Coefficients").label == "results.coefficients"
    assert warehouse.table("history.models").label == "history.models"
    assert warehouse.rows("my table") == [(5,)]
    assert [table.label for table in warehouse.tables() if table.is_view] == ["long_spells"]
    with pytest.raises(StudyError, match="Did you mean 'spells'"):
        warehouse.rows("spels")


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM spells",
        "SELECT 1; DROP TABLE spells",
        "EXPLAIN ANALYZE DELETE FROM spells",
        "CREATE TABLE wide AS PIVOT spells ON state",
        "COPY spells TO 'spells.csv'",
        "SELECT unknown FROM spells",
        "SELECT state::INTEGER FROM spells",
        "SELEC 1",
        " ",
    ],
)
def test_what_is_not_a_sound_query_is_refused(warehouse, statement):
    with pytest.raises(StudyError):
        warehouse.rows(statement)
    assert warehouse.rows("SELECT count(*) > 0 FROM spells") == [(True,)]


def test_a_half_edited_study_still_names_its_warehouse(tmp_path):
    project = Project.published(tmp_path)
    project.add("[models")
    with Warehouse(project.study) as warehouse:
        assert (warehouse.path, warehouse.run_id) == (project.warehouse, 1)


def test_a_warehouse_that_cannot_be_read_says_why(tmp_path):
    project = Project(tmp_path)
    with pytest.raises(StudyError, match="sojourn run"):
        Warehouse(project.study)
    with pytest.raises(StudyError, match="no such file"):
        Warehouse(project.warehouse)
    Project.published(tmp_path)
    with project.client("SELECT 1"), pytest.raises(PassingError, match="open for writing"):
        Warehouse(project.study)
    project.warehouse.write_bytes(project.warehouse.read_bytes()[:20_000])
    with pytest.raises(StudyError, match="cannot open"):
        Warehouse(project.study)
