"""Importing the estimators takes a second of one core. Where it is safe, the source is read meanwhile."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module

from sojourn.pipelines.steps.state import Run

# Two threads that import parts of one package can deadlock. These readers need only the shared packages, which are
# imported first; others need pandas.
_PLAIN = (".csv", ".tsv", ".txt", ".csv.gz", ".parquet")
_SHARED = ("numpy", "polars", "pyarrow")
_LATER = ("pandas", "sojourn.pipelines.steps.derive", "pandera.polars")
# All that a run will import, for a caller who has time to spare.
ESTIMATORS = (*_SHARED, *_LATER, "sojourn.pipelines.steps.fitting", "formulaic", "scipy.optimize")
# Reading more than this is long work, which a misspelt key should not wait for.
_MOST_BYTES = 100 * 10**6


def _check_models(run: Run, first: tuple[str, ...] = ()) -> None:
    for name in first:
        import_module(name)
    from sojourn.pipelines.steps.fitting import check_models

    with run.naming_the_study():
        check_models(run.study)


@contextmanager
def checking_models(run: Run) -> Iterator[None]:
    """Check the models' keys before the block or during it. Either way, a fault in them is the one reported."""
    to_read = () if run.reusable.raw else run.keys.files
    if (
        {"sojourn.pipelines.steps.fitting", "prefect"} & sys.modules.keys()
        or run.study.storage.tables == "parquet"  # which imports more while it reads
        or not 0 < sum(file.n_bytes for file in to_read) <= _MOST_BYTES
        or not all(file.label.lower().endswith(_PLAIN) for file in to_read)
    ):
        if not run.reusable.everything:
            _check_models(run)
        yield
        return
    for name in _SHARED:
        import_module(name)
    with ThreadPoolExecutor(1) as worker:
        checked = worker.submit(_check_models, run, _LATER)
        try:
            yield
        finally:
            checked.result()
