"""semi_markov against markov, and with constant rates against R's msm, on one simulated panel with wrong reports.

    python benchmarks/semi_markov.py [--people 10000] [--waves 24] [--repeats 3] [--no-r]

Exits with status 1 if the Weibull fit takes more than 20 times as long as markov's, or msm less than 5 times ours.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from measure import print_table

from sojourn.models import Fitted, fit
from sojourn.models.simulation.imperfect import misreports
from sojourn.schemas.derived import Tables
from sojourn.transforms import derive_tables

MOST_OF_MARKOV, LEAST_OF_MSM = 20, 5


def timed(tables: Tables, repeats: int, **keys: Any) -> tuple[float, Fitted]:
    """The best of several whole fits: rows, estimates, cluster variance, naive estimates and curves."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        fitted = fit(tables, formula="college", **keys)
        times.append(time.perf_counter() - start)
    return min(times), fitted


def msm(tables: Tables) -> tuple[float, float]:
    """The seconds of the call alone, and the deviance."""
    with tempfile.TemporaryDirectory() as folder:
        tables["person_wave"].write_csv(path := Path(folder) / "waves.csv")
        script = Path(__file__).parent / "peers/msm.R"
        seconds, deviance = subprocess.run(["Rscript", script, path], capture_output=True, check=True).stdout.split()
    return float(seconds), float(deviance)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=10_000)
    parser.add_argument("--waves", type=int, default=24)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-r", action="store_true")
    options = parser.parse_args()
    panel = misreports(options.people, np.random.default_rng(0), options.waves)
    tables = derive_tables(panel, panel={"state": "work{wave}"}, covariates={"fixed": ["college"]})
    chain = timed(tables, options.repeats, kind="markov")[0]
    (shaped, weibull), (flat, constant) = (
        timed(tables, options.repeats, kind="semi_markov", distribution=law, misclassification=True)
        for law in ("weibull", "exponential")
    )
    rows = [
        ("markov", f"{chain:.2f}", "", ""),
        (
            "semi_markov, Weibull",
            f"{shaped:.2f}",
            f"{shaped / chain:.1f} of markov",
            f"{weibull.summary['deviance']:.2f}",
        ),
        ("semi_markov, exponential", f"{flat:.2f}", "", f"{constant.summary['deviance']:.2f}"),
    ]
    peer = np.inf
    if not options.no_r:
        peer, deviance = msm(tables)
        rows.append(("msm", f"{peer:.2f}", f"{peer / flat:.0f} of exponential", f"{deviance:.2f}"))
    print(f"{options.people:,} simulated people by {options.waves} waves, one binary covariate\n")
    print_table(["fit", "seconds", "ratio", "deviance"], rows)
    raise SystemExit(shaped > MOST_OF_MARKOV * chain or peer < LEAST_OF_MSM * flat)


if __name__ == "__main__":
    main()
