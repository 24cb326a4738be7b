"""A large derived table, put in order a range of persons at a time. Its view would sort every row at once."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from duckdb import DuckDBPyRelation

from sojourn.schemas.sql import literal
from sojourn.schemas.tables.storage import stored_table
from sojourn.warehouse.reading import Table, Warehouse

# The values that are sorted at once.
_CELLS = 20_000_000


@contextmanager
def in_order(
    warehouse: Warehouse, table: Table, narrowed: Callable[[DuckDBPyRelation], DuckDBPyRelation]
) -> Iterator[DuckDBPyRelation]:
    """The `narrowed` rows of any table: as they are if they need no long sort, and else from a copy on disk."""
    con, whole = warehouse.connection, warehouse.relation(f"FROM {table.sql}")
    rows, n_ranges = narrowed(whole), 1
    if warehouse.sorts(table):
        ((n_rows, n_persons),) = con.sql(f"SELECT count(*), max(person_no) FROM {stored_table(table.name)}").fetchall()
        n_ranges = -(-n_rows * len(rows.columns) // _CELLS)
    if n_ranges <= 1:
        yield rows
        return
    step = -(-n_persons // n_ranges)
    with tempfile.TemporaryDirectory(prefix="sojourn-") as folder:
        con.execute(f"ATTACH {literal(Path(folder, 'rows.duckdb'))} AS sojourn_ranges (TYPE duckdb)")
        try:
            con.execute(f"CREATE TABLE sojourn_ranges.main.rows AS {rows.limit(0).sql_query()}")
            for first in range(1, n_persons + 1, step):
                part = narrowed(whole.filter(f"person_no BETWEEN {first} AND {first + step - 1}"))
                part.insert_into("sojourn_ranges.main.rows")
            yield con.sql("FROM sojourn_ranges.main.rows")
        finally:
            con.execute("DETACH sojourn_ranges")
