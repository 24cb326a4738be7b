"""Finding a study's files and opening them, packed or not."""

import bz2
import glob
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, cast
from unicodedata import normalize

from sojourn.schemas.errors import DataError, StudyError, listing, nearest
from sojourn.schemas.study.source import Files, Format

FORMATS: dict[str, Format] = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".psv", ".txt", ".dat", ".asc", ".raw"], "delimited"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], "arrow"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], "excel"),
    **dict.fromkeys([".sav", ".zsav"], "spss"),
    **dict.fromkeys([".xpt", ".xport"], "xport"),
    **dict.fromkeys([".rds", ".rda", ".rdata"], "r"),
    ".dta": "stata",
    ".por": "por",
    ".sas7bdat": "sas",
}
_PACKED = (".gz", ".bz2", ".xz")
# A path written on Windows. In double quotes, TOML takes the \t of raw\teachers.csv for a tab.
_WINDOWS = str.maketrans({"\\": "/", "\t": "/t", "\n": "/n", "\r": "/r", "\b": "/b", "\f": "/f"})


@dataclass(frozen=True)
class File:
    """A file on disk, or a member of a zip archive."""

    path: Path
    member: str | None = None
    # Of a Parquet file that is read in parts.
    row_groups: range | None = None

    def __str__(self) -> str:
        return f"{self.member} in {self.path.name}" if self.member else self.path.name

    @property
    def suffix(self) -> str:
        """The suffix of the content: `.csv` for `panel.CSV.gz`."""
        name = PurePosixPath((self.member or self.path.name).lower())
        return name.with_suffix("").suffix if name.suffix in _PACKED else name.suffix

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes. Damage is the data's fault; a failing disk is not, and passes through."""
        try:
            with ExitStack() as stack:
                yield self._open(stack)
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            if error.filename != str(self.path):
                raise
            raise DataError(f"{self.path}: cannot read the file: {error.strerror}.") from None
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if isinstance(error, OSError) and error.errno is not None:
                raise
            raise DataError(f"{self}: the file is damaged or cut short ({error}). Download it again.") from None

    def _open(self, stack: ExitStack) -> IO[bytes]:
        stream: IO[bytes] = stack.enter_context(self.path.open("rb"))
        if self.member:
            try:
                stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(self.member))
            except RuntimeError as error:  # a password, or a method such as Deflate64
                raise DataError(f"{self}: cannot unpack it ({error}). Unzip the archive first.") from None
        start = stream.read(10)
        stream.seek(0)
        if start.startswith(b"\x1f\x8b"):
            return cast(IO[bytes], stack.enter_context(gzip.open(stream)))
        if start.startswith(b"BZh") and start[4:] == b"1AY&SY":
            return stack.enter_context(bz2.open(stream))
        if start.startswith(b"\xfd7zXZ"):
            return stack.enter_context(lzma.open(stream))
        return stream

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def unpacked(self, scratch: Path) -> Path:
        """A plain file with this content, for libraries that seek."""
        with self.open() as stream:
            if isinstance(stream, io.BufferedReader):
                return self.path
            scratch.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=scratch, suffix=self.suffix, delete=False) as copy:
                shutil.copyfileobj(stream, copy, 2**20)
        return Path(copy.name)


def data_files(files: Files, folder: Path, place: str) -> list[File]:
    """The data files in stacking order: as listed, and a glob's matches with their numbers in order."""
    paths = [path for pattern in files.path for path in expand(pattern, folder, f"{place} path")]
    if not paths:
        raise StudyError(f"{place} path: this key is required")
    seen: set[Path] = set()
    for path in paths:
        if path.resolve() in seen:
            raise StudyError(f"{place} path: {path.name} is named twice, so its rows would count twice.")
        seen.add(path.resolve())
    return [file for path in paths for file in _data_in(path, files, place)]


def dictionary_files(files: Files, data: File, folder: Path, place: str) -> list[File]:
    """The set-up files: beside the study, or else inside the data's archive."""
    packed = {PurePosixPath(name).name.lower(): name for name in members(data.path)} if data.member else {}
    found = []
    for name in files.dictionary:
        if not (folder / name).exists() and name.lower() in packed:
            found.append(File(data.path, packed[name.lower()]))
        else:
            found += [File(path) for path in expand(name, folder, f"{place} dictionary")]
    return found


def members(archive: Path) -> list[str]:
    with File(archive).open() as stream, zipfile.ZipFile(stream) as opened:
        names = [item.filename for item in opened.infolist() if not item.is_dir()]
    return sorted((name for name in names if not re.search(r"^__MACOSX/|(^|/)\.", name)), key=_natural)


def _natural(name: object) -> list[tuple[int, str]]:
    return [(int(number or 0), text) for number, text in re.findall(r"(\d{0,18})(\D*)", str(name))]


def expand(pattern: str, folder: Path, place: str) -> list[Path]:
    if "\0" in pattern or len(pattern.encode(errors="replace").rpartition(b"/")[2]) > 255:
        raise StudyError(f"{place}: {pattern[:60]!r} cannot be the name of a file.")
    path = folder / (Path(pattern).expanduser() if pattern.startswith("~/") else pattern)
    if path.is_file():
        return [path]
    if path.is_dir():
        raise DataError(f'{place}: {pattern} is a folder. To stack its files, write "{pattern.rstrip("/")}/*.csv".')
    matches = glob.glob(str(path) if pattern.startswith("~/") else pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    if found := [folder / match for match in sorted(matches, key=_natural) if _is_data(folder / match)]:
        return found
    if (portable := pattern.translate(_WINDOWS)) != pattern:
        return expand(portable, folder, place)
    if (decomposed := folder / normalize("NFD", pattern)).is_file():  # a name that came from macOS
        return [decomposed]
    beside = [other.name for other in path.parent.glob("*") if other.is_file()]
    raise DataError(f"{place}: there is no file {pattern} in {folder}. {nearest(path.name, beside)}".rstrip())


def _is_data(path: Path) -> bool:
    """Excel keeps a lock file beside an open workbook, and a warehouse may keep its tables in a folder."""
    return path.is_file() and not path.name.startswith("~$") and not path.parent.parent.name.endswith(".duckdb.parquet")


def _data_in(path: Path, files: Files, place: str) -> list[File]:
    if path.suffix.lower() != ".zip":
        return [File(path)]
    names = members(path)
    if files.member is not None:
        chosen = [name for name in names if name == files.member or PurePosixPath(name).match(files.member or "/")]
        if not chosen:
            raise DataError(f"{place} member: {path.name} holds no {files.member!r}. {nearest(files.member, names)}")
        return [File(path, name) for name in chosen]
    data = [name for name in names if File(path, name).suffix in FORMATS]
    data = [name for name in data if not re.search(r"read.?me|codebook|licen[cs]e", name, re.IGNORECASE)] or names
    if len(data) != 1:
        raise DataError(f"{path.name} holds {listing(data) or 'no file'}. Name the data with {place} member.")
    return [File(path, data[0])]
