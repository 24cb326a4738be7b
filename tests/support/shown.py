"""Two simulated warehouses to show, draw and pull from, each built once in a test process."""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pyreadstat

from sojourn import pipelines

# Markup of rich, HTML and matplotlib, and a spreadsheet's formula.
AWKWARD = "=[b]<i>$1_$2"
MEANINGS = {1: "in work", 2: "out of work", 3: AWKWARD}

JOBS = f"""name = "jobs"
# <script>alert(1)</script>
[source]
path = "panel.dta"
id = "id"
[panel]
state = "s{{wave}}"
[covariates]
fixed = {{ female = "sex = 2", sex = "sex", age = "age", town = "town" }}

[models.table]
kind = "life_table"
by = ["female"]
[models.small]
kind = "discrete"
formula = "0 + C(period)"
where = "state = '1' AND age NOTNULL"
to = "2"
[models.exit]
kind = "discrete"
formula = "0 + C(period) + female + age"
where = "state = '1'"
to = "2"
compare = "small"
profiles = {{ "{AWKWARD}" = {{ female = 1, age = 30 }}, _men = {{ female = 0, age = 30 }} }}
[models.spells]
kind = "taxonomy"
where = "spell <= 3"
[models.weibull]
kind = "parametric"
distribution = "weibull"
formula = "female"
[models.rates]
kind = "rates"
[models.moves]
kind = "markov"
[models.since]
kind = "recurrence"
direction = "backward"
hazard = "constant"
formula = "female"
[models.broken]
kind = "discrete"
formula = "np.log(female)"
"""

CROWDED = """name = "crowded"
[source]
path = "panel.csv"
[panel]
state = "s{wave}"
seam_every = 2
[design]
weight = "w"
"""


def _folder():
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _run(folder, study):
    (folder / "study.toml").write_text(study)
    return pipelines.run(folder / "study.toml", direct=True).warehouse


@cache
def jobs():
    """400 people over 12 waves from a labelled Stata file, with a model of most kinds and one that fails."""
    draw, folder, n = np.random.default_rng(5), _folder(), 400
    sex, state = draw.integers(1, 3, n), draw.integers(1, 4, n)
    columns = {"id": [f"{i:04}" for i in range(n)], "sex": sex, "age": draw.integers(20, 60, n).astype(float)}
    columns["age"][:10] = np.nan
    columns["town"] = draw.choice(["Zoë", AWKWARD, "-5"], n)
    for wave in range(1, 13):
        state = np.where(draw.random(n) < 0.15 + 0.1 * sex, draw.integers(1, 4, n), state)
        columns[f"s{wave}"] = np.where(draw.random(n) < 0.02, np.nan, state)
    pyreadstat.write_dta(
        pl.DataFrame(columns).fill_nan(None),
        folder / "panel.dta",
        column_labels={"sex": "Sex of the respondent", "age": "Age at entry"},
        variable_value_labels={"sex": {1: "man", 2: "woman"}, **{f"s{wave}": MEANINGS for wave in range(1, 13)}},
    )
    return _run(folder, JOBS)


@cache
def crowded():
    """A weighted panel with 1,000 states and no model."""
    draw, folder, n = np.random.default_rng(6), _folder(), 3000
    states = {f"s{wave}": np.where(draw.random(n) < 0.4, 0, draw.permutation(n) % 1000) for wave in range(1, 7)}
    states["s1"] = np.arange(n) % 1000
    pl.DataFrame({"w": draw.integers(1, 5, n), **states}).write_csv(folder / "panel.csv")
    return _run(folder, CROWDED)
