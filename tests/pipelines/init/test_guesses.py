"""What `init` must find in simulated files of many shapes, and what it must not claim."""

import tomllib
from datetime import date, timedelta

import numpy as np
import polars as pl
import pyreadstat
import pytest

from sojourn.pipelines.init import Hints, draft_study
from sojourn.pipelines.init.codes import says_no_answer
from sojourn.schemas.errors import DataError, RefusalError
from support.drafts import N, histories, spells_of, wide
from support.sources import write

IDS = np.arange(1, N + 1)
STATES = histories(8)


def draft(folder, frame, hints=None, ask=None, labels=None, value_labels=None):
    """The study's tables, and all that was said."""
    path = folder / ("p.dta" if labels or value_labels else "p.csv")
    if path.suffix == ".dta":
        pyreadstat.write_dta(frame, path, column_labels=labels, variable_value_labels=value_labels)
    else:
        frame.write_csv(path)
    return written(folder, path, hints, ask)


def written(folder, path, hints=None, ask=None):
    drafted = draft_study(path, folder / "study.toml", hints=hints, ask=ask)
    (folder / "study.toml").write_text(drafted.text, encoding="utf-8")
    assert drafted.text.count("# CHECK") == drafted.n_doubts
    return tomllib.loads(drafted.text), "\n".join(drafted.guesses)


def long(**columns):
    person, wave = np.divmod(np.arange(STATES.size), 8)
    return pl.DataFrame({"id": person + 1, "t": wave, "status": STATES.ravel()}).with_columns(**columns)


def episodes():
    runs = long().group_by("id", pl.col("status").rle_id().alias("run"), maintain_order=True)
    return runs.agg(pl.col("status").first(), start=pl.col("t").min(), end=pl.col("t").max()).drop("run")


RUNS = episodes()
# Each person's spells: the state, and the steps at risk in it.
SPELLS = sorted((str(row[0]), str(row[1]), row[3] - row[2] + (row[3] < 7)) for row in RUNS.rows())


