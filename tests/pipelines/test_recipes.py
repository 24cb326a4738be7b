"""Each study in docs/recipes.md, run on made-up records in its survey's layout."""

import gzip
import re
import tomllib
import zipfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from sojourn.pipelines import run
from support.sources import write

MANUAL = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
RECIPES = {tomllib.loads(text)["name"]: text for text in re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)}


@pytest.fixture
def cook(tmp_path):
    def cook(name):
        (tmp_path / "study.toml").write_text(RECIPES[name], encoding="utf-8")
        assert not run(tmp_path / "study.toml", direct=True).failed
        con = duckdb.connect(tmp_path / f"{name}.duckdb", read_only=True)
        return lambda query: con.execute(query).fetchall()

    return cook


def test_every_recipe_is_tested():
    assert list(RECIPES) == ["sipp", "sipp84", "psid", "nlsy", "nlsy_weeks", "hrs"]


def test_current_sipp(tmp_path, cook):
    histories = {("00011", 101, 2018): "111111111166" + "661111111111", ("00011", 102, 2018): "8" * 12}
    histories["00022", 101, 2019] = "1" * 24
    for wave in (1, 2):
        rows = [
            f"{household}|{panel}|{wave}|{person}|{month}|{person - 100}|{30 + wave}||{code}"
            for (household, person, panel), history in histories.items()
            for month, code in enumerate(history[12 * wave - 12 : 12 * wave], 1)
        ]
        header = "SSUID|SPANEL|SWAVE|PNUM|MONTHCODE|ESEX|TAGE_EHC|TJB1_MSUM|RMESR"
        write(tmp_path, {f"pu{2017 + wave}.csv": "\n".join([header, *rows])})
    sql = cook("sipp")
    assert sql("SELECT person_id, state, start_wave, duration, event FROM spells ORDER BY person_id, spell") == [
        ("00011-101", "job", 1, 10, 1),
        ("00011-101", "looking", 11, 4, 1),
        ("00011-101", "job", 15, 9, 0),
        ("00011-102", "out", 1, 11, 0),
    ]
    assert sql("SELECT wave FROM person_spell_period WHERE seam = 1") == [(12,)]
    assert "TJB1_MSUM" not in {name for (name,) in sql("SELECT variable FROM raw.variables")}


def test_sipp_full_panel(tmp_path, cook):
    fields = [("str9", "su_id", "9s"), ("str2", "pp_entry", "2s"), ("str3", "pp_pnum", "3s")]
    fields += [("double", "pnlwgt", "12.4f"), ("byte", "sex", "1f")]
    fields += [("byte", f"{stem}{month:02}", "1f") for stem in ("pp_mis", "esr_") for month in range(1, 9)]
    starts = np.cumsum([1, *(int(re.match(r"\d+", form)[0]) for _, _, form in fields)])
    lines = [
        f'_column({at:<4}) {t} {name} %{form} "A label"' for at, (t, name, form) in zip(starts, fields, strict=False)
    ]
    records = ["000000001" "11" "101" "000012345678" "2" "11111111" "11667111"]  # fmt: skip
    records += ["000000002" "11" "101" "000020000000" "1" "11112222" "16688880"]  # fmt: skip
    dictionary = "\r\n".join(["dictionary using /data/sipp84fp.dat {", *lines, "}"])
    write(tmp_path, {"sipp84fp.dct": dictionary, "sipp84fp.dat.gz": gzip.compress("\n".join(records).encode())})
    sql = cook("sipp84")
    assert sql("SELECT person_id, duration, weight, female FROM spells WHERE state = 'looking' ORDER BY 1") == [
        ("000000001-11-101", 3, 1234.5678, 1),
        ("000000002-11-101", 2, 2000, 0),
    ]
    assert sql("SELECT end_wave FROM spells WHERE censor_reason = 'attrition'") == [(4,)]


