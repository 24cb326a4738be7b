"""A process's dealings with Prefect: which server, no telemetry, and no noise."""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path

from sojourn.pipelines.flows.server import Server, home, own_server
from sojourn.pipelines.host import environment
from sojourn.schemas.errors import PassingError

# What the user has not set otherwise.
_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    # The logs still reach the server.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_INTERNAL_LOGGING_LEVEL": "CRITICAL",
}


def _users_home() -> Path:
    return Path(os.environ.get("PREFECT_HOME") or "~/.prefect").expanduser()


@contextmanager
def quiet_prefect() -> Iterator[None]:
    """Import Prefect inside this. Importing it would otherwise send telemetry and make ~/.prefect."""
    values = {name: value for name, value in _DEFAULTS.items() if name not in os.environ}
    if not _users_home().exists():
        with suppress(OSError):
            home().mkdir(mode=0o700, parents=True, exist_ok=True)
        values["PREFECT_HOME"] = str(home() if home().is_dir() else Path.cwd())
    with environment(values):
        yield


def named_server() -> str | None:
    """The API that the user's Prefect settings name. Prefect is imported only if some file may name one."""
    files = [_users_home() / "profiles.toml", Path(".env"), Path("prefect.toml"), Path("pyproject.toml")]
    marks = [b"prefect_api_url", b"prefect_", b"", b"tool.prefect"]
    if not (
        "prefect" in sys.modules
        or {"PREFECT_API_URL", "PREFECT_PROFILES_PATH"} & os.environ.keys()
        or any(file.is_file() and mark in file.read_bytes().lower() for file, mark in zip(files, marks, strict=True))
    ):
        return None
    from prefect.settings import get_current_settings

    return get_current_settings().api.url or None


class Session:
    """`server` is Sojourn's own, which may still be starting, or None if the user has named one."""

    def __init__(self, stack: ExitStack, server: Server | None) -> None:
        self._stack, self.server = stack, server

    def connect(self) -> str:
        """Wait for the server and return the URL of its API. From here on flows can be called."""
        from prefect.client.orchestration import get_client
        from prefect.settings import get_current_settings, temporary_settings

        if self.server is None:
            with temporary_settings({"client.max_retries": 0}), get_client(sync_client=True) as client:
                if client.api_healthcheck() is not None:
                    raise PassingError(
                        f"The Prefect server at {get_current_settings().api.url} does not answer. Start it, or unset "
                        "PREFECT_API_URL so that Sojourn starts its own. `sojourn run --direct` needs none."
                    )
        else:
            bypass = ",".join(filter(None, [os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), "127.0.0.1"]))
            self._stack.enter_context(environment({"no_proxy": bypass, "NO_PROXY": bypass}))
            self._stack.enter_context(temporary_settings({"api.url": f"{self.server.address()}/api"}))
        if self.server is not None:
            self._stack.callback(_await_task_runs, datetime.now(UTC))
        self._stack.callback(_flush)
        return str(get_current_settings().api.url)


@contextmanager
def prefect_session(*modules: str, scheduling: bool = False, ports: Sequence[int] = (0,)) -> Iterator[Session]:
    """Import flows inside this, and call them after `connect`."""
    with ExitStack() as stack:
        stack.enter_context(quiet_prefect())
        server = None if named_server() else stack.enter_context(own_server(scheduling=scheduling, ports=ports))
        for name in modules:
            import_module(name)
        session = Session(stack, server)
        session.api = session.connect()
        yield session


def _flush() -> None:
    """Send what is queued while the server is still up. Left to the exit, it prints pages of errors."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (EventsWorker, APILogWorker):
        with suppress(Exception):
            worker.drain_all(timeout=10)


def _await_task_runs(since: datetime) -> None:
    """The server records tasks a little behind. Stopped too soon, it would show the last ones as running for ever."""
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.filters import FlowRunFilter

    limit = time.monotonic() + 5
    with suppress(Exception), get_client(sync_client=True) as client:
        begun = client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate({"start_time": {"after_": since}}))
        ended = [run.id for run in begun if run.end_time]
        while ended and time.monotonic() < limit:
            tasks = client.read_task_runs(flow_run_filter=FlowRunFilter.model_validate({"id": {"any_": ended}}))
            if tasks and all(task.end_time for task in tasks):
                return
            time.sleep(0.1)
