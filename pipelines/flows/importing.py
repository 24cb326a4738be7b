"""Importing Prefect and hushing it, with the host's logging left as it was."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

from sojourn.pipelines.host import environment, prefect_home


@contextmanager
def quiet_prefect() -> Iterator[None]:
    """Prefect is imported, sends no telemetry and prints nothing. Its logs still reach the server."""
    # Prefect sends telemetry only from a terminal, and only the environment can forbid it.
    attended = any(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))
    with environment({"DO_NOT_TRACK": "1"} if attended and "DO_NOT_TRACK" not in os.environ else {}):
        if "prefect.main" not in sys.modules:
            _import_prefect()
        from prefect.logging.handlers import PrefectConsoleHandler

        def from_others(record: logging.LogRecord) -> bool:
            return record.name.partition(".")[0] != "prefect"

        handlers = (*logging.getLogger().handlers, *logging.getLogger("prefect").handlers)
        consoles = [handler for handler in handlers if isinstance(handler, PrefectConsoleHandler)]
        for console in consoles:
            console.addFilter(from_others)
        try:
            yield
        finally:
            for console in consoles:
                console.removeFilter(from_others)


def _import_prefect() -> None:
    """The import closes every log handler and takes over the root logger. Here its console gets its own logs only."""
    with suppress(OSError):
        prefect_home().mkdir(mode=0o700, parents=True, exist_ok=True)
    root, to_close = logging.getLogger(), vars(logging)["_handlerList"]
    handlers, level, open_handlers = root.handlers[:], root.level, to_close[:]
    to_close.clear()
    try:
        with warnings.catch_warnings(action="ignore"):
            import_module("prefect.main")
    finally:
        to_close[:0] = open_handlers
        for console in set(root.handlers) - set(handlers):
            logging.getLogger("prefect").addHandler(console)
        root.handlers[:] = handlers
        root.setLevel(level)
