"""One simulated panel, saved in each format and layout, gives the same tables."""

import polars as pl
import pyreadstat
import pytest
import rdata
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from sojourn.schemas.study import Study
from support.sources import derived

WAVES = [1, 2, 3, 4, 5]
HISTORY = st.lists(st.sampled_from([1, 2, 3, None]), min_size=3, max_size=3)
# Everyone is seen at both ends, so that each layout has every person and the same calendar.
PEOPLE = st.lists(st.tuples(HISTORY, st.integers(-9999, 9999)), min_size=6, max_size=12)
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
    rows = [(n, x / 4, t, s) for n, (h, x) in enumerate(people, 1) for t, s in zip(WAVES, [1, *h, 2], strict=True)]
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


@settings(max_examples=2, deadline=None, derandomize=True, phases=[Phase.generate])
@given(PEOPLE, st.integers(0, 2))
def test_format_and_layout_change_nothing(folder, people, turn):
    expected = tables(folder, people, "wide", "csv")
    for at, suffix in enumerate(WRITERS):
        layout = list(LAYOUTS)[(at + turn) % 3]
        assert tables(folder, people, layout, suffix) == expected, (layout, suffix)
