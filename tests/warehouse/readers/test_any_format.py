"""One simulated panel, saved in each format and layout, gives the same tables."""

import os
from random import Random

import polars as pl
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn.schemas.study import Study
from support.sources import derived

WAVES = [1, 2, 3, 4, 5]
LAYOUTS = {
    "wide": {"panel": {"state": "s{wave}"}},
    "long": {"panel": {"state": "s", "wave": "t"}},
    "episodes": {"episodes": {"start": "a", "end": "b", "state": "s"}},
}


def write_fixed(frame, path):
    places = " ".join(f"{name} {10 * at + 1}-{10 * at + 10}" for at, name in enumerate(frame.columns))
    path.with_suffix(".do").write_text(f"infix {places} using p.dat")
    path.write_text("".join("".join(f"{'.' if v is None else v:>10}" for v in row) + "\n" for row in frame.rows()))


WRITERS = {
    "csv": lambda frame, path: frame.write_csv(path),
    "txt": lambda frame, path: frame.write_csv(path, separator=";", decimal_comma=True, line_terminator="\r\n"),
    "dat": write_fixed,
    "parquet": lambda frame, path: frame.cast({"x": pl.Float32}).write_parquet(path),
    "arrow": lambda frame, path: frame.write_ipc(path),
    "xlsx": lambda frame, path: frame.write_excel(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, frame.cast(pl.Float64).to_pandas()),
}


def laid_out(people, layout):
    rows = [(n, x / 4, t, s) for n, (h, x) in enumerate(people, 1) for t, s in zip(WAVES, h, strict=True)]
    long = pl.DataFrame(rows, ["id", "x", "t", "s"], orient="row")
    if layout == "wide":
        return long.pivot("t", index=["id", "x"], values="s").rename({str(t): f"s{t}" for t in WAVES})
    if layout == "long":
        return long
    runs = long.group_by("id", "x", "s", pl.col("s").rle_id().alias("run"), maintain_order=True)
    return runs.agg(a=pl.col("t").min(), b=pl.col("t").max()).drop("run").drop_nulls()


def tables(folder, people, layout, suffix):
    path = folder / f"p.{suffix}"
    WRITERS[suffix](laid_out(people, layout), path)
    source = {"path": str(path), "id": "id", "layout": layout}
    source |= {"dictionary": str(folder / "p.do")} if suffix == "dat" else {}
    found = derived(Study.parse({"source": source, "covariates": {"fixed": ["x"]}, **LAYOUTS[layout]}))
    return {name: found[name].rows() for name in ("persons", "person_wave", "spells", "person_spell_period")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


@settings(max_examples=1 + int(os.environ.get("SOJOURN_FUZZ", 0)) // 100, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_format_and_layout_change_nothing(folder, seed):
    random = Random(seed)
    # Everyone is seen at both ends, so that each layout has every person and the same calendar.
    people = [([1, *random.choices([1, 2, 3, None], k=3), 2], random.randint(-9999, 9999)) for _ in range(12)]
    expected = tables(folder, people, "wide", "csv")
    for at, suffix in enumerate(WRITERS):
        layout = list(LAYOUTS)[(at + seed + 1) % 3]
        assert tables(folder, people, layout, suffix) == expected, (layout, suffix)
