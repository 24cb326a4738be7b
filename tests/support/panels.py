"""Small panels for tests: written as strings, derived in memory or in a DuckDB connection."""

from dataclasses import dataclass
from pathlib import Path

import duckdb
import polars as pl

from sojourn.pipelines.resources import Resources
from sojourn.pipelines.steps.derive import Derived, derive, prepare
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.transforms import derive_tables


def wide(*histories, waves=None, **columns):
    """A person for each history, such as "aab.b", where a dot is a missed wave. The ids are 1, 2, ..."""
    waves = waves or range(1, len(histories[0]) + 1)
    states = {
        f"s{wave}": pl.Series([None if history[at] == "." else history[at] for history in histories], dtype=pl.String)
        for at, wave in enumerate(waves)
    }
    return pl.DataFrame({"id": [str(number) for number in range(1, len(histories) + 1)], **states, **columns})


def study_keys(**keys):
    """The keys of a study of a `wide` frame. Tables that are given add to these defaults."""
    source = {"id": "id", **keys.pop("source", {})}
    if source.get("layout", "wide") in ("wide", "long") and keys.get("panel", {}) is not None:
        panel = keys.get("panel", {})
        keys["panel"] = panel if "event" in panel else {"state": "s{wave}", **panel}
    return {"source": source, **keys}


def tables_of(frame, batch_rows=500_000, **keys):
    return derive_tables(frame, batch_rows=batch_rows, **study_keys(**keys))


def rows(table, columns):
    """The rows of the columns named in one string, such as "spell duration event"."""
    return table.select(columns.split()).rows()


def counted(derived, step):
    return {count.outcome: count.n for count in derived.counts if count.step == step}


@dataclass
class Built:
    con: duckdb.DuckDBPyConnection
    study: Study
    derived: Derived


def load(frame, path=":memory:"):
    """A connection that has the frame as `raw.source`."""
    con = duckdb.connect(path, config={"threads": 1})
    con.execute("CREATE SCHEMA raw")
    con.from_arrow(frame.to_arrow()).to_table("raw.source")
    return con


def build(frame, batch_rows=500_000, **keys):
    """The derived tables of a frame, in a database in memory."""
    con, study = load(frame), Study.parse(study_keys(**keys))
    resources = Resources(Path(), batch_rows=batch_rows)
    return Built(con, study, derive(con, prepare(con, study, Ingested(), resources), resources))


def counted_waves(histories, **columns):
    """A row for each observed wave, from counts of histories such as "ab.a". Waves and ids start at 0."""
    people = [history for history, count in histories.items() for _ in range(count)]
    rows = [(n, wave, state) for n, states in enumerate(people) for wave, state in enumerate(states) if state != "."]
    return pl.DataFrame(rows, ["person_id", "wave", "state"], orient="row").with_columns(**columns)
