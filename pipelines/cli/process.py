"""The `sojourn` command tunes the process that is its own. The library leaves its host's alone."""

import gc
import os
import signal
import sys
from contextlib import suppress

from sojourn.pipelines.host import STOPPED, prefect_home, users_prefect_home

_ENVIRONMENT = {
    # Fits already run a shard on each core. BLAS threads beside them would only spin.
    "OPENBLAS_NUM_THREADS": "1",
    # pandera makes several small queries of each column, and Polars' streaming engine takes twice as long to start one.
    "POLARS_ENGINE_AFFINITY": "in-memory",
    # The rest also reach the processes of scheduled runs and of Dask's workers.
    "DASK_LOGGING__DISTRIBUTED": "critical",
    "DO_NOT_TRACK": "1",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_INTERNAL_LOGGING_LEVEL": "CRITICAL",
}


def tune() -> None:
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    with suppress(OSError, RuntimeError):  # an account may have no home
        if not users_prefect_home().exists():  # importing Prefect would make it
            os.environ["PREFECT_HOME"] = str(prefect_home())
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
