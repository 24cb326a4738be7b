"""Files that a user asks for appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sojourn.schemas.errors import StudyError
from sojourn.warehouse.connection import is_duckdb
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
    try:
        folder = tempfile.TemporaryDirectory(prefix=".sojourn-", dir=target.parent)
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise StudyError(f"{path}: cannot write in the folder {target.parent}: {error.strerror}.") from None
    with folder:
        draft = Path(folder.name, "draft")
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)  # a file of confidential rows stays as private as it was
        draft.replace(target)