def test_psid(tmp_path, cook):
    def extract(stem, widths, rows):
        ends = np.cumsum(list(widths.values()))
        places = "\n".join(f"{n} {end - w + 1} - {end}" for (n, w), end in zip(widths.items(), ends, strict=True))
        lines = ("".join(f"{value:{w}}" for value, w in zip(row, widths.values(), strict=True)) for row in rows)
        set_up = f"#delimit ;\ninfix\n{places}\nusing [path]\\{stem}.txt, clear\n;\n"
        write(tmp_path, {f"{stem}.do": set_up, f"{stem}.txt": "\r\n".join(lines)})

    yearly = {f"ER33{year}{item}": width for year in "234" for item, width in (("01", 5), ("02", 2), ("11", 1))}
    people = [(4, 1, 1, 10, 1, 1, 20, 1, 1, 30, 1, 3), (4, 2, 2, 10, 9, 1, 20, 71, 1, 0, 0, 0)]
    extract("J123456", {"ER30001": 4, "ER30002": 3, "ER32000": 1, **yearly}, people)
    extract("FAM1995ER", {"ER5002": 5, "ER6993": 7}, [(11, 1), (10, 30_000)])
    extract("FAM1996ER", {"ER7002": 5, "ER9244": 7}, [(20, 31_000)])
    extract("FAM1997ER", {"ER10002": 5, "ER12079": 7}, [(30, 9_000)])
    sql = cook("psid")
    assert sql("SELECT person_id, wave, state, income FROM person_wave ORDER BY 1, 2") == [
        ("4-1", 1995, "job", 30_000),
        ("4-1", 1996, "job", 31_000),
        ("4-1", 1997, "looking", 9_000),
        ("4-2", 1995, "job", 30_000),
    ]
    assert sql("SELECT n FROM meta.accounting WHERE outcome = 'no match in FAM1997ER.txt'") == [(1,)]


def test_nlsy(tmp_path, cook):
    rows = ["1,1,1,1,2,2,2", "2,2,3,3,3,3,4", "3,2,4,4,-5,4,4", "4,1,2,2,2,2,-4"]
    with zipfile.ZipFile(tmp_path / "regions.zip", "w") as archive:
        header = "R0000100,R0214800,R4007100,R4418200,R5081200,R5166500,R6479100"
        archive.writestr("regions.csv", "\r\n".join([header, *rows]))
        archive.writestr("regions.dat", "\r\n".join(rows).replace(",", " "))
    sql = cook("nlsy")
    moves = "SELECT person_id, wave, width, next_state FROM person_spell_period WHERE event = 1 ORDER BY 1"
    assert sql(moves) == [("1", 1993, 1, "north_central"), ("2", 1996, 2, "west")]
    assert sql("SELECT n_rows, n_events FROM results.models") == [(13, 2)]


def test_nlsy_weeks(tmp_path, cook):
    rows = ["1,101,101,4,4,100,2705", "2,5,4,201,0,3,7"]
    write(tmp_path, {"weeks.csv": "\n".join(["R0000100," + ",".join(f"status{n}" for n in range(1, 7)), *rows])})
    histories = "SELECT string_agg(state, ' ' ORDER BY spell) FROM spells GROUP BY person_no ORDER BY person_no"
    assert cook("nlsy_weeks")(histories) == [("work jobless work",), ("jobless work military",)]


def test_rand_hrs(tmp_path, cook):
    random = np.random.default_rng(1)
    retires, age = random.integers(2, 7, 40), random.integers(55, 62, 40)
    frame = {"hhidpn": 1010.0 + 1000 * np.arange(40), "ragender": 1 + np.arange(40) % 2, "h1atotb": 0.5}
    for wave in range(1, 5):
        frame[f"r{wave}lbrf"] = np.where(wave < retires, 1, 5).astype(object)
        frame[f"r{wave}agey_e"] = age + 2 * wave
    frame["r1lbrf"][0] = "r"
    pyreadstat.write_dta(
        pd.DataFrame(frame), tmp_path / "randhrs1992_2020v2.dta", missing_user_values={"r1lbrf": ["r"]}
    )
    sql = cook("hrs")
    assert sql("SELECT min(wave) FROM person_wave WHERE person_id = '1010'") == [(2,)]
    assert sql("SELECT n_events FROM results.models") == [((retires <= 4).sum() - (retires[0] == 2),)]
