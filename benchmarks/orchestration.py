"""What Prefect adds to a small study: with the server of a running `sojourn serve`, and with a temporary one."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from measure import SOJOURN, measure, print_table, run_study
from panel import study

TARGET_SECONDS = 2.0


@contextmanager
def serving(file: Path) -> Iterator[None]:
    with subprocess.Popen([SOJOURN, "serve", file, "--port", "0"], stdout=subprocess.PIPE, text=True) as serve:
        try:
            assert serve.stdout is not None
            if not any("Ctrl-C" in line for line in serve.stdout):
                sys.exit("serve did not start.")
            yield
        finally:
            serve.terminate()


def timed(file: Path, home: Path, *options: str) -> tuple[float, float]:
    """Seconds on the clock and of the processor, a temporary server's included."""
    os.environ["SOJOURN_HOME"] = str(home)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds = run_study(file, *options).seconds
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeat", type=int, default=5)
    repeat = parser.parse_args().repeat
    os.environ.pop("PREFECT_API_URL", None)
    with tempfile.TemporaryDirectory() as folder:
        file, served, alone = Path(folder, "study.toml"), Path(folder, "served"), Path(folder, "alone")
        file.write_text(study("C(period) + female + age") + '\n[schedule]\ncron = "0 0 29 2 *"\n')
        measure(sys.executable, Path(__file__).with_name("panel.py"), file.with_name("panel.csv"), 1_000)
        os.environ["SOJOURN_HOME"] = str(served)
        with serving(file):
            # In turns, so that a busy moment falls on all three. The first turn makes the servers' databases.
            turns = [
                (timed(file, alone, "--direct"), timed(file, served), timed(file, alone)) for _ in range(repeat + 1)
            ]
    times = [[median(part) for part in zip(*way, strict=True)] for way in zip(*turns[1:], strict=True)]
    names = "`--direct`", "through Prefect, with `serve` running", "through Prefect, with a temporary server"
    rows = (
        [name, f"{clock:.1f}", f"{clock - times[0][0]:.1f}", f"{processor:.1f}"]
        for name, (clock, processor) in zip(names, times, strict=True)
    )
    print_table(["1,000 people", "seconds", "added by Prefect", "processor seconds"], rows)
    if times[1][0] - times[0][0] > TARGET_SECONDS:
        sys.exit(f"A running server adds more than {TARGET_SECONDS} s.")


if __name__ == "__main__":
    main()
