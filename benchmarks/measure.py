"""Run a command as its own process, and measure its wall time and peak memory."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

SOJOURN = Path(sys.executable).with_name("sojourn")
PEERS = Path(__file__).parent.parent / ".venv-peers/bin/python"
# An installed package has its bytecode, and a checkout must be let write it.
_ENVIRONMENT = {"PYTHONDONTWRITEBYTECODE": ""}


class Measured(NamedTuple):
    seconds: float
    gigabytes: float
    output: str
    processor: float


def measure(*command: object, repeat: int = 1) -> Measured:
    """The run with the median time."""
    return sorted(_once([str(part) for part in command]) for _ in range(repeat))[repeat // 2]


def run_study(study: Path, *options: object, repeat: int = 1) -> Measured:
    """`sojourn run` into a new warehouse each time, so that nothing is reused."""
    runs = []
    for _ in range(repeat):
        study.with_suffix(".duckdb").unlink(missing_ok=True)
        runs.append(measure(SOJOURN, "run", study, "--warehouse", study.with_suffix(".duckdb"), *options))
    return sorted(runs)[repeat // 2]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def _once(command: list[str]) -> Measured:
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, env=os.environ | _ENVIRONMENT)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} ended with status {process.returncode}:\n{output.read()}")
        gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        return Measured(seconds, gigabytes, output.read(), usage.ru_utime + usage.ru_stime)
