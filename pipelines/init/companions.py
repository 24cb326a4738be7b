"""The files that come with a download: the data, its set-up files, and the NLS's variable list."""

from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from sojourn.schemas.errors import DataError, listing, nearest
from sojourn.warehouse.readers.dictionaries import PARSERS, NoColumnsError, read_layout
from sojourn.warehouse.readers.files import FORMATS, File, members

_HEADLESS = (".dat", ".txt", ".asc", ".raw")
_LABEL_FILES = ("-value-labels", "_formats")


@dataclass(frozen=True)
class Companions:
    data: File
    set_ups: list[File]
    frame: str | None = None  # among several in an R file


def find_companions(path: Path, dictionary: Path | None, frame: str | None = None) -> Companions:
    """`path` is the data, a set-up file beside the data, or an archive of both."""
    if not path.is_file():
        beside = [other.name for other in path.parent.glob("*")]
        raise DataError(f"There is no file {path}. {nearest(path.name, beside)}".rstrip())
    if path.suffix.lower() == ".zip":
        family = [File(path, member) for member in members(path)]
        named = [file for file in family if frame in (file.member, PurePosixPath(file.member or "").name)]
        data, frame = _data_among(named or family, File(path)), None
    else:
        data = File(path)
        family = [File(other) for other in sorted(path.parent.iterdir()) if other.is_file()]
    stem = _stem(data)
    label_files = [file for file in family if _stem(file) in (stem + ending for ending in _LABEL_FILES)]
    family = [file for file in family if _stem(file) == stem]
    variable_lists = [file for file in family if file.suffix == ".sdf"]

    set_ups = [File(dictionary)] if dictionary else []
    if dictionary and dictionary.suffix.lower() == ".sdf":
        set_ups, variable_lists = [], set_ups
    if data.suffix == ".sdf":
        data = _data_among(family, data)
    if data.suffix in PARSERS and not _holds_data(data):
        set_ups = [data]
        data = _data_among([file for file in family if file.suffix in _HEADLESS] or family, data)
    elif not set_ups and data.suffix in (*_HEADLESS, ".csv"):
        suffixes = PARSERS if data.suffix in _HEADLESS else [".xml"]
        set_ups = _placing([file for suffix in suffixes for file in family if file.suffix == suffix], data)
    if set_ups or data.suffix in (".dct", ".csv"):
        language = (set_ups or [data])[0].suffix.replace(".dct", ".do").replace(".csv", ".do")
        set_ups += [file for file in label_files if file.suffix == language]
    return Companions(data, set_ups + variable_lists, frame)


def _stem(file: File) -> str:
    name = PurePosixPath((file.member or file.path.name).lower()).name
    return name.rpartition(file.suffix)[0] if file.suffix else name


def _data_among(files: list[File], given: File) -> File:
    data = [file for file in files if file.suffix in FORMATS and not _stem(file).startswith(("read", "codebook"))]
    if not data:
        data = [file for file in files if file.suffix == ".dct" and _holds_data(file)]
    if len({_stem(file) for file in data}) != 1:
        raise DataError(
            f"{given}: cannot tell which is the data, among {listing(data or files)}. "
            "Give `sojourn init` the data file itself, or name it with --member, and any set-up file with --dictionary."
        )
    return min(data, key=lambda file: file.suffix in _HEADLESS)


def _holds_data(file: File) -> bool:
    """An NLS dictionary names no other file, and its data follows it."""
    return file.suffix == ".dct" and b"using" not in file.start(2**16).partition(b"{")[0].rpartition(b"dictionary")[2]


def _placing(candidates: list[File], data: File) -> list[File]:
    """The first that places the columns. A script that places none is passed over, but a faulty set-up file is not."""
    faults = []
    for file in candidates:
        try:
            read_layout([file], "[source]")
            return [file]
        except NoColumnsError:
            pass
        except DataError as error:
            faults.append(error)
    if faults and (data.suffix in _HEADLESS or b"codeBook" in candidates[0].start(2000)):
        raise faults[0]
    return []
