"""Files that a user asks for appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sojourn.schemas.errors import PassingError, SojournError, StudyError
from sojourn.warehouse.connection import is_duckdb
from sojourn.warehouse.faults import is_disk_full
from sojourn.warehouse.reading import Warehouse


def inputs(warehouse: Warehouse) -> list[Path]:
    """The files that the published run was made from."""
    found = warehouse.rows(
        f"""SELECT study_file, path FROM meta.runs JOIN meta.sources USING (run_id) WHERE run_id = {warehouse.run_id}"""
    )
    # The study and its warehouse may have moved together since the run.
    return [folder / path for study, path in found for folder in (Path(study or "").parent, warehouse.path.parent)]


@contextmanager
def replacing(path: Path, protected: Iterable[Path] = ()) -> Iterator[Path]:
    """A draft, alone in a folder that may hold scratch files too, which takes the place of `path` on success."""
    target = Path(os.path.realpath(path))
    if target.exists():
        if not target.is_file():
            raise StudyError(f"{path}: this is not a file. Name a file to write.")
        if is_duckdb(target) or any(file.exists() and file.samefile(target) for file in protected):
            raise StudyError(f"{path}: this file is an input or a database, and is left as it is. Name another file.")
    full = PassingError(f"{path}: the disk is full, so the file was not written. Free some space, and try again.")
    try:
        folder = tempfile.TemporaryDirectory(prefix=".sojourn-", dir=target.parent)
    except OSError as error:
        if is_disk_full(error):
            raise full from error
        raise StudyError(f"{path}: cannot write in the folder {target.parent}: {error.strerror}.") from None
    with folder:
        draft = Path(folder.name, "draft")
        try:
            yield draft
        except Exception as error:
            if is_disk_full(error) or (not isinstance(error, SojournError) and _cannot_grow(draft.parent)):
                raise full from error
            raise
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)  # a file of confidential rows stays as private as it was
        draft.replace(target)


def _cannot_grow(folder: Path) -> bool:
    """Some writers say only that they failed. A write of our own finds out whether there is room."""
    try:
        for file in filter(Path.is_file, folder.rglob("*")):
            with file.open("ab") as appended:
                appended.write(bytes(2**16))
    except OSError as error:
        return is_disk_full(error)
    return False
