"""Sojourn's own Prefect server, on loopback, for a user who has named none."""

import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import IO

from filelock import FileLock, Timeout

from sojourn.pipelines.host import prefect_home
from sojourn.schemas.errors import SojournError

_SETTINGS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
    # Two runs may share the database, and a laptop may be busy.
    "PREFECT_SERVER_DATABASE_TIMEOUT": "120",
    "PREFECT_SERVER_DATABASE_CONNECTION_TIMEOUT": "120",
}

# A server for one run needs only to record it.
_TEMPORARY = {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_EVENTS_STREAM_OUT_ENABLED": "false",
    # Written every few seconds and at the end. One by one, a backlog would be lost when the server stops.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "1000",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "1000",
}


def serving_now() -> dict[str, str]:
    """The API and the password of each `sojourn serve` that this user has running with this release of Prefect."""
    found = {}
    for file in sorted(prefect_home().glob(f"{_release()}-*.password")):
        with suppress(OSError):
            try:
                # A live server holds this lock. The port of a dead one may be anybody's by now.
                with FileLock(file.with_suffix(".lock"), timeout=0):
                    file.unlink()
            except Timeout:
                found[f"http://127.0.0.1:{file.stem.rpartition('-')[2]}/api"] = file.read_text().strip()
    return found


def _release() -> str:
    """Two environments may share the folder, so each release of Prefect has its own files."""
    return f"prefect-{metadata.version('prefect')}"


class Server:
    """A server that is starting. The caller is free to work meanwhile."""

    def __init__(self, process: "subprocess.Popen[str]", folder: Path, log: IO[str], password: str) -> None:
        assert process.stdout is not None
        self._process, self._folder, self._log, self.password = process, folder, log, password
        reader = ThreadPoolExecutor(1)
        self._first_line = reader.submit(process.stdout.readline)
        reader.shutdown(wait=False)

    @property
    def is_starting(self) -> bool:
        return not self._first_line.done()

    def address(self) -> str:
        """Wait until it answers. There is no time limit: a first start on a busy machine is slow, not broken."""
        if address := self._first_line.result().strip():
            return address
        raise SojournError(f"Prefect's server did not start: {self.last_words()}\n`sojourn run --direct` needs none.")

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    @property
    def password_file(self) -> Path:
        """Only a scheduling server has one."""
        return self._folder / f"{_release()}-{self.address().rpartition(':')[2]}.password"

    def last_words(self) -> str:
        """Why it ended."""
        if (status := self._process.wait()) < 0:
            return f"it was killed by signal {-status}."
        self._log.seek(0)
        return self._log.read().strip().rpartition("\n")[2] or f"it ended with status {status}."


@contextmanager
def own_server(*, scheduling: bool, ports: Sequence[int] = (0,)) -> Iterator[Server]:
    """Only a `scheduling` server fires schedules and has the web interface. Port 0 is any free one."""
    with ExitStack() as stack:
        folder = prefect_home()
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.chmod(0o700)
        if not os.access(folder, os.W_OK):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sojourn-")))
        database, password = folder / f"{_release()}.db", f"sojourn:{secrets.token_urlsafe(24)}"
        environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")},
            **_SETTINGS,
            **({} if scheduling else _TEMPORARY),
            "PREFECT_HOME": str(folder),
            # Other users can read a command line, but not an environment.
            "PREFECT_SERVER_API_AUTH_STRING": password,
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{database}",
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "ui"),
        }
        log = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))
        mode = "full" if scheduling else "temporary"
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.server_main", mode, *map(str, ports)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            env=environment,
            cwd=folder,
            start_new_session=True,  # so that after Ctrl-C it can still hear how the flow ended
        )
        try:
            yield Server(process, folder, log, password)
        finally:
            assert process.stdin is not None and process.stdout is not None
            process.stdin.close()
            try:
                process.wait(timeout=15)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            process.stdout.close()
