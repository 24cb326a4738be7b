"""Each study in docs/how-to/recipes.md, run on made-up records in its survey's layout."""

import gzip
import re
import tomllib
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from sojourn.pipelines import run
from support.sources import write

MANUAL = (Path(__file__).parents[2] / "docs" / "how-to/recipes.md").read_text(encoding="utf-8")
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
    assert list(RECIPES) == ["sipp", "sipp84", "psid", "nlsy", "nlsy_weeks", "nlsy_marriages", "hrs"]


def test_current_sipp(tmp_path, cook):
    """A couple is poor while he is out of work, and she is poor once she has moved out."""
    header = "SSUID|SPANEL|SWAVE|PNUM|MONTHCODE|ERESIDENCEID|EPNSPOUS_EHC|ESEX|TAGE_EHC|TJB1_MSUM|RMESR|TPTOTINC|RHPOV"
    files = {f"pu{year}.csv": [f"{header}|RSNAP_MNYN"] for year in (2018, 2019)}
    for at in range(24):
        (year, month), works, apart = divmod(at, 12), not 10 <= at < 14, at >= 20
        people = [
            ("00011", 2018, 101, 1, "" if apart else 102, 1, 1 if works else 6, 2000 * works, 2 if works else 1),
            ("00011", 2018, 102, 1 + apart, "" if apart else 101, 2, 8, 500, 2),
            ("00022", 2019, 101, 1, "", 1, 1, 3000, 2),
        ]
        files[f"pu{2018 + year}.csv"] += [
            f"{unit}|{panel}|{year + 1}|{person}|{month + 1}|{home}|{spouse}|{sex}|30||{code}|{pay}|1400|{snap}"
            for unit, panel, person, home, spouse, sex, code, pay, snap in people
        ]
    write(tmp_path, {name: "\n".join(lines) for name, lines in files.items()})
    sql = cook("sipp")
    poor = (
        "SELECT person_id, start_wave, duration, event, earners, spouse_has_job, snap FROM spells WHERE state = 'poor'"
    )
    assert sql(poor) == [
        ("00011-101", 11, 4, 1, 0, 0, 1),
        ("00011-102", 11, 4, 1, 0, 0, 1),
        ("00011-102", 21, 3, 0, 0, None, 0),
    ]
    assert sql("SELECT DISTINCT wave FROM person_spell_period WHERE seam = 1") == [(12,)]
    assert "TJB1_MSUM" not in {name for (name,) in sql("SELECT variable FROM raw.variables")}


def test_sipp_full_panel(tmp_path, cook):
    fields = [("str9", "su_id", "9s"), ("str2", "pp_entry", "2s"), ("str3", "pp_pnum", "3s")]
    fields += [("double", "pnlwgt", "12.4f"), ("byte", "sex", "1f")]
    stems = ("pp_mis", "esr_", "hh_add", "ff_inc", "ff_pov")
    fields += [("byte", f"{stem}{month:02}", "1f") for stem in stems for month in range(1, 9)]
    starts = np.cumsum([1, *(int(re.match(r"\d+", form)[0]) for _, _, form in fields)])
    lines = [
        f'_column({at:<4}) {t} {name} %{form} "A label"' for at, (t, name, form) in zip(starts, fields, strict=False)
    ]
    records = ["000000001" "11" "101" "000012345678" "2" "11111111" "11667111"]  # fmt: skip
    records[0] += "11111111" "99111999" "55555555"  # fmt: skip
    records += ["000000001" "11" "102" "000020000000" "1" "11112222" "11888880"]  # fmt: skip
    records[1] += "11111111" "99110000" "55555555"  # fmt: skip
    dictionary = "\r\n".join(["dictionary using /data/sipp84fp.dat {", *lines, "}"])
    write(tmp_path, {"sipp84fp.dct": dictionary, "sipp84fp.dat.gz": gzip.compress("\n".join(records).encode())})
    sql = cook("sipp84")
    assert sql("SELECT person_id, duration, weight, female FROM spells WHERE state = 'poor' ORDER BY 1") == [
        ("000000001-11-101", 3, 1234.5678, 1),
        ("000000001-11-102", 1, 2000, 0),
    ]
    assert sql("SELECT list(earners ORDER BY wave) FROM person_wave WHERE female") == [([2, 2, 0, 0, 0, 1, 1, 1],)]
    assert sql("SELECT end_wave FROM spells WHERE censor_reason = 'attrition'") == [(4,)]


