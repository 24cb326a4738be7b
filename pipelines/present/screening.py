"""`[report] min_cell`: a warehouse as it may be shown to people who must not see the data."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from uuid import uuid4

from sojourn.pipelines.present.opening import Source, opened
from sojourn.schemas.errors import StudyError
from sojourn.schemas.sql import identifier
from sojourn.warehouse.connection import CATALOG
from sojourn.warehouse.labels import stored_study
from sojourn.warehouse.reading import Warehouse

_WITHHELD = "min_cell hides the warnings, which may name people or small counts. To read them, type: sojourn show"
_REWRITTEN = ("meta.accounting", "meta.warnings", "meta.checks", "meta.tables")
# For a study that has no spells.
_NO_SPELLS = """CREATE VIEW IF NOT EXISTS spells AS SELECT 0 AS person_no, '' AS state, '' AS next_state, 0 AS event,
    0 AS left_censored, 0 AS duration LIMIT 0"""


@contextmanager
def screened(source: Source) -> Iterator[Warehouse]:
    """Under `min_cell`, the names of the result tables lead to copies without the small cells.

    The derived tables are as they were, so whatever draws from them must ask for `min_cell` itself.
    """
    with opened(source) as warehouse:
        study = stored_study(warehouse)
        if study is None or (least := study.report.min_cell) is None:
            yield warehouse
            return
        if warehouse.rows("SELECT count(*) FROM persons")[0][0] < least:
            raise StudyError(f"[report] min_cell: the study has fewer than {least} people, so nothing may be shown.")
        shown, catalog = copy.copy(warehouse), f"screened_{uuid4().hex}"
        with warehouse.cursor() as con:
            shown.connection = con
            con.execute(f"ATTACH ':memory:' AS {catalog}; USE {catalog}")
            try:
                for table in warehouse.tables():
                    empty = table.schema == "results" or table.label in _REWRITTEN
                    if empty or table.schema in ("main", "raw", "meta"):
                        con.execute(f"CREATE SCHEMA IF NOT EXISTS {identifier(table.schema)}")
                        made = f"{'TABLE' if empty else 'VIEW'} {table.sql} AS FROM {CATALOG}.{table.sql}"
                        con.execute(f"CREATE {made}{' LIMIT 0' * empty}")
                for name, value in (("least", least), ("withheld", _WITHHELD), ("weighted", bool(study.design.weight))):
                    con.execute(f"SET VARIABLE {name} = ?", [value])
                con.execute(_NO_SPELLS)
                con.execute(files(__package__).joinpath("screening.sql").read_text("utf-8"))
                yield shown
            finally:
                con.execute(f"USE {CATALOG}; DETACH {catalog}")
