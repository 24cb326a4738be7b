"""A multinomial logit on simulated periods with three exits, against statsmodels' MNLogit and R's nnet::multinom.

    python benchmarks/multinomial.py [--rows 1000000]

Each program runs in its own process and times its fit alone, from a data frame to estimates and standard errors. The
formula has log duration, two normal covariates and two binary ones, so no rows can be collapsed. Exits with status 1 if
the estimates differ, or if Sojourn is not 5 times as fast as the faster of the two.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import measure, print_table

NAMES, EXITS = ["log_period", "x1", "x2", "d1", "d2"], ["a", "b", "c"]
PERIODS, TARGET = 24, 5

SOJOURN = f"""
import json, sys, time
import polars as pl
import sojourn.models.frames, sojourn.models.kinds.multinomial
rows = pl.read_csv(sys.argv[1], schema_overrides={{"next_state": pl.String}})
start = time.perf_counter()
model = sojourn.models.fit(rows, kind="multinomial", formula="{" + ".join(NAMES)}", variance="model")
print(json.dumps([time.perf_counter() - start, *model.estimates.values(), *model.std_errors.values()]))
"""
STATSMODELS = f"""
import json, sys, time
import pandas as pd
import statsmodels.api as sm
rows = pd.read_csv(sys.argv[1])
start = time.perf_counter()
model = sm.MNLogit(rows["choice"], sm.add_constant(rows[{NAMES}])).fit(disp=False)
estimates, errors = model.params.to_numpy().T.ravel(), model.bse.to_numpy().T.ravel()
print(json.dumps([time.perf_counter() - start, *estimates, *errors]))
"""
R = f"""
rows <- read.csv(commandArgs(TRUE)[1])
fitted <- function() nnet::multinom(factor(choice) ~ {" + ".join(NAMES)}, rows, Hess = TRUE, trace = FALSE)
seconds <- system.time(errors <- sqrt(diag(vcov(model <- fitted()))))[["elapsed"]]
cat(jsonlite::toJSON(unname(c(seconds, t(coef(model)), errors)), digits = 12))
"""


def simulate(size: int) -> pl.DataFrame:
    """One spell a person, seen for up to 24 periods, with covariates that change in each."""
    rng = np.random.default_rng(0)
    shape = size // 6, PERIODS
    person, period = np.indices(shape) + 1
    x = np.array([np.log(period), *rng.normal(size=(2, *shape)), *rng.integers(2, size=(2, *shape))])
    effects = np.array([[-0.3, 0.3, 0.0, 0.2, -0.2], [0.1, -0.2, 0.3, 0.0, 0.4], [-0.1, 0.1, -0.3, -0.4, 0.0]])
    eta = np.concatenate([np.zeros((1, *shape)), np.tensordot(effects, x, 1) - 3.4])
    choice = (eta + rng.gumbel(size=eta.shape)).argmax(axis=0)
    seen = np.cumsum(choice > 0, axis=1) == (choice > 0)
    columns = {"person_id": person, "period": period, "choice": choice, **dict(zip(NAMES, x, strict=True))}
    return pl.DataFrame({name: values[seen][:size] for name, values in columns.items()}).with_columns(
        event=(pl.col("choice") > 0).cast(int),
        next_state=pl.col("choice").replace_strict(dict(enumerate(EXITS, 1)), default=None),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    programs = {"Sojourn": (sys.executable, "-c", SOJOURN), "MNLogit": (sys.executable, "-c", STATSMODELS)}
    if shutil.which("Rscript"):
        programs["R multinom"] = ("Rscript", "-e", R.strip().replace("\n", "; "))
    with tempfile.TemporaryDirectory() as folder:
        rows, path = simulate(parser.parse_args().rows), Path(folder, "rows.csv")
        rows.write_csv(path, float_precision=6)
        print(f"{rows.height:,} periods, {rows['event'].sum():,} exits\n")
        runs = {name: measure(*command, path) for name, command in programs.items()}
    found = {name: np.array(json.loads(run.output)) for name, run in runs.items()}
    own = found["Sojourn"]
    errors = np.tile(np.split(own[1:], 2)[1], 2)
    differences = {name: np.abs((values[1:] - own[1:]) / errors).max() for name, values in found.items()}
    print_table(
        ["program", "fit (s)", "times Sojourn's", "peak memory (GB)", "largest difference, in standard errors"],
        (
            [name, f"{got[0]:.2f}", f"{got[0] / own[0]:.1f}", f"{runs[name].gigabytes:.2f}", f"{differences[name]:.0e}"]
            for name, got in found.items()
        ),
    )
    fastest = min(got[0] for name, got in found.items() if name != "Sojourn")
    sys.exit(int(max(differences.values()) > 0.1 or fastest < TARGET * own[0]))


if __name__ == "__main__":
    main()