def test_psid(tmp_path, cook):
    def extract(stem, widths, rows):
        ends = np.cumsum(list(widths.values()))
        places = "\n".join(f"{n} {end - w + 1} - {end}" for (n, w), end in zip(widths.items(), ends, strict=True))
        lines = ("".join(f"{value:{w}}" for value, w in zip(row, widths.values(), strict=True)) for row in rows)
        set_up = f"#delimit ;\ninfix\n{places}\nusing [path]\\{stem}.txt, clear\n;\n"
        write(tmp_path, {f"{stem}.do": set_up, f"{stem}.txt": "\r\n".join(lines)})

    items = (("01", 5), ("02", 2), ("03", 2), ("11", 1))
    yearly = {f"ER33{year}{item}": width for year in "234" for item, width in items}
    # A head; a wife who moves out; and the next wife, beside her in the family of 1996.
    people = [(4, 1, 1, 10, 1, 10, 1, 20, 1, 10, 1, 30, 1, 10, 3), (4, 2, 2, 10, 2, 20, 3, 20, 71, 20, 1, 0, 0, 0, 0)]
    people += [(4, 170, 2, 0, 0, 0, 0, 20, 2, 22, 1, 30, 2, 20, 1)]
    extract("J123456", {"ER30001": 4, "ER30002": 3, "ER32000": 1, **yearly}, people)
    extract("FAM1995ER", {"ER5002": 5, "ER6993": 7}, [(11, 1), (10, 30_000)])
    extract("FAM1996ER", {"ER7002": 5, "ER9244": 7}, [(20, 31_000)])
    extract("FAM1997ER", {"ER10002": 5, "ER12079": 7}, [(30, 9_000)])
    sql = cook("psid")
    assert sql("SELECT person_id, wave, state, income, partner_looking FROM person_wave") == [
        ("4-1", 1995, "job", 30_000, 1),
        ("4-1", 1996, "job", 31_000, 0),
        ("4-1", 1997, "looking", 9_000, 0),
        ("4-2", 1995, "looking", 30_000, 0),
        ("4-170", 1996, "job", 31_000, 0),
        ("4-170", 1997, "job", 9_000, 1),
    ]
    assert sql("SELECT n FROM meta.accounting WHERE outcome = 'no match in FAM1997ER.txt'") == [(1,)]


def test_nlsy(tmp_path, cook):
    rows = ["1,1,1,1,2,2,2", "2,2,3,3,3,3,4", "3,2,4,4,-5,4,4", "4,1,2,2,2,2,-4"]
    years = {"R4007100": 1992, "R4418200": 1993, "R5081200": 1994, "R5166500": 1996, "R6479100": 1998}
    listed = [("R0000100", 1979, "CASEID"), ("R0214800", 1979, "SAMPLE_SEX")]
    listed += [(name, year, "REGION") for name, year in years.items()]
    lines = [f"{'Number':11}{'Year':8}{'Variable Description':30}Question Name", "-" * 62]
    lines += [f"{name[:6]}.{name[6:]}  {year}    {'A LABEL':30}{question}" for name, year, question in listed]
    header = ",".join(name for name, _, _ in listed)
    write(tmp_path, {"regions.csv": "\r\n".join([header, *rows]), "regions.sdf": "\r\n".join(["Reference", *lines])})
    sql = cook("nlsy")
    moves = "SELECT person_id, wave, width, next_state FROM person_spell_period WHERE event = 1 ORDER BY 1"
    assert sql(moves) == [("1", 1993, 1, "north_central"), ("2", 1996, 2, "west")]
    assert sql("SELECT n_rows, n_events FROM results.models") == [(13, 2)]


def test_nlsy_weeks(tmp_path, cook):
    rows = ["1,101,4,101,4,4,2705", "2,5,4,201,0,3,7"]
    header = "R0000100,W0061200,W0061300,W0061400,W0061500,W0061600,W1263500"
    write(tmp_path, {"weeks.csv": "\n".join([header, *rows])})
    histories = "SELECT string_agg(state, ' ' ORDER BY spell), 52 * max(years_worked) FROM spells GROUP BY person_no"
    assert sorted(cook("nlsy_weeks")(histories)) == [("jobless work military", 1), ("work jobless work", 3)]


def test_nlsy_marriages(tmp_path, cook):
    roster = [f"{part}{n}M_XRND" for n in (1, 2) for part in ("MOBG", "YRBG", "MOEN", "YREN")]
    header = ["CASEID_1979,SAMPLE_SEX_1979,Q1-3_A~M_1979,Q1-3_A~Y_1979,CURDATE~M_2018,CURDATE~M_2020", *roster]
    rows = ["1,2,1,60,5,9,6,1985,5,1990,1,1995,-998,-998", "2,1,1,60,5,-5" + ",-999" * 8]
    rows += ["3,1,1,60,5,9,6,1985,-3,-3" + ",-999" * 4, "4,1,1,60,5,9,1,1974,2,1976" + ",-999" * 4]
    write(tmp_path, {"marriages.csv": "\n".join([",".join(header), *rows])})
    assert cook("nlsy_marriages")("SELECT person_id, state, duration, event FROM spells") == [
        ("1", "single", 125, 1),
        ("1", "married", 60, 1),
        ("1", "single", 55, 1),
        ("1", "married", 308, 0),
        ("2", "single", 520, 0),
        ("4", "married", 26, 1),
        ("4", "single", 534, 0),
    ]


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
