"""Further files joined to the source by key. No source row is lost, repeated or moved; added rows come last."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from duckdb import DuckDBPyConnection

from sojourn.schemas.errors import DataError, StudyError, listing
from sojourn.schemas.ingested import Count, Ingested
from sojourn.schemas.sql import bare_key, identifier
from sojourn.schemas.study.series import find_column
from sojourn.schemas.study.source import Join
from sojourn.warehouse.readers.base import Request
from sojourn.warehouse.readers.mentions import Mentions, asked_for
from sojourn.warehouse.readers.stack import Stack, StoragePlan, Variable

_PLACE = "[[source.join]]"


class Joined:
    """A file to join, opened but not yet read. `columns` maps each added column to its name in the file."""

    def __init__(self, join: Join, folder: Path, scratch: Path) -> None:
        self.join = join
        asked = list(join.columns.values()) if isinstance(join.columns, dict) else join.columns or []
        self.stack = Stack(Request(join, folder, scratch, _PLACE, Mentions((*join.on.values(), *asked))))
        names, place = self.stack.names, f"{self.stack}: {_PLACE}"
        self.keys = [find_column(name, names, f"{place} on") for name in join.on.values()]
        if isinstance(join.columns, dict):
            columns = {new: find_column(old, names, f"{place} columns") for new, old in join.columns.items()}
        else:
            unnamed = {name for reader in self.stack.readers for name in reader.unnamed}
            chosen = set(names) - unnamed if join.columns is None else asked_for(asked, names, f"{place} columns")
            columns = {name: name for name in names if name in chosen and name not in self.keys}
        self.columns = {new + join.suffix: old for new, old in columns.items()}


def add_joined(
    con: DuckDBPyConnection, joins: Sequence[Joined], keep: Collection[str], plan: StoragePlan, report: Ingested
) -> list[Variable]:
    """Add each file's columns to `raw.source` in turn, so that a key may come from an earlier file."""
    added: list[Variable] = []
    for joined in joins:
        names = [row[0] for row in con.execute("DESCRIBE raw.source").fetchall()]
        keys = [find_column(name, names, f"{_PLACE} on") for name in joined.join.on]
        columns = {new: old for new, old in joined.columns.items() if new in keep}
        taken = {name.casefold() for name in names}
        if clashes := [new for new in columns if new.casefold() in taken]:
            raise StudyError(
                f"{joined.stack}: the source already has the column {listing(clashes)}. "
                f"Choose or rename with {_PLACE} columns, or give a suffix."
            )
        own_plan = StoragePlan(
            keep=list(dict.fromkeys([*joined.keys, *columns.values()])),
            as_written=joined.keys,
            used={old for new, old in columns.items() if new in plan.used},
            meaningful=plan.meaningful,
            missing_words={old: plan.missing_words[new] for new, old in columns.items() if new in plan.missing_words},
            states={old: plan.states[new] for new, old in columns.items() if new in plan.states},
        )
        if joined.join.keep == "all" and (lacking := [name for name in plan.as_written if name not in keys]):
            raise StudyError(f'{joined.stack}: {_PLACE} keep = "all" adds people, so `on` needs {listing(lacking)}.')
        joined.stack.store(con, "raw.joined", own_plan, report)
        left_out = _match(con, joined, keys, report)
        if left_out and joined.join.keep == "all":
            _add_rows(con, joined, keys)
        elif left_out and own_plan.states and set(plan.as_written) <= set(keys):
            report.warnings.append(
                f"{joined.stack} holds states in {left_out:,} row(s) that the source lacks, and they were left out. "
                f'To add people who enter later, write {_PLACE} keep = "all".'
            )
        selected = "".join(f", j.{identifier(old)} AS {identifier(new)}" for new, old in columns.items())
        # Only the added columns are sorted; the source's own stream past in order.
        con.execute(f"""
            CREATE TABLE raw.added AS SELECT m.here AS " row"{selected}
            FROM raw.matches m LEFT JOIN raw.joined j ON j.rowid = m.there ORDER BY m.here""")
        if columns:
            con.execute(f"""
                CREATE TABLE raw.widened AS SELECT s.*, {", ".join(f"a.{identifier(new)}" for new in columns)}
                FROM raw.source s POSITIONAL JOIN raw.added a;
                DROP TABLE raw.source; ALTER TABLE raw.widened RENAME TO source""")
        con.execute("DROP TABLE raw.joined; DROP TABLE raw.matches; DROP TABLE raw.added")
        added += [replace(joined.stack.variables[old], name=new) for new, old in columns.items()]
    return added


def _row(con: DuckDBPyConnection, query: str) -> tuple[int, ...]:
    return tuple(con.execute(query).fetchone() or ())


