"""The serial share of a run on a cluster: the processor seconds of the publishing process, against those of all.

A scheduler and its workers run as processes of their own, on loopback. Their start, and the workers' imports, are left
out, as on a cluster that is already running; the publishing process is counted from its start to its end.
"""

import argparse
import logging
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from distributed import Client, LocalCluster
from measure import SOJOURN, print_table
from panel import batch, study
from scale import FORMULA

from sojourn.warehouse import Warehouse

STORAGE = {"in the warehouse": "", "Parquet": '[storage]\ntables = "parquet"'}


def write_source(folder: Path, people: int, each: int) -> None:
    for first in range(1, people + 1, each):
        batch(first, min(each, people + 1 - first), 0).write_parquet(folder / f"panel{first}.parquet")


def seconds(client: Client) -> tuple[float, float, float]:
    """So far: of the finished children, of this process, which holds the scheduler, and of the workers."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return children.ru_utime + children.ru_stime, time.process_time(), sum(client.run(time.process_time).values())


def run(client: Client, folder: Path, storage: str) -> tuple[list[float], list[tuple[float, float]], int]:
    file, warehouse = folder / "study.toml", Path(tempfile.mkdtemp(dir=folder), "study.duckdb")
    file.write_text(study(FORMULA, more=storage).replace("panel.csv", "panel*.parquet"))
    before = seconds(client)
    command = [SOJOURN, "run", file, "--direct", "--warehouse", warehouse, "--executor", client.scheduler.address]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    spent = [after - start for start, after in zip(before, seconds(client), strict=True)]
    with Warehouse(warehouse) as found:
        ((periods,),) = found.rows("SELECT sum(n) FROM results.transitions")
        return spent, found.rows("SELECT estimate, std_error FROM results.coefficients"), periods


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs=2, default=[200_000, 1_000_000])
    parser.add_argument("--each", type=int, default=50_000, help="people in a file of the source")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--parquet-only", action="store_true")
    options = parser.parse_args()
    kinds = {name: text for name, text in STORAGE.items() if text or not options.parquet_only}
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalCluster(
            n_workers=options.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        write_source(Path(scratch), 2_000 * options.workers, 1_000)
        run(client, Path(scratch), STORAGE["Parquet"])
        rows, spent = [], {name: [] for name in kinds}
        for people in options.people:
            folder, estimates = Path(tempfile.mkdtemp(dir=scratch)), []
            write_source(folder, people, options.each)
            for name, storage in kinds.items():
                parts, found, periods = run(client, folder, storage)
                spent[name].append(parts)
                estimates.append([number for row in found for number in row])
                rows.append([name, f"{people:,}", f"{periods:,}", *shown(parts)])
            if any(abs(one - other) > 1e-6 for one, other in zip(estimates[0], estimates[-1], strict=True)):
                sys.exit("The estimates disagree.")
    millions = (options.people[1] - options.people[0]) / 1e6
    for name, (small, large) in spent.items():
        more = [(after - before) / millions for before, after in zip(small, large, strict=True)]
        rows.append([name, "each further million", "", *shown(more)])
    print_table(["tables", "people", "periods", "publisher", "scheduler", "workers", "publisher's share"], rows)


def shown(seconds: list[float]) -> list[str]:
    return [*(f"{part:.1f}" for part in seconds), f"{seconds[0] / sum(seconds):.1%}"]


if __name__ == "__main__":
    main()
