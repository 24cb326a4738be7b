"""A discrete model with 240 replicate weights, beside 240 statsmodels refits (two are timed, and scaled up)."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from measure import PEERS, measure, print_table, run_study
from panel import study
from pipeline import HERE, JOBS, female

REPLICATES = 240
DESIGN = '[design]\nweight = "weight"\nreplicates = "rw{n}"\nfay = 0.5'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=50_000)
    parser.add_argument("--peers", default=PEERS, help="a Python with pandas and statsmodels")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        panel, file = Path(folder, "panel.csv"), Path(folder, "study.toml")
        measure(sys.executable, HERE / "panel.py", panel, options.people, REPLICATES)
        for job, (covariates, _) in list(JOBS.items())[:2]:
            file.write_text(study(f"0 + C(period) + state + {covariates.replace(',', ' + ')}", "replicate", DESIGN))
            own = run_study(file, "--direct")
            script = (options.peers, HERE / "peers/script.py", panel, "statsmodels", covariates, "model")
            theirs = json.loads(measure(*script, "weight", "rw1", "rw2").output)
            if abs(theirs["estimate"] / female(file.with_suffix(".duckdb"))["estimate"] - 1) > 1e-5:
                raise SystemExit(f"statsmodels disagrees on {job}")
            refits = REPLICATES * min(theirs["seconds"][1:])
            rows.append(
                [job, f"{own.seconds:.1f}", f"{own.gigabytes:.2f}", f"{refits:.0f}", f"{refits / own.seconds:.0f}"]
            )
    print_table(["job", "Sojourn's whole run, seconds", "peak GB", "240 statsmodels refits, seconds", "ratio"], rows)


if __name__ == "__main__":
    main()
