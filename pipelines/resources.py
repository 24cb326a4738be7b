"""What a step may use while it works. None of it changes a result."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from sojourn.schemas.errors import StudyError

DEFAULT_MEMORY = 2 * 2**30
LEAST_MEMORY = 700 * 10**6
# Python and the imported libraries, before any data.
_BASE_MEMORY = 420 * 10**6
_BATCH_ROWS = 500_000
LOCAL_CLUSTER = "dask"

Progress = Callable[[str, int, int], None]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def unwatched(label: str, done: int, total: int) -> None:
    """Progress when nobody looks."""


def memory_bytes(memory: str | int | None) -> int:
    """A limit such as '4GB', '1.5 GiB' or '800M', or a number of bytes."""
    if memory is None:
        return DEFAULT_MEMORY
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) *(?:([KMGT])(I?))?B?", str(memory).strip().upper())
    if not found:
        raise StudyError(f"--memory: {memory!r} is not a size. Write it as 4GB or 800MB.")
    number, prefix, binary = found.groups()
    size = int(float(number) * (1024 if binary else 1000) ** ("KMGT".index(prefix) + 1 if prefix else 0))
    if size < LEAST_MEMORY:
        raise StudyError(f"--memory: {memory} is below the {LEAST_MEMORY // 10**6}MB that any run needs.")
    return size


def executor_named(executor: str | None) -> str | None:
    """None for this process alone."""
    if executor in (None, "local"):
        return None
    if executor != LOCAL_CLUSTER and not re.fullmatch(r"(tcp|tls)://[^\s/]+:\d{1,5}", str(executor)):
        raise StudyError(f"--executor: {executor!r} is not local, dask, or an address such as tcp://10.0.0.5:8786.")
    return executor


@dataclass(frozen=True)
class Resources:
    scratch: Path
    # Bytes for the whole process.
    memory: int = DEFAULT_MEMORY
    threads: int = field(default_factory=_cores)
    # Rows of the longest table that a batch of whole persons should hold.
    batch_rows: int = _BATCH_ROWS
    # LOCAL_CLUSTER, or the address of a Dask scheduler.
    executor: str | None = None
    # Called with a label, the parts done and the parts in all; with 0 parts in all, their number is unknown.
    progress: Progress = unwatched

    @classmethod
    def within(cls, memory: int, scratch: Path, executor: str | None = None, progress: Progress = unwatched) -> Self:
        """Threads and batches that fit a limit on the whole process."""
        spare = memory - _BASE_MEMORY
        threads = max(1, min(_cores(), spare // (200 * 10**6)))
        return cls(scratch, memory, threads, min(_BATCH_ROWS, spare // 2_500), executor, progress)

    @property
    def duckdb_memory(self) -> int:
        """DuckDB's share. The rest is for batches in Polars and NumPy, and for what DuckDB does not count."""
        return max(self.memory - _BASE_MEMORY, 0) * 2 // 5

    @property
    def model_memory(self) -> int:
        """How much of a model's data may stay in memory between passes."""
        return max(self.memory - _BASE_MEMORY, 0) // 4
