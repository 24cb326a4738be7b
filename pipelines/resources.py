"""What a step may use while it works. None of it changes a result."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

DEFAULT_MEMORY = 2 * 2**30


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _unwatched(label: str, done: int, total: int) -> None:
    """Progress when nobody looks."""


@dataclass(frozen=True)
class Resources:
    scratch: Path
    # Bytes for the whole process.
    memory: int = DEFAULT_MEMORY
    threads: int = field(default_factory=_cores)
    # Rows of the longest table that a batch of whole persons should hold.
    batch_rows: int = 500_000
    # The address of a Dask scheduler.
    scheduler: str | None = None
    progress: Callable[[str, int, int], None] = _unwatched
