"""Which Prefect server a process reports to: the user's, that of a running `sojourn serve`, or one of its own."""

import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from sojourn.pipelines.flows.importing import quiet_prefect
from sojourn.pipelines.flows.server import Server, own_server, serving_now
from sojourn.pipelines.host import environment, prefect_home, users_prefect_home
from sojourn.schemas.errors import PassingError, SojournError


@dataclass(frozen=True)
class Session:
    api: str
    # The server that was started for this session, if any.
    server: Server | None = None


@contextmanager
def prefect_session(
    *, scheduling: bool = False, ports: Sequence[int] = (0,), meanwhile: Sequence[str] = ()
) -> Iterator[Session]:
    """Import and call flows inside this. The modules in `meanwhile` are imported while a server starts."""
    if "prefect.context" in sys.modules:
        from prefect.context import FlowRunContext

        if caller := FlowRunContext.get():  # a subflow goes where its parent does, and is heard like it
            yield Session(str(caller.client.api_url))
            return
    with ExitStack() as stack:
        api, served, server = _named_server(), serving_now(), None
        if api is None and not scheduling:
            api = next(iter(served), None)
        if api is None:
            server = stack.enter_context(own_server(scheduling=scheduling, ports=ports))
        stack.enter_context(quiet_prefect())
        from prefect.settings import temporary_settings

        if server is not None:
            for name in (*meanwhile, "fastapi.encoders"):  # Prefect imports the last when a flow is called
                if server.is_starting:
                    import_module(name)
            api = f"{server.address()}/api"
            served[api] = server.password
        assert api is not None
        if (own := api.rstrip("/").replace("//localhost:", "//127.0.0.1:")) in served:
            stack.enter_context(_past_any_proxy())
            settings: dict[Any, object] = {
                "api.url": own,
                "api.auth_string": served[own],
                # On loopback, a server that does not answer within seconds is gone.
                "client.max_retries": 2,
                # It is of this release, and asks for no CSRF token.
                "client.server_version_check_enabled": False,
                "client.csrf_support_enabled": False,
                # Prefect stores a failed flow's error, whatever the flow says.
                "results.local_storage_path": prefect_home() / "storage",
                "telemetry.enable_resource_metrics": False,
            }
            stack.enter_context(temporary_settings(settings))
        if server is None:
            _require_answer(api)
        stack.callback(_flush, server)
        yield Session(api, server)


def _named_server() -> str | None:
    """The API that the user's Prefect settings name. Prefect is imported only if some file may name one."""
    files = [users_prefect_home() / "profiles.toml", Path(".env"), Path("prefect.toml"), Path("pyproject.toml")]
    marks = [b"prefect_api_url", b"prefect_", b"", b"tool.prefect"]
    if not (
        "prefect" in sys.modules
        or {"PREFECT_API_URL", "PREFECT_PROFILES_PATH"} & os.environ.keys()
        or any(file.is_file() and mark in file.read_bytes().lower() for file, mark in zip(files, marks, strict=True))
    ):
        return None
    with quiet_prefect():
        from prefect.settings import get_current_settings

        return get_current_settings().api.url or None


@contextmanager
def _past_any_proxy() -> Iterator[None]:
    """A proxy must not get the password. Prefect's clients take their proxies from the environment alone."""
    from urllib.request import getproxies, proxy_bypass

    proxies = getproxies()
    bypass = ",".join(filter(None, [proxies.get("no"), "127.0.0.1"]))
    in_the_way = proxies.keys() & {"http", "https", "ws", "socks", "all"} and not proxy_bypass("127.0.0.1")
    with environment({"no_proxy": bypass, "NO_PROXY": bypass} if in_the_way else {}):
        yield


def _require_answer(api: str) -> None:
    import httpx
    from prefect.client.orchestration import get_client
    from prefect.settings import temporary_settings

    try:
        with temporary_settings({"client.max_retries": 0}), get_client(sync_client=True) as client:
            client.hello()
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        if isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (401, 403):
            raise SojournError(
                f"The Prefect server at {api} wants a password, and has not been given the right one. Put it in "
                "PREFECT_API_AUTH_STRING (for Prefect Cloud, PREFECT_API_KEY). `sojourn run --direct` needs no server."
            ) from None
        raise PassingError(
            f"The Prefect server at {api} does not answer. Start it, or unset PREFECT_API_URL so that Sojourn starts "
            "its own. `sojourn run --direct` needs none."
        ) from None


def _flush(server: Server | None) -> None:
    """Send what is queued while the server is still up. Left to the exit, it prints pages of errors."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    seconds = 10 if server is None or server.is_alive else 0
    # In threads, since in a notebook's event loop these would return without waiting.
    with ThreadPoolExecutor(2) as pool:
        for worker in (EventsWorker, APILogWorker):
            pool.submit(worker.drain_all, timeout=seconds)
