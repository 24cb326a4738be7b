"""From a wide CSV to a logit, as whole processes: Sojourn beside pandas with glum, pandas with statsmodels, and R."""

import argparse
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import duckdb
from measure import PEERS, Measured, measure, print_table, run_study
from panel import study

HERE = Path(__file__).parent
JOBS = {
    "one continuous covariate": ("female,education,age", "model"),
    "categorical covariates only": ("female,education", "model"),
    "cluster errors": ("female,education,age", "cluster"),
}


def require_agreement(peer: str, job: str, theirs: dict[str, float], warehouse: Path) -> None:
    with duckdb.connect(warehouse, read_only=True) as con:
        (found,) = con.sql("SELECT estimate, std_error FROM results.coefficients WHERE term = 'female'").fetchall()
    ours = dict(zip(("estimate", "error"), found, strict=True))
    # The peers stop at a looser tolerance, and correct cluster errors slightly differently.
    if any(abs(theirs[key] / ours[key] - 1) > 1e-3 for key in ours):
        raise SystemExit(f"{peer} disagrees on {job}: {theirs} against {ours}")


def peers(options: argparse.Namespace, file: Path, job: str) -> Iterator[tuple[str, Measured]]:
    script = (options.peers, HERE / "peers/script.py", file)
    yield "pandas + glum", measure(*script, "glum", *JOBS[job], repeat=options.repeat)
    if not options.quick and job == next(iter(JOBS)):
        yield "pandas + statsmodels", measure(*script, "statsmodels", *JOBS[job])
        if shutil.which("Rscript"):
            yield "R data.table + glm", measure("Rscript", HERE / "peers/script.R", file)


def rows(options: argparse.Namespace, folder: Path) -> Iterator[list[str]]:
    measure(sys.executable, HERE / "panel.py", folder / "panel.csv", options.people)
    for job, (covariates, variance) in JOBS.items():
        file = folder / "study.toml"
        file.write_text(study(f"0 + C(period) + state + {covariates.replace(',', ' + ')}", variance))
        own = run_study(file, "--direct", repeat=options.repeat)
        yield [job, "Sojourn", f"{own.seconds:.1f}", f"{own.gigabytes:.2f}", "1"]
        for name, peer in peers(options, folder / "panel.csv", job):
            require_agreement(name, job, json.loads(peer.output), file.with_suffix(".duckdb"))
            yield ["", name, f"{peer.seconds:.1f}", f"{peer.gigabytes:.2f}", f"{peer.seconds / own.seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=100_000)
    parser.add_argument("--peers", default=PEERS, help="a Python with pandas, glum and statsmodels")
    parser.add_argument("--repeat", type=int, default=3, help="runs of Sojourn and of glum; the median counts")
    parser.add_argument("--quick", action="store_true", help="leave out statsmodels and R, which need up to 13 GB")
    with tempfile.TemporaryDirectory() as folder:
        header = ["job", "tool", "seconds", "peak GB", "time over Sojourn's"]
        print_table(header, rows(parser.parse_args(), Path(folder)))


if __name__ == "__main__":
    main()
