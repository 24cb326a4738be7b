"""The peak memory of a whole run with a Cox model, as the number of people grows.

    python benchmarks/cox_memory.py [--people 1000000 10000000] [--memory 4GB] [--case panel durations]

`panel` has monthly spells and a term that changes with duration, so the model reads every period. `durations` has one
spell a person in continuous time, so nearly every event has a time of its own. Both are simulated, and have errors
clustered by person. Exits with status 1 if a run passes the limit.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import measure, print_table, run_study
from panel import study

from sojourn.pipelines.resources import memory_bytes

COVARIATES = "female + education + center(age)"
STUDIES = {
    "panel": study(f"{COVARIATES} + state + female:np.log(period)", "cluster").replace('"discrete"', '"cox"'),
    "durations": f"""
[source]
path = "panel.csv"
layout = "durations"
[durations]
duration = "time"
event = "ended"
[covariates]
fixed = ["female", "education", "age"]
[models.exit]
kind = "cox"
formula = "{COVARIATES}"
variance = "cluster"
""",
}


def write_durations(path: Path, people: int) -> None:
    with path.open("wb") as file:
        for first in range(0, people, 100_000):
            rng, size = np.random.default_rng(first), min(100_000, people - first)
            female, education, age = rng.integers(2, size=size), rng.integers(1, 5, size), rng.normal(40, 10, size)
            time = rng.exponential(np.exp(3 - 0.2 * female + 0.1 * education + 0.01 * (age - 40)))
            end = rng.uniform(12, 48, size)
            columns = {"time": np.minimum(time, end), "ended": (time < end) * 1}
            rows = pl.DataFrame(columns | {"female": female, "education": education, "age": age.round(3)})
            rows.write_csv(file, include_header=not first)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--people", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--memory", default="4GB")
    parser.add_argument("--case", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "study.toml")
        for case in options.case:
            file.write_text(STUDIES[case])
            for people in options.people:
                if case == "panel":
                    measure(sys.executable, Path(__file__).with_name("panel.py"), file.with_name("panel.csv"), people)
                else:
                    write_durations(file.with_name("panel.csv"), people)
                rows.append((case, people, run_study(file, "--direct", "--memory", options.memory)))
    table = ([case, f"{people:,}", f"{run.seconds:.1f}", f"{run.gigabytes:.2f}"] for case, people, run in rows)
    print_table(["case", "people", "seconds", "peak GB"], table)
    sys.exit(int(max(run.gigabytes for *_, run in rows) * 1e9 > memory_bytes(options.memory)))


if __name__ == "__main__":
    main()
