"""The published file during a run: kept from writers, copied, and replaced in one step."""

import errno
import os
import shutil
import stat
import struct
import sys
from contextlib import suppress
from pathlib import Path

from sojourn.schemas.errors import PassingError
from sojourn.warehouse.connection import busy

if sys.platform != "win32":
    import fcntl

# DuckDB's write-ahead logs. One is left behind when a writer is killed, and holds their last work.
_LOGS = (".wal", ".wal.checkpoint", ".wal.recovery")
_ACCESS_LIST = "system.posix_acl_access"

# Closing any descriptor of a file drops every POSIX lock that the process has on it. If the writer in our way is in
# this very process (a notebook), that would hide it from the next run. So a refused descriptor stays open for reuse.
_refused: dict[tuple[int, int], int] = {}


class Published:
    """A shared lock on the warehouse, like a DuckDB reader's: others can read, and nobody can write."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor: int | None = None
        if path.exists():
            self._descriptor = _open_shared(path)
        self.stamp = stamp(path)

    @property
    def exists(self) -> bool:
        return self._descriptor is not None

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def copy_to(self, copy: Path) -> None:
        """Copy the file and its logs, which DuckDB folds in when it opens the copy."""
        for suffix in ("", *_LOGS):
            if (file := _with(self.path, suffix)).exists():
                _with(copy, suffix).touch(0o600)
                _copy(file, _with(copy, suffix))
        if self._descriptor is not None and not _lock(self._descriptor):  # outside Linux, reading dropped the lock
            raise busy(self.path)

    def replace_with(self, built: Path, aside: Path) -> None:
        """Publish. Whenever the process dies, the path holds the whole old file or the whole new one."""
        if any(_with(built, suffix).exists() and _with(built, suffix).stat().st_size for suffix in _LOGS):
            raise PassingError(f"{self.path}: the new warehouse could not be written in full. Is the disk full?")
        with built.open("rb+") as file:
            os.fsync(file.fileno())
        if stamp(self.path) != self.stamp:
            raise PassingError(
                f"{self.path}: the warehouse changed during the run. Publishing would undo that change, so run again."
            )
        if self.exists:
            copy_access(self.path, built)
        # The old logs must not be replayed over the new file, nor be lost while the old file stands.
        logs = [suffix for suffix in _LOGS if _with(self.path, suffix).exists()]
        try:
            for suffix in logs:
                _with(self.path, suffix).replace(_held(aside, self.path, suffix))
            if sys.platform == "win32":
                self.release()
            try:
                built.replace(self.path)
            except PermissionError:
                if sys.platform != "win32":
                    raise
                raise PassingError(
                    f"{self.path}: Windows cannot replace the warehouse while it is open. Close it, and run again."
                ) from None
            sync_folder(self.path.parent)
        finally:
            with suppress(OSError):  # it must not fail a run that is published, and the next run settles them too
                settle_logs(self.path, aside)


def settle_logs(path: Path, aside: Path) -> None:
    """Put back logs that were set aside, if their file still stands. Otherwise the new file has their content."""
    for suffix in _LOGS:
        if (held := _held(aside, path, suffix)).exists() and not _with(path, suffix).exists():
            held.replace(_with(path, suffix))
    for held in aside.glob("held-*"):
        held.unlink()


def stamp(path: Path) -> str:
    """Text that changes whenever the file or its logs are written or replaced."""
    return " ".join(_identity(_with(path, suffix)) for suffix in ("", *_LOGS))


def _identity(path: Path) -> str:
    try:
        facts = path.stat()
    except FileNotFoundError:
        return "none"
    return f"{facts.st_ino}-{facts.st_size}-{facts.st_mtime_ns}"


def _held(aside: Path, path: Path, suffix: str) -> Path:
    return aside / f"held-{_identity(path)}{suffix}"


def _with(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def _open_shared(path: Path) -> int:
    facts = path.stat()
    inode = facts.st_dev, facts.st_ino
    try:
        descriptor = _refused.pop(inode) if inode in _refused else os.open(path, os.O_RDONLY)
    except PermissionError:
        if sys.platform != "win32":
            raise
        raise busy(path) from None
    if not _lock(descriptor):
        _refused[inode] = descriptor
        raise busy(path)
    return descriptor


def _lock(descriptor: int) -> bool:
    """Take the kind of lock that DuckDB takes; `filelock` takes another kind, which DuckDB would not see."""
    try:
        if sys.platform == "linux":
            # This lock belongs to the descriptor, not the process, so it outlasts other uses of the file.
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_RDLCK, os.SEEK_SET, 0, 0, 0))
        elif sys.platform != "win32":  # on Windows, an open file already keeps DuckDB's writers out
            fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        # On a file system without locks, the stamp still guards publishing.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _copy(source: Path, copy: Path) -> None:
    if sys.platform == "linux":
        # XFS, Btrfs and ZFS share the blocks, so that a file of any size is copied at once.
        with suppress(OSError), source.open("rb") as old, copy.open("wb") as new:
            fcntl.ioctl(new, 0x40049409, old.fileno())  # FICLONE
            return
    shutil.copyfile(source, copy)


def copy_access(warehouse: Path, new: Path) -> None:
    """Open a file or a folder to those who may read or write the warehouse, and to nobody else."""
    facts = warehouse.stat()
    mode = stat.S_IMODE(facts.st_mode)
    try:
        if sys.platform != "win32":
            os.chown(new, -1, facts.st_gid)
    except OSError:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3  # another group gets what everyone has
    if new.is_dir():
        mode |= stat.S_IRWXU | (mode & 0o044) >> 2 | new.stat().st_mode & stat.S_ISGID
    with suppress(OSError):
        new.chmod(mode)
    if sys.platform == "linux" and not new.is_dir():
        # With an access list, the group's bits are only the list's limit.
        with suppress(OSError):
            os.setxattr(new, _ACCESS_LIST, os.getxattr(warehouse, _ACCESS_LIST))


def sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
