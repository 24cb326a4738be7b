"""A published warehouse, opened to be shown, drawn or pulled."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sojourn.pipelines.resources import Resources, memory_bytes
from sojourn.warehouse.reading import Warehouse

Source = Warehouse | str | os.PathLike[str]


@contextmanager
def opened(warehouse: Source, memory: str | int | None = None) -> Iterator[Warehouse]:
    """An open warehouse as it is, or a target opened for as long as it is needed."""
    if isinstance(warehouse, Warehouse):
        yield warehouse
        return
    # Left alone, DuckDB caches a large table until it has four fifths of the machine's memory.
    resources = Resources.within(memory_bytes(memory), Path())
    with Warehouse(warehouse) as found:
        found.connection.execute(f"SET memory_limit = '{resources.duckdb_memory}B'; SET threads = {resources.threads}")
        yield found
