"""Time and peak memory of `sojourn run --direct` on a simulated file as wide as the NLSY's weekly arrays."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np

LIMIT_GB = 2.0
STUDY = """
[source]
path = "weeks.csv"
id = "id"
missing = [0]

[panel]
state = "status{wave}"
states = { job = [1], looking = [4], out = [5] }

[covariates]
fixed = ["female"]

[models.spells]
kind = "life_table"
by = ["state"]

[models.exit]
kind = "discrete"
formula = "C(state) + np.log(period) + female"
"""


def write_panel(path: Path, people: int, weeks: int) -> int:
    """Write the file, and return the number of spells in it."""
    random = np.random.default_rng(1979)
    codes, n_spells = np.frombuffer(b"145", np.uint8), 0
    with path.open("wb") as file:
        file.write(",".join(["id", "female", *(f"status{week + 1}" for week in range(weeks))]).encode() + b"\n")
        for person in range(1, people + 1):
            moves = (random.random(weeks) < 0.01) * random.integers(1, 3, weeks)
            seen = min(weeks, int(random.integers(weeks // 2, 2 * weeks)))
            line = np.full(2 * weeks, ord(","), np.uint8)
            line[1::2] = np.where(np.arange(weeks) < seen, codes[(person + moves.cumsum()) % 3], ord("0"))
            n_spells += 1 + np.count_nonzero(moves[1:seen])
            file.write(f"{person},{person % 2}".encode() + line.tobytes() + b"\n")
    return int(n_spells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=12_000)
    parser.add_argument("--weeks", type=int, default=2_200)
    size = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        n_spells = write_panel(folder / "weeks.csv", size.people, size.weeks)
        (folder / "weeks.toml").write_text(STUDY)
        command = [Path(sys.executable).with_name("sojourn"), "run", folder / "weeks.toml", "--direct"]
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        with duckdb.connect(folder / "weeks.duckdb", read_only=True) as con:
            [(found, periods)] = con.sql(
                "SELECT count(*), (SELECT count(*) FROM person_spell_period) FROM spells"
            ).fetchall()
            steps = con.sql("SELECT step, seconds FROM meta.steps").fetchall()
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"{size.people:,} people x {size.weeks:,} weeks: {found:,} spells, {periods:,} periods")
    print(f"{seconds:.1f} s, peak {peak:.2f} GB ({', '.join(f'{step} {spent:.1f} s' for step, spent in steps)})")
    if found != n_spells:
        sys.exit(f"The file holds {n_spells:,} spells.")
    if peak > LIMIT_GB:
        sys.exit(f"The peak is above {LIMIT_GB} GB.")


if __name__ == "__main__":
    main()
