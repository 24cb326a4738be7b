"""The views give the tables as declared, and a scan gives what the views do."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from sojourn.schemas.tables.derived import PERIODS, PERIODS_OF_SPELLS
from sojourn.warehouse.store.scan import Scan
from support.panels import build, tables_of, wide

PANEL = wide("aab'b", ".....", "aa.ab", "bbbba", x=[1.5, 2, None, 4], town=["u", "v", "w", None], w=[1, 2, 3, 4])
SPELLS = pl.DataFrame({"id": [1, 1, 2], "t": [2, 3, 1], "e": [1, 0, 1], "x": [1.5, 2.5, None], "town": list("uvw")})
ROWS = pl.DataFrame({"id": [1, 1, 2], "a": [0.0, 0.5, 0], "b": [0.5, 2, 1], "e": [0, 1, 1], "x": [1.5, None, 3]})
FIXED = {"fixed": ["x", "town"]}
STUDIES = {
    "wide": (PANEL, {"covariates": FIXED, "design": {"weight": "w", "replicates": ["w", "w"], "fay": 0.5}}),
    "durations": (
        SPELLS,
        {
            "source": {"layout": "durations"},
            "durations": {"duration": "t", "event": "e"},
            "covariates": FIXED,
            "design": {"weight": "t"},
        },
    ),
    "periods": (
        ROWS.with_columns(town=pl.lit("u")),
        {
            "source": {"layout": "periods"},
            "periods": {"start": "a", "stop": "b", "event": "e"},
            "covariates": FIXED,
            "design": {"weight": "b"},
        },
    ),
}


@pytest.fixture(scope="module", params=STUDIES)
def stored(request):
    frame, keys = STUDIES[request.param]
    return build(frame, batch_rows=5, **keys).con, tables_of(frame, **keys)


def test_the_views_give_the_tables_of_a_plain_frame(stored):
    con, tables = stored
    for name, table in tables.items():
        assert_frame_equal(con.table(name).pl(), table)
    assert not {"person_id", "x", "town"} & set(con.sql(f"FROM _stored.{PERIODS}").columns)


def test_values_that_differ_between_a_persons_spells_reach_their_periods():
    con = build(SPELLS, **STUDIES["durations"][1]).con
    found = con.sql(f"SELECT x, town, weight FROM {PERIODS}").fetchall()
    assert found == [(1.5, "u", 2)] * 2 + [(2.5, "v", 3)] * 3 + [(None, "w", 1)]


@pytest.mark.parametrize("where", [None, "event = 0", "x > 1 AND town <> 'v'"])
@pytest.mark.parametrize("table", ["spells", PERIODS, PERIODS_OF_SPELLS])
def test_a_scan_gives_the_rows_of_the_view(stored, table, where):
    con, _ = stored
    select = {name: f'"{name}"' for name in ("town", "person_id", "state", "next_state", "x", "event")}
    select |= {"_w": 'CAST("weight" AS DOUBLE)', "spell": "-spell"}
    found = pl.concat(read() for read in Scan(con, table).batches(select, where, 3))
    columns = ", ".join(f"{sql} AS {name}" for name, sql in select.items())
    assert_frame_equal(found, con.sql(f"SELECT {columns} FROM {table.split()[0]} WHERE {where or 'true'}").pl())


def test_a_view_and_a_scan_keep_their_order_on_many_threads_and_beside_a_temporary_table_of_persons():
    con = build(wide(*["ab" * 20] * 4_000, x=range(4_000)), covariates={"fixed": ["x"]}).con
    con.execute("SET threads = 4; CREATE TEMP TABLE persons AS FROM persons LIMIT 1")
    rows = con.sql("SELECT person_no, wave, x FROM person_wave").pl()
    assert rows.rows() == [(person + 1, wave + 1, person) for person in range(4_000) for wave in range(40)]
    listed, keys = "wave IN (1, 3, 5, 7, 9, 11, 20, 40)", {"person_no": "person_no", "wave": "wave"}
    for select, where in ((keys, listed), (keys | {"listed": listed}, None)):
        [read] = Scan(con, "person_wave").batches(select, where, 10**6)
        assert_frame_equal(found := read(), found.sort(*keys))
