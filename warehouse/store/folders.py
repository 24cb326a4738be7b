"""The folders of Parquet files beside a warehouse: made, readied for publishing, and removed when nobody needs them.

A folder keeps a hard link to each warehouse file that reads it. While that file has another name, it may be opened;
while any DuckDB client has it open, it is locked. When neither holds for any of them, the folder can go.
"""

import errno
import os
import re
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from sojourn.warehouse.store.parquet import FileSet, parquet_home
from sojourn.warehouse.store.published import copy_access, sync_folder

if sys.platform != "win32":
    import fcntl

# For how long a reader is assumed where the file system cannot tell.
_GRACE_SECONDS = 24 * 3600


def new_folder(warehouse: Path) -> Path:
    home = parquet_home(warehouse)
    for folder in (home, home / uuid4().hex):
        folder.mkdir(mode=0o700 if warehouse.exists() else 0o777, exist_ok=True)
        if warehouse.exists():
            copy_access(warehouse, folder)
    return folder


def ready(files: FileSet, built: Path, warehouse: Path) -> None:
    """Before `built` takes the warehouse's place. Each file was synced by its writer."""
    for path in (files.folder, *files.folder.glob("*.parquet")) if warehouse.exists() else ():
        copy_access(warehouse, path)
    hold(files, built)
    for folder in (files.folder, files.folder.parent, warehouse.parent):
        sync_folder(folder)


def hold(files: FileSet, database: Path) -> None:
    """Keep the folder for as long as this file can be read."""
    if files.folder.is_dir() and not any(link.samefile(database) for link in files.folder.glob("*.reader")):
        link = files.folder / f"{uuid4().hex}.reader"
        try:
            link.hardlink_to(database)
        except OSError:
            link.touch(0o600)


def sweep(warehouse: Path, current: FileSet | None) -> None:
    """Remove what killed runs left, and the folders of earlier runs. The caller holds the lock of runs."""
    home = parquet_home(warehouse)
    if not home.is_dir():
        return
    if warehouse.exists():
        copy_access(warehouse, home)
    for folder in home.glob("*"):
        with suppress(OSError):
            if re.fullmatch(r"[0-9a-f]{32}", folder.name):
                for link in folder.glob("*.reader"):
                    if not _in_use(link):
                        link.unlink()
                if not (current and current.folder.name == folder.name) and not any(folder.glob("*.reader")):
                    shutil.rmtree(folder)
    with suppress(OSError):
        home.rmdir()


def _in_use(link: Path) -> bool:
    facts = link.stat()
    if facts.st_nlink > 1 or _open_here(facts):
        return True
    if facts.st_size:
        if sys.platform == "win32":  # where a file that is open cannot have been replaced
            return False
        with suppress(OSError), link.open("rb+") as file:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    raise
                return True
            return False
    return time.time() - facts.st_ctime < _GRACE_SECONDS


def _open_here(facts: os.stat_result) -> bool:
    """A process does not meet its own locks."""
    for descriptor in Path("/dev/fd").glob("*"):
        with suppress(OSError):
            if os.path.samestat(os.fstat(int(descriptor.name)), facts):
                return True
    return False
