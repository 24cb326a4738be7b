"""A model's rows, in batches of whole persons, so that memory follows the batch and not the panel."""

import pickle
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial, reduce
from itertools import compress
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl

T = TypeVar("T")
R = TypeVar("R")


@dataclass
class Workbench:
    """The threads that work on shards, and the room for those that are kept."""

    threads: int = 1
    # Bytes of kept shards; those past it go to `scratch`.
    room: float = float("inf")
    scratch: Path | None = None
    # Told after each shard how many are done, and of how many.
    progress: Callable[[int, int], None] | None = None
    _lock: threading.RLock = field(default_factory=threading.RLock)

    def claim(self, size: int) -> bool:
        with self._lock:
            if size > self.room:
                return False
            self.room -= size
            return True

    def release(self, size: int) -> None:
        with self._lock:
            self.room += size


class Shards(Generic[T]):
    """A sequence of pieces, each loaded when it is needed. Functions given to it may run in other processes."""

    def __init__(self, loaders: Sequence[Callable[[], T]], bench: Workbench | None = None) -> None:
        self._loaders = loaders
        self._bench = bench or Workbench()

    @staticmethod
    def of(*pieces: R) -> "Shards[R]":
        return Shards([_Held(piece) for piece in pieces])

    def __len__(self) -> int:
        return len(self._loaders)

    def only(self, wanted: Sequence[bool]) -> "Shards[T]":
        return Shards(list(compress(self._loaders, wanted)), self._bench)

    def first(self, function: Callable[[T], R]) -> R:
        return function(self._loaders[0]())

    def map(self, function: Callable[[T], R]) -> Iterator[R]:
        """`function` of each piece, in order."""
        return self._run([partial(_compose, function, loader) for loader in self._loaders])

    def sum(self, function: Callable[[T], R]) -> R:
        """The sum of `function` over the pieces. Tuples add up item by item."""
        total: R = reduce(add, self.map(function))
        return total

    def view(self, function: Callable[[T], R]) -> "Shards[R]":
        """Pieces that are worked out anew on each use."""
        return Shards([partial(_compose, function, loader) for loader in self._loaders], self._bench)

    def keep(self, function: Callable[[T], R], *, spill: bool = True) -> "Shards[R]":
        """Pieces that are worked out once. Those with no room go to disk.

        Without `spill`, a piece is worked out at its first use, and again at each use if there was no room for it.
        """
        bench = self._bench
        if not spill:
            return Shards([_Remembered(loader, bench) for loader in self.view(function)._loaders], bench)

        def kept(loader: Callable[[], T]) -> Callable[[], R]:
            piece = function(loader())
            return _hold(piece, bench) or _Spilled(piece, bench.scratch)

        return Shards(list(self._run([partial(kept, loader) for loader in self._loaders])), bench)

    def make_room(self, owner: object, size: int) -> None:
        """Keep that many bytes fewer in memory for as long as `owner` lives."""
        self._bench.release(-size)
        weakref.finalize(owner, self._bench.release, size)

    def fan_out(self, jobs: Iterable[Callable[[], R]]) -> Iterator[R]:
        """Run jobs that each pass over the pieces, such as refits. Here one such pass already uses every thread."""
        return (job() for job in jobs)

    def _run(self, jobs: Sequence[Callable[[], R]]) -> Iterator[R]:
        threads, progress = min(self._bench.threads, len(jobs)), self._bench.progress
        for done, result in enumerate(in_threads(jobs, threads) if threads > 1 else (job() for job in jobs), 1):
            if progress:
                progress(done, len(jobs))
            yield result


def in_threads(jobs: Iterable[Callable[[], R]], threads: int) -> Iterator[R]:
    # Executor.map would start every job at once and hold all their results.
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[R]] = deque()
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _compose(function: Callable[[T], R], loader: Callable[[], T]) -> R:
    return function(loader())


def add(one: Any, other: Any) -> Any:
    if not isinstance(one, tuple):
        return one + other
    return getattr(type(one), "_make", tuple)(map(add, one, other))


def _size(piece: object) -> int:
    if isinstance(piece, pl.DataFrame):
        return int(piece.estimated_size()) + 16 * piece.height * piece.dtypes.count(pl.String())
    if isinstance(piece, np.ndarray):
        return piece.nbytes
    if is_dataclass(piece):
        return sum(_size(getattr(piece, part.name)) for part in fields(piece))
    if isinstance(piece, dict | list | tuple):
        return sum(map(_size, piece.values() if isinstance(piece, dict) else piece))
    return 12 * int(getattr(piece, "nnz", 0))


class _Held(Generic[T]):
    def __init__(self, piece: T) -> None:
        self._piece = piece

    def __call__(self) -> T:
        return self._piece


def _hold(piece: T, bench: Workbench) -> _Held[T] | None:
    size = _size(piece)
    if not bench.claim(size):
        return None
    held = _Held(piece)
    weakref.finalize(held, bench.release, size)
    return held


class _Remembered(Generic[T]):
    def __init__(self, loader: Callable[[], T], bench: Workbench) -> None:
        self._loader, self._bench = loader, bench

    def __call__(self) -> T:
        piece = self._loader()
        if not isinstance(self._loader, _Held):
            self._loader = _hold(piece, self._bench) or self._loader
        return piece


class _Spilled(Generic[T]):
    def __init__(self, piece: T, folder: Path | None) -> None:
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".shard", delete=False) as file:
            self._path = Path(file.name)
            weakref.finalize(self, self._path.unlink, missing_ok=True)
            pickle.dump(piece, file, protocol=5)

    def __call__(self) -> T:
        with self._path.open("rb") as file:
            piece: T = pickle.load(file)
        return piece
