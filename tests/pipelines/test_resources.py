from pathlib import Path

import pytest

from sojourn.pipelines.resources import DEFAULT_MEMORY, LEAST_MEMORY, Resources, memory_bytes
from sojourn.schemas.errors import StudyError


@pytest.mark.parametrize(
    ("given", "size"),
    [(None, DEFAULT_MEMORY), ("4GB", 4 * 10**9), ("1.5 gib", 3 * 2**29), ("800M", 8 * 10**8), (10**9, 10**9)],
)
def test_sizes(given, size):
    assert memory_bytes(given) == size


@pytest.mark.parametrize("given", ["", "plenty", "-4GB", "4", "10MB", "4 XB"])
def test_a_size_that_cannot_serve_is_refused(given):
    with pytest.raises(StudyError, match="--memory"):
        memory_bytes(given)


def test_a_lower_limit_gives_smaller_batches_and_leaves_room_beside_duckdb():
    least, usual = (Resources.within(memory, Path()) for memory in (LEAST_MEMORY, DEFAULT_MEMORY))
    assert 0 < least.batch_rows < usual.batch_rows
    assert 1 <= least.threads <= usual.threads
    assert all(0 < resources.duckdb_memory < resources.memory / 2 for resources in (least, usual))
