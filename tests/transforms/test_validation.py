"""Each check fails on a table that breaks its rule."""

import re
from collections import Counter

import polars as pl
import pytest

from sojourn.pipelines.steps.derive import diagnose, validate
from sojourn.schemas.errors import SojournError
from sojourn.schemas.tables.derived import Shape, declare
from sojourn.schemas.tables.validation import batch_schema, check_frame
from sojourn.transforms import ledger, validation
from sojourn.transforms.histories import batch
from sojourn.transforms.queries import queries
from support.panels import build, tables_of, wide

FRAME = wide("aabbb", "aa.ab", "bbbba", w=[1, 2, 3])
DESIGN = {"weight": "w", "replicates": ["w", "w"], "fay": 0.5}


@pytest.fixture(scope="module")
def built():
    return build(FRAME, design=DESIGN)


GIVEN = "COLUMNS(lambda name: name NOT IN ('period', 't_stop'))"
BREAKS = [
    *(
        (table, "key_unique", f"INSERT INTO _stored.{table} SELECT {GIVEN} FROM _stored.{table} LIMIT 1")
        for table in declare(Shape(n_replicates=1))
    ),
    *(
        (table, "counts_reconcile", f"DELETE FROM _stored.{table} WHERE person_no = 3")
        for table in declare(Shape(n_replicates=1))
    ),
    ("raw.source", "counts_reconcile", "DELETE FROM raw.source WHERE id = '1'"),
    ("persons", "spells_match", "UPDATE _stored.spells SET person_no = 1 WHERE person_no = 2 AND spell = 1"),
    ("spells", "no_overlap", "UPDATE _stored.spells SET start_wave = 2 WHERE person_no = 1 AND spell = 2"),
    ("spells", "times_agree", "UPDATE _stored.spells SET upper = 9 WHERE event = 0"),
    (
        "person_spell_period",
        "time_adds_up",
        "UPDATE _stored.person_spell_period SET width = 2 WHERE person_no = 3 AND t_start = 1",
    ),
    (
        "person_spell_period",
        "event_is_last",
        "UPDATE _stored.person_spell_period SET event = 2 - period WHERE person_no = 1 AND spell = 1",
    ),
    ("backward_recurrence", "times_agree", "UPDATE _stored.backward_recurrence SET time = time + 1"),
    ("forward_recurrence", "times_agree", "UPDATE _stored.forward_recurrence SET event = 1 - event"),
]


def test_sound_tables_pass_and_every_check_has_a_break(built):
    checks = validate(built.con, built.study, built.derived)
    assert all(check.passed and check.n_failed == 0 for check in checks)
    assert {(check.table, check.name) for check in checks} == {(table, rule) for table, rule, _ in BREAKS}


@pytest.mark.parametrize(("table", "rule", "change"), BREAKS, ids=[f"{table}-{rule}" for table, rule, _ in BREAKS])
def test_a_broken_rule_is_named(built, table, rule, change):
    built.con.begin()
    try:
        built.con.execute(change)
        with pytest.raises(SojournError, match=f"{table}, {rule} "):
            validate(built.con, built.study, built.derived)
    finally:
        built.con.rollback()


def test_a_covariate_may_have_the_name_of_any_word_in_the_queries():
    text = " ".join([*queries("validation").values(), *queries("diagnostics").values(), "k0 b0 place"])
    taken = {name for table in declare(Shape()).values() for name in table.names}
    names = sorted(set(re.findall(r"\b[a-z][a-z_0-9]*\b", text)) - taken)
    plain, named = build(FRAME), build(FRAME, covariates={"fixed": dict.fromkeys(names, "w")})
    assert validate(named.con, named.study, named.derived) == validate(plain.con, plain.study, plain.derived)
    got, want = (diagnose(one.con, one.study, one.derived).tables for one in (named, plain))
    assert {name: table.rows() for name, table in got.items()} == {name: table.rows() for name, table in want.items()}


@pytest.mark.parametrize("person", [1, 2, 3])
def test_ranges_of_persons_miss_nobody(built, monkeypatch, person):
    monkeypatch.setattr(validation, "_SPELLS_AT_ONCE", 1)
    built.con.begin()
    try:
        built.con.execute(f"UPDATE _stored.spells SET lower = 99 WHERE spell = 1 AND person_no = {person}")
        with pytest.raises(SojournError, match=r"times_agree \(1 at fault"):
            validate(built.con, built.study, built.derived)
    finally:
        built.con.rollback()


@pytest.fixture(scope="module")
def recurrence():
    table = declare(Shape(states=("a", "b")))["forward_recurrence"]
    return table, tables_of(FRAME)["forward_recurrence"].cast(batch_schema(table))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"event": pl.col("event") + 1}, r"event fails in_range\(0, 1\): 2"),
        ({"lower": -pl.col("lower")}, r"lower fails greater_than_or_equal_to\(0\): -3"),
        ({"wave": pl.lit(None, pl.Int32)}, "wave fails not_nullable"),
        ({"time": pl.lit(float("nan"))}, r"time fails in_range\(0, inf\): NaN"),
        ({"wave": pl.col("wave").cast(pl.Int64)}, "wave"),
        ({"state": pl.lit("c", pl.Enum(["c"]))}, "state"),
        ({"stray": pl.lit(1)}, "stray"),
    ],
)
def test_pandera_refuses_a_bad_batch(recurrence, change, words):
    table, frame = recurrence
    check_frame(table, frame)
    with pytest.raises(SojournError, match=words):
        check_frame(table, frame.with_columns(**change))


@pytest.mark.parametrize("at_once", [1, 3, 10**6])
def test_every_row_passes_pandera_once_whatever_the_size_of_its_batch(monkeypatch, at_once):
    seen = Counter()
    for module in (batch, ledger):
        monkeypatch.setattr(module, "CHECKED_AT_ONCE", at_once)
        monkeypatch.setattr(module, "check_frame", lambda table, frame: seen.update({table.name: frame.height}))
    assert {name: table.height for name, table in tables_of(FRAME, batch_rows=1).items()} == seen
