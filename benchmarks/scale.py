"""How time and memory grow with the number of people, and what a small study costs."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import duckdb
from measure import SOJOURN, measure, print_table, run_study
from panel import study
from pipeline import HERE

FORMULA = "0 + C(period) + state + female + education + age"


def small(file: Path) -> Iterator[list[str]]:
    measure(sys.executable, HERE / "panel.py", file.with_name("panel.csv"), 1_000)
    runs = {
        "`--direct`": run_study(file, "--direct", repeat=5),
        "`--direct`, nothing changed": measure(SOJOURN, "run", file, "--direct", repeat=5),
        "`--direct --executor dask`": run_study(file, "--direct", "--executor", "dask"),
        "`sojourn --help`": measure(SOJOURN, "--help", repeat=5),
    }
    return ([name, f"{run.seconds:.2f}"] for name, run in runs.items())


def large(file: Path, sizes: list[int], memory: str, executor: str) -> Iterator[list[str]]:
    for people in sizes:
        measure(sys.executable, HERE / "panel.py", file.with_name("panel.csv"), people)
        run = run_study(file, "--direct", "--memory", memory, "--executor", executor)
        with duckdb.connect(file.with_suffix(".duckdb"), read_only=True) as con:
            ((periods,),) = con.sql("SELECT count(*) FROM person_spell_period").fetchall()
        size = file.with_suffix(".duckdb").stat().st_size / 1e9
        yield [f"{people:,}", f"{periods:,}", f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{size:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--memory", default="4GB")
    parser.add_argument("--executor", default="local")
    parser.add_argument("--large-only", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "study.toml")
        file.write_text(study(FORMULA))
        if not options.large_only:
            print_table(["1,000 people", "seconds"], small(file))
            print()
        rows = large(file, options.people, options.memory, options.executor)
        print_table(["people", "periods", "seconds", "peak GB", "warehouse GB"], rows)


if __name__ == "__main__":
    main()
