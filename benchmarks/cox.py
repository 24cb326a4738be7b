"""Cox's model on simulated start-stop rows with ten covariates, against lifelines and R's coxph.

    python benchmarks/cox.py [--rows 1000000] [--peers .venv-peers/bin/python]

Each program runs in its own process and times its fit alone, from a data frame to estimates and standard errors, with
Efron's ties. lifelines needs an older pandas, so it has its own interpreter. Exits with status 1 if the estimates
differ, or if Sojourn is not 3 times as fast as lifelines.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import PEERS, measure, print_table

NAMES = [f"x{j}" for j in range(1, 11)]
ROWS_EACH, TARGET = 5, 3

SOJOURN = f"""
import json, sys, time
import polars as pl
import sojourn.models.kinds.cox
from sojourn.models import fit
rows = pl.read_csv(sys.argv[1])
start = time.perf_counter()
model = fit(rows, kind="cox", formula="{" + ".join(NAMES)}", variance="model")
print(json.dumps([time.perf_counter() - start, *model.estimates.values(), *model.std_errors.values()]))
"""
LIFELINES = """
import json, sys, time
import pandas as pd
from lifelines import CoxTimeVaryingFitter
rows = pd.read_csv(sys.argv[1])
start = time.perf_counter()
model = CoxTimeVaryingFitter().fit(rows, id_col="person_id", start_col="entry", stop_col="duration", event_col="event")
print(json.dumps([time.perf_counter() - start, *model.params_, *model.standard_errors_]))
"""
R = f"""
library(survival)
rows <- as.data.frame(data.table::fread(commandArgs(TRUE)[1]))
seconds <- system.time(model <- coxph(Surv(entry, duration, event) ~ {" + ".join(NAMES)}, rows))[["elapsed"]]
cat(jsonlite::toJSON(unname(c(seconds, coef(model), sqrt(diag(vcov(model))))), digits = 12))
"""


def simulate(size: int) -> pl.DataFrame:
    """People who enter late and have up to five rows of whole weeks, each row with new covariates."""
    rng = np.random.default_rng(0)
    shape = size // 2, ROWS_EACH
    x, width = rng.normal(size=(len(NAMES), *shape)), rng.integers(1, 27, shape)
    wait = np.ceil(rng.exponential(size=shape) / np.exp(-5 + np.tensordot(np.linspace(-0.3, 0.3, len(NAMES)), x, 1)))
    event, entry = wait <= width, rng.integers(0, 52, (shape[0], 1)) + np.cumsum(width, axis=1) - width
    seen = np.cumsum(event, axis=1) == event
    columns = {"person_id": np.indices(shape)[0], "entry": entry, "duration": entry + np.minimum(wait, width)}
    columns |= {"event": event.astype(int), **dict(zip(NAMES, x, strict=True))}
    return pl.DataFrame({name: values[seen][:size] for name, values in columns.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--peers", type=Path, default=PEERS, help="a Python that has lifelines")
    options = parser.parse_args()
    if not options.peers.exists():
        parser.error(f"{options.peers} does not exist. Install lifelines in a virtual environment and name its Python.")
    programs = {"Sojourn": (sys.executable, "-c", SOJOURN), "lifelines": (options.peers, "-c", LIFELINES)}
    if shutil.which("Rscript"):
        programs["R coxph"] = ("Rscript", "-e", R.strip().replace("\n", "; "))
    with tempfile.TemporaryDirectory() as folder:
        rows, path = simulate(options.rows), Path(folder, "rows.csv")
        rows.write_csv(path, float_precision=6)
        print(f"{rows.height:,} rows, {rows['event'].sum():,} events at {rows['duration'].n_unique()} times\n")
        runs = {name: measure(*command, path) for name, command in programs.items()}
    found = {name: np.array(json.loads(run.output)) for name, run in runs.items()}
    own = found["Sojourn"]
    differences = {name: np.abs(values[1:] / own[1:] - 1).max() for name, values in found.items()}
    print_table(
        ["program", "fit (s)", "times Sojourn's", "peak memory (GB)", "largest relative difference"],
        (
            [name, f"{got[0]:.1f}", f"{got[0] / own[0]:.1f}", f"{runs[name].gigabytes:.2f}", f"{differences[name]:.0e}"]
            for name, got in found.items()
        ),
    )
    sys.exit(int(max(differences.values()) > 1e-4 or found["lifelines"][0] < TARGET * own[0]))


if __name__ == "__main__":
    main()
