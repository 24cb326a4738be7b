"""Time and memory of a study with a household window and a partner link, beside the same study without them."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import duckdb
from measure import measure, print_table, run_study

STUDY = """
[source]
path = "panel.parquet"
id = "id"
{layout}
state = "emp"
[models.exit]
kind = "discrete"
left_censored = "keep"
"""
WIDE = '[series]\nemp = "emp{wave}"\nhh = "hh{wave}"\nline = "line{wave}"\nspouse = "spouse{wave}"\n[panel]'
LONG = 'layout = "long"\n[panel]\nwave = "year"'
PLAIN = 'formula = "state"'
LINKED = """formula = "state + others_working + partner_out"
[groups]
household = "hh"
[links.partner]
on = { hh = "hh", line = "spouse" }
[derive]
others_working = "sum((emp = 1)::INT) OVER household - (emp = 1)::INT"
partner_out = "coalesce(partner.emp = 2, false)"
[covariates]
varying = ["others_working", "partner_out"]
"""


def write(file: str, people: int, waves: int, layout: str) -> None:
    """Simulated households of a couple and one other. Their ids are far apart, and so fall in different batches."""
    homes = -(-people // 3)
    cells = {
        "emp": "1 + (hash(id, ({0} + id) // 4) % 3 = 0)::INT",
        "hh": f"(id + {{0}}) % {homes}",
        "line": f"1 + id // {homes}",
        "spouse": f"[2, 1][1 + id // {homes}]",
    }
    columns = (f"{sql.format(wave)} AS {name}{wave}" for name, sql in cells.items() for wave in range(1, waves + 1))
    rows = f"range({people}) AS people(id)"
    if layout == "long":
        columns = (f"{sql.format('year')} AS {name}" for name, sql in {"year": "year", **cells}.items())
        rows += f", range(1, {waves + 1}) AS waves(year)"
    duckdb.sql(f"SELECT id, {', '.join(columns)} FROM {rows}").write_parquet(file)


def runs(file: Path, people: int, waves: int, memory: str) -> Iterator[list[str]]:
    for layout, keys in (("wide", WIDE), ("long", LONG)):
        # In a process of its own, because a child's peak memory counts that of its parent.
        measure(sys.executable, __file__, "--people", people, "--waves", waves, "--write", layout, file.parent)
        measured = []
        for variables in (PLAIN, LINKED):
            file.write_text(STUDY.format(layout=keys) + variables)
            measured.append(run_study(file, "--direct", "--memory", memory))
        plain, linked = measured
        yield [layout, f"{linked.seconds:.1f}", f"{linked.seconds / plain.seconds:.1f}", f"{linked.gigabytes:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=1_000_000)
    parser.add_argument("--waves", type=int, default=12)
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--write", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write:
        write(str(Path(options.write[1], "panel.parquet")), options.people, options.waves, options.write[0])
        return
    with tempfile.TemporaryDirectory() as folder:
        rows = runs(Path(folder, "study.toml"), options.people, options.waves, options.memory)
        print_table(["layout", "seconds", "times the study without them", "peak GB"], rows)


if __name__ == "__main__":
    main()
