"""Importing the estimators takes a second of one core. Where it is safe, the source is read meanwhile."""

import gc
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module

from sojourn.pipelines.steps.keys import Hashed
from sojourn.schemas.study import Study

# Two threads that import parts of one package can deadlock. These readers need only the shared packages, which are
# imported first; others need pandas.
_PLAIN = (".csv", ".tsv", ".txt", ".csv.gz", ".parquet")
_SHARED = ("numpy", "polars", "pyarrow")
_LATER = ("pandas", "sojourn.pipelines.steps.derive", "pandera.polars")
# Reading more than this is long work, which a misspelt key should not wait for.
_MOST_BYTES = 100 * 10**6


@contextmanager
def _importing() -> Iterator[None]:
    """Imports make many lasting objects, which the collector would walk again and again.

    It must be back on for the fits: formulaic leaves each batch in a reference cycle.
    """
    collecting, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules + 100:
            gc.freeze()
        if collecting:
            gc.enable()


def _check_models(study: Study) -> None:
    with _importing():
        from sojourn.pipelines.steps import fitting

        fitting.check_models(study)


@contextmanager
def checking_models(study: Study, to_read: Sequence[Hashed]) -> Iterator[None]:
    """Check the models' keys before the block or during it. Either way, a fault in them is the one reported."""
    if (
        {"sojourn.pipelines.steps.fitting", "prefect"} & sys.modules.keys()
        or not 0 < sum(file.n_bytes for file in to_read) <= _MOST_BYTES
        or not all(file.label.lower().endswith(_PLAIN) for file in to_read)
    ):
        _check_models(study)
        yield
        return
    with _importing():
        for name in _SHARED:
            import_module(name)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(0.0002)  # or each of the reader's calls to DuckDB waits 5 ms for the interpreter
    with ThreadPoolExecutor(1) as worker:
        checked = worker.submit(_import_and_check, study)
        try:
            yield
        finally:
            try:
                checked.result()
            finally:
                sys.setswitchinterval(interval)


def _import_and_check(study: Study) -> None:
    with _importing():
        for name in _LATER:
            import_module(name)
        _check_models(study)
