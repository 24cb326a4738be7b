import numpy as np
import polars as pl
import pytest

import sojourn as sj
from sojourn.pipelines.present.report import figures, report
from sojourn.pipelines.present.screening import screened
from sojourn.pipelines.present.tables import table

STUDY = """
[source]
path = "panel.csv"
id = "id"
[panel]
state = "s{wave}"
[covariates]
fixed = ["rare", "group", "x"]
[spells]
first_spell = "fresh"
[report]
min_cell = 10
[models.exit]
kind = "discrete"
formula = "rare + C(group) + x"
profiles = { few = { rare = 1, group = 0, x = 0 } }
[models.tiny]
kind = "discrete"
where = "rare = 1"
[models.km]
kind = "life_table"
where = "spell = 1"
by = ["rare"]
[models.moves]
kind = "flows"
[models.first_moves]
kind = "flows"
where = "wave = 5"
by = "rare"
"""


@pytest.fixture(scope="module")
def warehouse(tmp_path_factory):
    """Simulated: 7 people are `rare`, 6 are the reference `group`, and 3 are ever in the state c."""
    folder, draw, person = tmp_path_factory.mktemp("screened"), np.random.default_rng(1), np.arange(150)
    states = draw.choice(["a", "a", "b"], (12, 150))
    states[4:, :3] = "c"
    columns = {"id": person, "rare": (person >= 143) * 1, "group": np.where(person < 6, 0, 1 + person % 2)}
    columns |= {"x": draw.normal(size=150), **{f"s{wave}": own for wave, own in enumerate(states, 1)}}
    pl.DataFrame(columns).write_csv(folder / "panel.csv")
    (folder / "study.toml").write_text(STUDY)
    return sj.run(folder / "study.toml", direct=True)


def test_small_cells_are_gone_and_the_rest_is_as_it_was(warehouse):
    with sj.open(warehouse) as whole, screened(whole) as shown:
        terms = "SELECT term, estimate FROM results.coefficients WHERE estimate NOTNULL"
        stored = dict(whole.rows(f"{terms} AND model = 'exit'"))
        assert shown.rows(terms) == [("x", stored["x"])]
        assert shown.rows("SELECT status, n_persons FROM results.models WHERE model = 'tiny'") == [("failed", None)]
        assert not shown.rows("FROM results.curves WHERE model = 'exit'")
        rows = "SELECT stratum, period, at_risk FROM results.life_table"
        assert shown.rows(rows) == whole.rows(f"{rows} WHERE at_risk >= 10") != whole.rows(rows)
        assert not shown.rows("FROM results.life_table WHERE events BETWEEN 1 AND 9 OR events ISNULL AND hazard > 0")
        assert shown.rows("SELECT DISTINCT state FROM results.flows ORDER BY 1") == [("a",), ("b",)]
        assert not shown.rows("FROM results.flows WHERE next_state = 'c' AND n > 0")
        of_few = "FROM results.flows WHERE stratum = '1'"
        assert whole.rows(f"{of_few} AND n = 0") and not shown.rows(of_few)
        assert not shown.rows("FROM meta.accounting WHERE n < 10")
        total = "SELECT sum(n) FROM meta.accounting WHERE step = 'spells'"
        assert shown.rows(total) == whole.rows(total)


def test_the_report_and_tables_are_screened(warehouse, tmp_path):
    with sj.open(warehouse) as whole:
        hidden = f"{whole.model('exit').estimates['rare']:.3f}"
    table(warehouse, ["exit"], tmp_path / "models.md")
    table(warehouse, [], tmp_path / "sample.md", sample=True, by="rare")
    page = report(warehouse, tmp_path / "report.html").read_text()
    assert "fewer than 10 people" in page and hidden not in page + (tmp_path / "models.md").read_text()
    assert "| Number | 150 | 143 | - |" in (tmp_path / "sample.md").read_text()
    assert not {"sequences", "exit:fit"} & set(figures(warehouse))