def _comparable(con: DuckDBPyConnection, ours: str, theirs: str) -> tuple[str, str]:
    """007 matches 7, as a format without leading zeros requires, unless either file holds both."""
    sides = {"raw.source": f"s.{identifier(ours)}::VARCHAR", "raw.joined": f"j.{identifier(theirs)}"}
    bare = {table: bare_key(key) for table, key in sides.items()}
    safe = all(
        _row(con, f"SELECT count(DISTINCT {key}) = count(DISTINCT {bare[table]}) FROM {table} {key[0]}")[0]
        for table, key in sides.items()
    )
    left, right = (bare if safe else sides).values()
    return left, right


def _match(con: DuckDBPyConnection, joined: Joined, keys: Sequence[str], report: Ingested) -> int:
    """Create `raw.matches(here, there)`: each source row and its row of the joined file. Count the file's others."""
    theirs = ", ".join(map(identifier, joined.keys))
    complete = " AND ".join(f"{identifier(key)} IS NOT NULL" for key in joined.keys)
    repeated = _row(
        con,
        f"SELECT count(*), {theirs} FROM raw.joined WHERE {complete} GROUP BY {theirs} HAVING count(*) > 1 "
        "ORDER BY min(rowid) LIMIT 1",
    )
    if repeated:
        raise DataError(
            f"{joined.stack}: {repeated[0]:,} rows have {_key_text(joined.keys, repeated[1:])}, and a joined file "
            f"may have one row for each key. Add to {_PLACE} on the columns that tell them apart."
        )
    pairs = [_comparable(con, *pair) for pair in zip(keys, joined.keys, strict=True)]
    con.execute(f"""
        CREATE TABLE raw.matches AS SELECT s.rowid AS here, j.rowid AS there
        FROM raw.source s LEFT JOIN raw.joined j ON {" AND ".join(f"{left} = {right}" for left, right in pairs)}""")
    n_rows, matched, n_theirs, used = _row(
        con, "SELECT count(*), count(there), (SELECT count(*) FROM raw.joined), count(DISTINCT there) FROM raw.matches"
    )
    if matched < n_rows:
        example = _row(
            con,
            f"SELECT {', '.join(map(identifier, keys))} FROM raw.source "
            "WHERE rowid = (SELECT min(here) FROM raw.matches WHERE there IS NULL)",
        )
        lack = (
            f"{n_rows - matched:,} of the source's {n_rows:,} rows have no match in {joined.stack}, "
            f"such as {_key_text(keys, example)}."
        )
        if not matched or joined.join.unmatched == "refuse":
            raise DataError(f"{lack} Check {_PLACE} on.")
        if joined.join.keep == "source":  # in a file for each wave, some are always absent
            report.warnings.append(f"{lack} Its columns are missing for them.")
    fate = "added to the source" if joined.join.keep == "all" else "matching no source row"
    outcomes = {
        f"matched in {joined.stack}": matched,
        f"no match in {joined.stack}": n_rows - matched,
        f"of {joined.stack}, {fate}": n_theirs - used,
    }
    report.counts += [Count(step="join", unit="rows", outcome=outcome, n=n) for outcome, n in outcomes.items() if n]
    return n_theirs - used


def _add_rows(con: DuckDBPyConnection, joined: Joined, keys: Sequence[str]) -> None:
    """Give the source a row, with its key alone, for each unmatched row of the joined file."""
    theirs = [f"j.{identifier(key)}" for key in joined.keys]
    others = "FROM raw.joined j ANTI JOIN raw.matches m ON j.rowid = m.there"
    types = {name: kind for name, kind, *_ in con.execute("DESCRIBE raw.source").fetchall()}
    for key, name in zip(keys, theirs, strict=True):
        value = f"TRY_CAST({name} AS {types[key]})"
        rounded = f" OR {value} <> TRY_CAST({name} AS DOUBLE)" if types[key] == "BIGINT" else ""
        row = "j.rowid - (SELECT min(rowid) FROM raw.joined) + 1"  # a transaction's own rows do not count from 0
        if bad := _row(con, f"SELECT {row}, {name} {others} WHERE {value} IS NULL{rounded} ORDER BY 1 LIMIT 1"):
            raise DataError(
                f"{joined.stack}: data row {bad[0]:,} has {_key_text([key], bad[1:])}, which cannot be a key of the "
                "source. Mend or remove the row."
            )
    [last] = _row(con, "SELECT max(here) FROM raw.matches")
    con.execute(f"""
        INSERT INTO raw.source ({", ".join(map(identifier, keys))})
        SELECT {", ".join(theirs)} {others} ORDER BY j.rowid;
        INSERT INTO raw.matches SELECT {last} + row_number() OVER (ORDER BY j.rowid), j.rowid {others}""")


def _key_text(names: Sequence[str], values: Sequence[object]) -> str:
    return ", ".join(f"{name} = {'blank' if v is None else v}" for name, v in zip(names, values, strict=True))
