"""Every panel table against a literal, person-by-person reading of the manual, and what must not matter."""

import random
from itertools import accumulate, groupby, product

import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from sojourn.pipelines.steps.derive import diagnose, validate
from support.oracle import Rules, person_tables
from support.panels import build, tables_of, wide

QUICK = {"derandomize": True, "deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}


@st.composite
def studies(draw):
    calendar = list(accumulate(draw(st.lists(st.sampled_from([1, 1, 2, 5]), min_size=5, max_size=5)), initial=1989))
    indicator = draw(st.sampled_from([False, False, True]))
    return Rules(
        calendar,
        bridge=draw(st.integers(0, 2)),
        fresh=draw(st.booleans()),
        absorbing=() if indicator else draw(st.sampled_from([(), ("2",)])),
        keep=draw(st.booleans()),
        attrition_exits=draw(st.booleans()),
        indicator=indicator,
        lag=draw(st.integers(0, 2)),
        at=draw(st.none() | st.lists(st.sampled_from(calendar), min_size=1, max_size=3, unique=True)),
        horizon=draw(st.sampled_from([None, 3, 2.5])),
        seam_every=draw(st.integers(1, 4)),
    )


def keys_of(rules):
    return {
        "panel": {"event" if rules.indicator else "state": "s{wave}", "seam_every": rules.seam_every},
        "covariates": {"fixed": ["z"], "varying": {"x": {"columns": "x{wave}", "lag": rules.lag}}},
        "spells": {
            "bridge": rules.bridge,
            "first_spell": "fresh" if rules.fresh else "left_censored",
            "elapsed": "tenure",
            "absorbing": list(rules.absorbing),
            "last_period": "keep" if rules.keep else "drop",
            "attrition": "exit" if rules.attrition_exits else "censor",
        },
        "recurrence": {"at": rules.at, "horizon": rules.horizon},
    }


def panel_of(rules, seed, tenures=(None, None, 0, 4), n=250):
    """A sample of all histories, so that one study meets most patterns of changes and gaps."""
    rng = random.Random(seed)
    histories = rng.sample(["".join(h) for h in product("01." if rules.indicator else "012.", repeat=6)], n)
    values = {f"x{wave}": [rng.choice([None, *range(9)]) for _ in histories] for wave in rules.calendar}
    tenure = pl.Series([rng.choice(tenures) for _ in histories], dtype=pl.Float64)
    return wide(*histories, waves=rules.calendar).with_columns(
        pl.DataFrame({**values, "tenure": tenure, "z": range(n)})
    )


def as_long(frame, calendar):
    parts = (frame.select("id", "z", "tenure", wave=pl.lit(w), s=f"s{w}", x=f"x{w}") for w in calendar)
    return pl.concat(parts).sample(fraction=1, shuffle=True, seed=1)


def assert_same(got, want):
    assert list(got) == list(want)
    for name in want:
        assert_frame_equal(got[name], want[name], check_exact=True)


@settings(max_examples=18, **QUICK)
@given(studies(), st.integers(0, 99), st.sampled_from([4, 1.25]))
def test_every_table_matches_the_oracle_and_passes_validation(rules, seed, tenure):
    frame = panel_of(rules, seed, (None, None, 0, tenure))
    built = build(frame, **keys_of(rules))
    want = {}
    for number, row in enumerate(frame.iter_rows(named=True), 1):
        history = {wave: row[f"s{wave}"] for wave in rules.calendar if row[f"s{wave}"] is not None}
        covariate = {wave: row[f"x{wave}"] for wave in rules.calendar}
        person = {"person_id": row["id"], "person_no": number, "z": row["z"]}
        for name, rows in person_tables(history, covariate, row["tenure"], rules).items():
            want.setdefault(name, []).extend({**person, **own} for own in rows)
    for name, rows in want.items():
        assert built.con.table(name).pl().to_dicts() == rows, name
    assert all(check.passed for check in validate(built.con, built.study, built.derived))

    observed = [set(frame.filter(pl.col(f"s{wave}").is_not_null())["id"]) for wave in rules.calendar]
    flows = []
    for at, now in enumerate(observed):
        before, earlier, later = (
            observed[at - 1] if at else set(),
            set().union(*observed[:at]),
            set().union(*observed[at:]),
        )
        flows.append(
            tuple(map(len, (now, now - earlier, now & earlier - before, (before - now) & later, before - later)))
        )
    attrition = diagnose(built.con, built.study, built.derived).tables["attrition"]
    assert attrition.select("observed", "entered", "returned", "missed", "lost").rows() == flows


@settings(max_examples=4, **QUICK)
@given(studies(), st.integers(0, 99))
def test_row_order_batch_size_and_the_long_layout_change_nothing(rules, seed):
    frame, keys = panel_of(rules, seed, n=40), keys_of(rules)
    want = tables_of(frame, **keys)
    shuffled = tables_of(frame.sample(fraction=1, shuffle=True, seed=seed), batch_rows=50, **keys)
    assert_same(shuffled, want)
    assert shuffled.derived == want.derived

    keys["panel"] |= {"event" if rules.indicator else "state": "s", "wave": "wave"}
    keys["covariates"]["varying"]["x"]["columns"] = "x"
    long = tables_of(as_long(frame, rules.calendar), batch_rows=100, source={"layout": "long"}, **keys)
    assert_same(long, want)


@pytest.mark.parametrize("bridge", [0, 1])
def test_episodes_give_the_tables_of_the_waves_they_cover(bridge):
    histories = ["".join(h) for h in product("ab.", repeat=5)][:-1]
    episodes = [
        {"id": str(number), "from": waves[0], "to": waves[-1], "state": state}
        for number, history in enumerate(histories, 1)
        for state, run in groupby(range(1, 6), key=lambda wave, history=history: history[wave - 1])
        if state != "." and (waves := list(run))
    ]
    got = tables_of(
        pl.DataFrame(episodes[::-1]),
        batch_rows=400,
        source={"layout": "episodes"},
        episodes={"start": "from", "end": "to", "state": "state"},
        spells={"bridge": bridge},
    )
    assert_same(got, tables_of(wide(*histories), spells={"bridge": bridge}))


def test_a_batch_may_hold_nobody_who_was_observed():
    frame = wide("...", "aab", "...", x1=[1, 2, 3], x2=[1, 2, 3], x3=[1, 2, 3])
    keys = {"covariates": {"varying": {"x": {"columns": "x{wave}", "lag": 1}}}, "design": {"weight": "x{wave}"}}
    assert_same(tables_of(frame, batch_rows=1, **keys), tables_of(frame, **keys))
