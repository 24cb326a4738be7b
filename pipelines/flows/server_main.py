"""The process of Sojourn's own Prefect server: `python -m ... full|temporary PORT...`.

It prints its address once it answers, and ends when its standard input closes, so that it never outlives its parent.
`prefect server start` and Prefect's temporary server do neither, and check every migration at every start.
"""

import asyncio
import gc
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

_GRACE_SECONDS = 10


def _listen(ports: list[int]) -> socket.socket:
    """On the first of these ports that is free."""
    for port in ports[:-1]:
        with suppress(OSError):
            return socket.create_server(("127.0.0.1", port))
    try:
        return socket.create_server(("127.0.0.1", ports[-1]))
    except OSError as error:
        sys.exit(f"cannot listen on port {ports[-1]}: {os.strerror(error.errno or 0)}.")


async def _create_database(database: Path) -> None:
    from prefect.server.database import provide_database_interface

    done = database.with_suffix(".ready")
    with FileLock(database.with_suffix(".lock")):
        if not (done.exists() and database.exists()):
            for part in database.parent.glob(f"{database.name}*"):  # of a first start that was cut short
                part.unlink()
            await provide_database_interface().create_db()
            done.touch()


def main(mode: str, ports: list[int]) -> None:
    orphaned, answering = threading.Event(), threading.Event()

    def watch_parent() -> None:
        while os.read(0, 1):
            pass
        orphaned.set()
        time.sleep(_GRACE_SECONDS if answering.is_set() else 0)
        os._exit(0)

    threading.Thread(target=watch_parent, daemon=True).start()
    os.umask(0o077)
    listener = _listen(ports)
    port = listener.getsockname()[1]
    address = f"http://127.0.0.1:{port}"
    database = Path(os.environ["PREFECT_SERVER_DATABASE_CONNECTION_URL"].partition(":///")[2])
    # While this is locked, the owner's runs report here.
    password = database.with_name(f"{database.stem}-{port}.password")
    alive = FileLock(password.with_suffix(".lock"))
    os.environ["PREFECT_SERVER_UI_API_URL"] = f"{address}/api"
    # Otherwise any web page that the user visits could call the API.
    os.environ["PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS"] = f"{address},{address.replace('127.0.0.1', 'localhost')}"

    gc.disable()  # nearly all that the imports make stays
    import uvicorn
    from prefect.server import api

    if mode == "temporary":
        # FastAPI builds each router that a request passes on its way, so those that a run calls go first.
        called = [part.router for part in (api.flows, api.flow_runs, api.logs, api.artifacts, api.events)]
        vars(api.server)["API_ROUTERS"] = (*called, *(each for each in api.server.API_ROUTERS if each not in called))
    app = api.server.create_app(ephemeral=mode == "temporary")
    gc.freeze()
    gc.enable()
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=1))

    async def serve() -> None:
        await _create_database(database)
        serving = asyncio.create_task(server.serve([listener]))
        while not serving.done():
            if server.started and not answering.is_set():
                if mode == "full":
                    alive.acquire()
                    password.with_suffix(".draft").write_text(os.environ["PREFECT_SERVER_API_AUTH_STRING"] + "\n")
                    password.with_suffix(".draft").replace(password)
                answering.set()
                print(address, flush=True)
            if orphaned.is_set():
                password.unlink(missing_ok=True)
                server.should_exit = True
            await asyncio.wait([serving], timeout=0.1 if answering.is_set() and mode == "full" else 0.02)
        await serving
        os._exit(0)

    asyncio.run(serve())


if __name__ == "__main__":
    main(sys.argv[1], [int(port) for port in sys.argv[2:]])
