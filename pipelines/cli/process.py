"""The `sojourn` command tunes the process that is its own. The library leaves its host's alone."""

import gc
import os
import signal
import sys

from sojourn.pipelines.host import STOPPED

_ENVIRONMENT = {
    # Fits already run a shard on each core. BLAS threads beside them would only spin.
    "OPENBLAS_NUM_THREADS": "1",
    "DASK_LOGGING__DISTRIBUTED": "critical",
}


def tune() -> None:
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    # Where hypothesis is installed, pandera would spend a tenth of a second loading it to make test data.
    sys.modules.setdefault("hypothesis", None)  # type: ignore[arg-type]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    # While one thread imports, each of another's calls to DuckDB would wait 5 ms for the interpreter.
    sys.setswitchinterval(0.0002)
    _spare_the_imports()


def _stop(*_: object) -> None:
    STOPPED.set()
    raise KeyboardInterrupt


def _spare_the_imports() -> None:
    """Imports make many lasting objects, which the collector would walk again and again.

    It cannot just be turned off: formulaic leaves each batch in a reference cycle.
    """
    modules = len(sys.modules)

    def freeze_after_imports(phase: str, _: object) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules + 5:
            modules = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_after_imports)