def month(column):
    return pl.date(2019 + (pl.col(column) + 9) // 12, (pl.col(column) + 9) % 12 + 1, 1)


OPEN = pl.when(pl.col("end") < 7)
CHANGES = long().filter((pl.col("t") % 7 == 0) | (pl.col("status") != pl.col("status").shift()))
SHAPES = {
    "year and month": wide([f"emp2019m{m}" for m in range(9, 13)] + [f"emp2020m{m}" for m in range(1, 5)], STATES),
    "quarters": wide([f"q{q}_{y}" for y in (2019, 2020) for q in range(1, 5)], STATES),
    "weeks": wide([f"s_2020w{w}" for w in range(50, 54)] + [f"s_2021w{w}" for w in range(1, 5)], STATES),
    "wave and month": wide([f"w{w}m{m}" for w in (1, 2) for m in range(1, 5)], STATES),
    "letters": wide([f"{letter}_jbstat" for letter in "abcdefgh"], STATES),
    "misspelt": wide(["emp1", "emp2", "emp_3", "epm4", "emp5", "emp6", "emp7", "Emp 8"], STATES),
    "long, dates": long(date=month("t").dt.strftime("%d/%m/%Y").str.replace("^01", "15")).drop("t"),
    "long, words": long(wave=pl.format("W{}", pl.col("t") + 1)).drop("t"),
    "long, month of interview": long(year=pl.col("t") + 2000, month=(pl.col("id") + pl.col("t")) % 12 + 1).drop("t"),
    "episodes, 999": RUNS.with_columns(end=OPEN.then("end").otherwise(999), interview=7),
    "episodes, yyyymm": RUNS.with_columns(month(c).dt.strftime("%Y%m").alias(c) for c in ("start", "end")),
    "episodes, a word": RUNS.with_columns(
        start=month("start"), end=OPEN.then(month("end").cast(str)).otherwise(pl.lit("present"))
    ),
    "episodes, short years": RUNS.with_columns(month(c).dt.strftime("%b-%y").alias(c) for c in ("start", "end")),
    "episodes, split": RUNS.select(
        "id",
        "status",
        *(month(c).dt.year().alias(f"{c}_year") for c in ("start", "end")),
        *(month(c).dt.month().alias(f"{c}_month") for c in ("start", "end")),
    ),
    "episodes, 0": RUNS.with_columns(start=pl.col("start") + 1, end=OPEN.then(pl.col("end") + 1).otherwise(0), doi=8),
    "episodes, a length": RUNS.with_columns(duration=pl.col("end") - pl.col("start") + 1).drop("end"),
    "changes": CHANGES,
    "events": RUNS.select("id", "status", date=month("start"), interview=date(2020, 5, 20)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_one_set_of_histories_in_any_shape_gives_the_same_spells(tmp_path, shape):
    frame = SHAPES[shape]
    draft(tmp_path, frame if "id" in frame.columns else frame.with_columns(id=IDS))
    assert spells_of(tmp_path / "study.toml") == SPELLS


@pytest.mark.parametrize("name", ["status", "emp{}"])
def test_a_file_for_each_wave_is_joined(tmp_path, name):
    for wave in range(8):
        rows = long(sex=pl.col("id") % 2).filter(t=wave).select("id", "sex", pl.col("status").alias(name.format(wave)))
        rows.slice(wave == 0).write_csv(tmp_path / f"wave{wave}.csv")
    study, said = written(tmp_path, tmp_path / "wave*.csv")
    assert [join["keep"] for join in study["source"]["join"]] == ["all"] * 7
    assert study["covariates"]["fixed"]["sex"].startswith("coalesce(sex, sex_1")
    assert "Checked: sex" in said
    assert {spell for spell in spells_of(tmp_path / "study.toml") if spell[0] != "1"} == {
        s for s in SPELLS if s[0] != "1"
    }


def test_files_with_a_column_of_waves_are_stacked(tmp_path):
    for (wave,), rows in long().group_by("t"):
        rows.write_csv(tmp_path / f"p{wave}.csv")
    assert written(tmp_path, tmp_path / "p*.csv")[0]["source"]["path"] == "p*.csv"
    assert written(tmp_path, [tmp_path / "p0.csv", tmp_path / "p1.csv"])[0]["source"]["path"] == ["p0.csv", "p1.csv"]


def test_episodes_with_no_state_have_another_between_them(tmp_path):
    assert draft(tmp_path, RUNS.filter(status=1).drop("status"))[0]["episodes"]["between"] == "out"
    assert {state for _, state, _ in spells_of(tmp_path / "study.toml")} == {"in", "out"}


@pytest.mark.parametrize("pattern", ["q{}_w{}", "q{}_200{}"])
def test_numbered_questions_are_not_parts_of_a_wave(tmp_path, pattern):
    states = np.c_[STATES[:, 4:], histories(8, seed=1)[:, 4:]]
    names = [pattern.format(question, wave) for question in (1, 2) for wave in range(1, 5)]
    assert "State: 4 waves" in draft(tmp_path, wide(names, states))[1]


def test_a_duration_that_is_not_end_less_start_is_named(tmp_path):
    frame = SPANS.with_columns(start=5, end=pl.col("time") + 5 + 3 * (pl.col("id") == 1))
    assert "time is not the time from start to end in 1 row(s)" in draft(tmp_path, frame)[1]


def test_a_roster(tmp_path):
    first = 1000 + IDS % 17
    ended = np.where(IDS % 2, first + 20, 9997)
    frame = {"id": IDS, "interview": 1100, "married1": first, "ended1": ended}
    frame |= {"married2": np.where(IDS % 4 == 1, first + 30, 9997), "ended2": 9997}
    study, _ = draft(tmp_path, pl.DataFrame(frame))
    assert study["episodes"] == {"start": "married{n}", "end": "ended{n}", "state": "'married'", "until": "interview"}
    assert len(spells_of(tmp_path / "study.toml")) == N + N // 4


LENGTHS, ENDED = 1 + IDS % 5, (IDS % 3 > 0).astype(int)
SPANS = pl.DataFrame({"id": IDS, "time": LENGTHS, "event": ENDED})
PERIODS = SPANS.with_columns(period=pl.int_ranges(1, pl.col("time") + 1)).explode("period")
PERIODS = PERIODS.select("id", "period", event=pl.col("event") * (pl.col("period") == pl.col("time")))
BEGAN = [date(2020, 1, 13) + timedelta(int(n)) for n in IDS]


@pytest.mark.parametrize(
    "frame",
    [
        PERIODS.with_columns(D5=(pl.col("period") == 5).cast(int)).rename({"event": "quit", "period": "grade"}),
        PERIODS.select("id", "event", year=pl.col("period") + 2000 + pl.col("id") % 3),
        PERIODS.select("id", status="event", tstart=pl.col("period") - 1, tstop="period"),
        SPANS.select("id", "time", status=pl.col("event").replace_strict({0: "alive", 1: "dead"})),
        SPANS.select("id", age="time", censor=1 - pl.col("event")),
        SPANS.select("id", "event", start=pl.Series(BEGAN), end=pl.Series(BEGAN) + pl.duration(days="time")),
    ],
    ids=lambda frame: ",".join(frame.columns),
)
def test_one_set_of_durations_in_any_shape_gives_the_same_spells(tmp_path, frame):
    draft(tmp_path, frame)
    expected = sorted(zip(map(str, IDS), LENGTHS, ENDED, strict=True))
    assert spells_of(tmp_path / "study.toml", "duration", "event") == expected


@pytest.mark.parametrize(
    ("values", "missing", "in_doubt"),
    [
        (range(-3, 4), None, False),
        ([-9, *range(-2, 3)], [-9], False),
        ([-1, 1], None, False),
        ([-1, 0, 1], None, True),
        ([-1, *[0, 1] * 5], [-1], True),
        ([-8, -2, -1, 1, 2, 3], [-8, -2, -1], False),
        ([-7, 0, 1, 2], [-7], False),
        ([-999, *np.linspace(-2, 2, 50)], [-999], False),
        (range(-25, 30), None, False),
        ([*range(0, 50_000, 1000), 9_999_998, 9_999_999], [9_999_998, 9_999_999], False),
        ([*[1, 2, 3] * 5, 8, 9], [8, 9], True),
        (range(10), None, False),
        (range(50, 100), None, False),
    ],
)
def test_codes_are_told_from_real_values(tmp_path, values, missing, in_doubt):
    study, said = draft(tmp_path, wide(["emp1", "emp2"], id=IDS, x=np.resize(list(values), N)))
    assert (study["source"].get("missing", {}).get("x"), "CHECK: In x" in said) == (missing, in_doubt)


def test_a_label_says_no_answer_only_as_a_whole():
    codes = [
        "Refused",
        "DK; NA; refused",
        "Inap.: not in sample",
        "NIU",
        "Don't know",
        "N/A (no response)",
        "weiß nicht",
    ]
    states = ["Claim refused, on appeal", "Refused treatment", "Missing in action", "Never worked", "Native", "No"]
    assert [label for label in codes + states if says_no_answer(label)] == codes


def test_at_a_terminal_a_doubt_is_a_question(tmp_path):
    frame, asked = SPANS.select("time", censor="event"), []
    study, said = draft(
        tmp_path, frame, ask=lambda question, options: asked.append([option[-1] for option in options]) or 1
    )
    assert (asked, study["durations"]["event"], "CHECK" in said) == ([["1", "0"]], "censor", False)


def psid(folder, columns, hints=None):
    """`columns` gives each name its label and values."""
    columns = {"ER30001": ("1968 INTERVIEW NUMBER", IDS), "ER30002": ("PERSON NUMBER 68", 1), **columns}
    frame = pl.DataFrame({name: values for name, (_, values) in columns.items()})
    return draft(folder, frame, hints, labels={name: label for name, (label, _) in columns.items()})


def test_the_psids_family_variables_are_dated_by_their_numbers(tmp_path):
    tenure, columns = histories(4, (1, 5, 8)), {"V115": ("# CHILDREN IN FU", IDS % 3)}
    wordings = {"V103": "OWN OR RENT", "V593": "OWN OR RENT?", "V1264": "HOUSING STATUS", "V1967": "A19 OWN/RENT"}
    for at, (name, label) in enumerate(wordings.items()):
        columns[name] = label, tenure[:, at]
        if at:
            columns[f"ER300{2 * at}0"] = f"{1968 + at} INTERVIEW NUMBER", IDS % 5
            columns[f"ER300{2 * at}1"] = f"SEQUENCE NUMBER {68 + at}", np.where(IDS % 9, 1, 71)
    study, said = psid(tmp_path, columns)
    assert study["panel"]["state"] == {"1968": "V103", "1969": "V593", "1970": "V1264", "1971": "V1967"}
    assert list(study["panel"]["present"]["columns"].values()) == ["ER30002", "ER30021", "ER30041", "ER30061"]
    assert "missing" not in study["source"]
    assert "Worded differently" in said
    assert len({person for person, *_ in spells_of(tmp_path / "study.toml")}) == N


def test_the_psids_individual_variables_are_dated_without_labels(tmp_path):
    frame = wide(["ER33311", "ER33411", "ER33511"], ER30001=IDS, ER30002=1, ER33302=1, ER33402=1, ER33502=1)
    panel = draft(tmp_path, frame)[0]["panel"]
    assert panel["state"] == {"1996": "ER33311", "1997": "ER33411", "1999": "ER33511"}
    assert panel["present"]["columns"]["1999"] == "ER33502"


def test_rows_at_times_that_people_do_not_share_are_events(tmp_path):
    frame = long(day=pl.col("t") * 100 + pl.col("id"), status=pl.int_range(STATES.size) * 4 // 5 % 3).drop("t")
    assert draft(tmp_path, frame)[0]["episodes"] == {"start": "day", "state": "status", "until": "760"}


def test_a_wifes_question_does_not_fill_a_hole_in_the_heads(tmp_path):
    labels = ["HEAD WORKS 88", "HEAD WORKS 89", "WIFE WORKS 90", "HEAD WORKS 91", "HEAD WORKS 92"]
    study, said = psid(tmp_path, {f"ER306{at}0": (label, STATES[:, at]) for at, label in enumerate(labels)})
    assert "1990" not in study["panel"]["state"]
    assert "No column was found for the wave(s) 1990" in said


def test_a_job_number_in_a_weekly_array_is_one_state(tmp_path):
    names = [f"W00{614 + n}00" for n in range(8)]
    lines = [f"{name[:6]}.00 XRND LABOR FORCE STATUS WEEK {n} STATUS_WK_NUM000{n}" for n, name in enumerate(names, 1)]
    write(tmp_path, {"p.sdf": "\n".join(lines)})
    jobs = np.choose(STATES - 1, [4, 0, 100 + np.arange(STATES.size).reshape(STATES.shape)])
    study, _ = draft(tmp_path, wide(names, jobs, R0000100=IDS))
    assert study["panel"]["states"] == {"unemployed": [4], "working": [{"min": 100}]}
    assert study["source"]["missing"][names[0]] == [0]


@pytest.mark.parametrize("state", ["mood", "MOOD2", "mood1,mood2,mood3", "mood1..mood3", "mood{wave}"])
def test_state_takes_whatever_names_a_series(tmp_path, state):
    draft(
        tmp_path, wide(["mood1", "mood2", "mood3", "emp1", "emp2", "emp3"], STATES[:, :6], id=IDS), Hints(state=state)
    )
    first = dict(zip(map(str, IDS), map(str, STATES[:, 0]), strict=True))
    assert {(person, state) for person, state, n in spells_of(tmp_path / "study.toml", "state", "spell") if n == 1} == {
        *first.items()
    }


@pytest.mark.parametrize(
    ("frame", "hints", "reason"),
    [
        (long(sex=pl.int_range(STATES.size) % 3 % 2), None, "sex changes for 100%. These look like cross-sections"),
        (long(age=pl.int_range(STATES.size) * 37 % 60), None, "age, which falls, changes for 100%"),
        (long(t=pl.col("t") / 2), Hints(wave="t"), "its own whole number"),
        (long(SERIAL="id", PERNUM=1).drop("id"), None, "add CPSIDP"),
        (long().filter(t=0), Hints(("id",), "status"), "one wave only"),
        (long(t=pl.col("t") // 2), None, "Name the wave with --wave"),
        (long(status=pl.int_range(STATES.size)), None, "no column of up to 40 values changes"),
        (long().select(who="id", a="t", b="status").head(30), Hints(state="b"), "Name the id with --id"),
        (wide(["inc1", "inc2"], np.arange(2 * N).reshape(N, 2)), None, "inc have more than 40 values"),
        (wide(["R0000100", "R0216400"]), None, ".sdf file"),
        (wide(["V103", "V593", "V1264"], id=IDS), None, "no series was found"),
        (wide(["emp1", "emp2"]), Hints(state="epm"), "Did you mean 'emp"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_refusal_has_its_own_reason(tmp_path, frame, hints, reason):
    with pytest.raises(RefusalError, match=reason):
        draft(tmp_path, frame, hints)


def test_an_id_that_repeats_in_a_wide_file_is_named(tmp_path):
    assert "id repeats in 1 row(s), such as 7" in draft(tmp_path, wide(["s1", "s2"], id=[7, *IDS[1:]]))[1]


def test_a_faulty_set_up_file_is_not_passed_over(tmp_path):
    write(tmp_path, {"p.dat": "H123\nP456\n", "p.xml": '<codeBook><fileStrc type="hierarchical"/></codeBook>'})
    with pytest.raises(DataError, match="rectangular"):
        written(tmp_path, tmp_path / "p.dat")
