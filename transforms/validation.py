"""The rules that span rows, checked in SQL on the stored tables. Memory does not grow with the panel."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import duckdb

from sojourn.schemas.derived import Check, Derived
from sojourn.schemas.errors import SojournError
from sojourn.schemas.tables.storage import stored_table
from sojourn.transforms.queries import queries

_RULES = {
    "key_unique": "Rows are stored in order of their key, and no key occurs twice",
    "counts_reconcile": "The accounts add up to the table's rows",
    "spells_match": "Every spell belongs to a person, who has as many as n_spells says",
    "no_overlap": "A spell starts after the person's spell before has ended",
    "times_agree": "The event, the bracket and the times agree with each other",
    "time_adds_up": "A spell's periods run from its entry to its duration, and fill that time but for any holes",
    "event_is_last": "A spell's event is in its last period, and in no other",
}
_KEYS = {
    "persons": ("length(person_id)", "person_id"),
    "person_wave": ("person_no", "wave"),
    "spells": ("person_no", "spell"),
    "person_spell_period": ("person_no", "spell", "period"),
    "backward_recurrence": ("person_no", "wave"),
    "forward_recurrence": ("person_no", "wave"),
    "replicate_weights": ("person_no",),
}
# The table whose accounts say what became of each kept row of the source.
_SOURCE_ROWS = {"long": "person_wave", "episodes": "episodes", "durations": "spells", "periods": "person_spell_period"}
_SPELLS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Findings:
    """Of the tables of a run of consecutive persons."""

    # Of the first person and of the last: `person_no`, and the id as it is sorted.
    first: tuple[int, tuple[int, str]]
    last: tuple[int, tuple[int, str]]
    # For each table its rows, and those out of order.
    scanned: dict[str, tuple[int, int]]
    faults: list[tuple[str, str, int]]


def inspect(con: duckdb.DuckDBPyConnection, derived: Derived) -> Findings:
    """Of the persons that this connection shows, who may be some of all."""
    person = "(person_no, (length(person_id), person_id))"
    ((first, last),) = con.execute(f"SELECT min({person}), max({person}) FROM {stored_table('persons')}").fetchall()
    first, last = first or (1, (0, "")), last or (0, (0, ""))
    keys = {table: key for table, key in _KEYS.items() if table != "replicate_weights" or derived.outline.n_replicates}
    if _has_replicates_by_wave(con, derived):
        keys["replicate_weights"] = _KEYS["person_wave"]
    scanned = {table: _scan(con, table, key, first[0], last[0]) for table, key in keys.items()}
    return Findings(first, last, scanned, list(_across_rows(con, derived, first[0], last[0])))


def check_tables(
    con: duckdb.DuckDBPyConnection, derived: Derived, shards: Iterable[Findings] | None = None
) -> list[Check]:
    """Every check with its result; raises if one fails. `shards` are in order, if they were inspected elsewhere."""
    found = [inspect(con, derived)] if shards is None else list(shards)
    failures = Counter[tuple[str, str]]()
    for table, rule, n_failed in (*_keys_and_counts(con, derived, found), *(f for one in found for f in one.faults)):
        failures[table, rule] += n_failed
    checks = [
        Check(table=table, name=rule, description=_RULES[rule], passed=not n, n_failed=n)
        for (table, rule), n in failures.items()
    ]
    if failed := [f"{c.table}, {c.name} ({c.n_failed:,} at fault): {c.description}." for c in checks if not c.passed]:
        raise SojournError("\n".join(["The derived tables failed validation. This is a fault in Sojourn.", *failed]))
    return checks


def _has_replicates_by_wave(con: duckdb.DuckDBPyConnection, derived: Derived) -> bool:
    return bool(derived.outline.n_replicates) and "wave" in con.table("replicate_weights").columns


def _keys_and_counts(
    con: duckdb.DuckDBPyConnection, derived: Derived, found: list[Findings]
) -> Iterator[tuple[str, str, int]]:
    outline = derived.outline
    listed, stored = Counter[str](), Counter[str]()
    for count in derived.counts:
        listed[count.step] += count.n
        stored[count.step] += 0 if count.left_out else count.n
    stored["replicate_weights"] = stored["person_wave"] if _has_replicates_by_wave(con, derived) else outline.n_persons
    for table in found[0].scanned:
        yield table, "key_unique", sum(one.scanned[table][1] for one in found)
        yield table, "counts_reconcile", abs(sum(one.scanned[table][0] for one in found) - stored[table])
    yield "persons", "key_unique", int(found[0].first[0] != 1)
    for before, after in pairwise(found):
        yield "persons", "key_unique", int(after.first[0] != before.last[0] + 1 or after.first[1] <= before.last[1])
    yield "persons", "counts_reconcile", abs(stored["persons"] - outline.n_persons)
    yield "spells", "counts_reconcile", abs(stored["spell starts"] - stored["spells"])
    ((n_source,),) = con.execute("SELECT count(*) FROM raw.source").fetchall()
    step = None if outline.roster else _SOURCE_ROWS.get(outline.layout)
    became = stored["persons"] if step is None else listed[step]
    yield "raw.source", "counts_reconcile", abs(n_source - listed["source"]) + abs(stored["source"] - became)


def _scan(con: duckdb.DuckDBPyConnection, table: str, key: tuple[str, ...], first: int, last: int) -> tuple[int, int]:
    """The rows, and those whose key is not above the one before: one streaming pass, where DISTINCT would hash."""
    columns = ", ".join(f"{part} AS k{at}, lag({part}) OVER () AS b{at}" for at, part in enumerate(key))
    unordered = "true"
    for at in reversed(range(len(key))):
        unordered = f"(k{at} < b{at} OR (k{at} = b{at} AND {unordered}))"
    if table == "persons":
        columns += ", person_no, row_number() OVER () AS place"
        unordered += f" OR person_no <> place + {first - 1}"
    else:  # or another shard might have the key too
        unordered += f" OR k0 NOT BETWEEN {first} AND {last}"
    query = f"SELECT count(*), count(*) FILTER ({unordered}) FROM (SELECT {columns} FROM {stored_table(table)})"
    ((n_rows, n_unordered),) = con.execute(query).fetchall()
    return n_rows, n_unordered


def _across_rows(
    con: duckdb.DuckDBPyConnection, derived: Derived, first: int, last: int
) -> Iterator[tuple[str, str, int]]:
    sql = queries("validation")
    periods = sql["person_spell_period"].format(holes=derived.outline.holes)
    by_table = {
        "persons": sql["persons"],
        "spells": sql["spells"],
        **({"person_spell_period": periods} if derived.outline.has_periods else {}),
        **{table: sql["recurrence"].format(table=table) for table in ("backward_recurrence", "forward_recurrence")},
    }
    n_persons = derived.outline.n_persons
    n_spells = sum(count.n for count in derived.counts if count.step == "spells")
    step = max(1, n_persons * _SPELLS_AT_ONCE // max(n_spells, n_persons))
    for low in range(first, max(first, last) + 1, step):
        # The outer ranges are open, so that a row with a stray person_no is met too.
        bounds = {
            "$low": low if low > first else -(2**31) + 1,
            "$high": low + step - 1 if low + step <= last else 2**31 - 1,
        }
        for table, query in by_table.items():
            result = con.execute(query.replace("$low", str(bounds["$low"])).replace("$high", str(bounds["$high"])))
            for (rule, *_), n_failed in zip(result.description, result.fetchall()[0], strict=True):
                yield table, rule, n_failed
