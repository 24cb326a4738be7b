"""Ways of saving a file that only a whole run can tell from data."""

import pytest

from sojourn.pipelines import run
from sojourn.schemas.errors import DataError
from sojourn.warehouse import Warehouse
from support.sources import write

EPISODES = (
    '[source]\npath = "p.csv"\nlayout = "episodes"\nid = "id"\n{}\n[episodes]\nstart = "a"\nend = "b"\nstate = "s"'
)


@pytest.mark.parametrize("typed", ["Work", "work.", "\uff57ork"])
def test_a_state_typed_in_two_ways_is_refused(tmp_path, typed):
    study = '[source]\npath = "p.csv"\n[panel]\nstate = "s{wave}"'
    write(tmp_path, {"p.csv": f"s1,s2\nwork,{typed}\n", "s.toml": study})
    with pytest.raises(DataError, match=r"differ only in .*\[panel\] states"):
        run(tmp_path / "s.toml", direct=True)


def test_a_spreadsheets_day_numbers_are_not_taken_for_months(tmp_path):
    write(tmp_path, {"p.csv": "id,a,b,s\n1,43831,43905,out\n", "s.toml": EPISODES.format("")})
    with pytest.raises(DataError, match='date_format = "excel"'):
        run(tmp_path / "s.toml", direct=True)
    write(tmp_path, {"s.toml": EPISODES.format('date_format = "excel"')})
    run(tmp_path / "s.toml", direct=True)
    with Warehouse(tmp_path / "s.duckdb") as warehouse:
        assert warehouse.rows("SELECT start_wave, end_wave FROM spells") == [(12 * 2020, 12 * 2020 + 2)]
