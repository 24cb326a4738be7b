"""The keys that name a study's files: one download, files to stack, or a file for each wave to join."""

import glob
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sojourn.pipelines.init.companions import Companions
from sojourn.pipelines.init.excerpt import Excerpt, read_excerpt
from sojourn.pipelines.init.ids import likely_ids
from sojourn.pipelines.init.series import full_years
from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.study.source import Files
from sojourn.warehouse.readers.base import Request
from sojourn.warehouse.readers.files import expand
from sojourn.warehouse.readers.stack import Stack


def expanded(given: Sequence[Path]) -> list[Path]:
    patterns = {path for path in given if glob.has_magic(str(path))}
    return [found for path in given for found in (expand(str(path), Path(), "init") if path in patterns else [path])]


def _relative(path: Path, folder: Path) -> str:
    path = path.absolute().parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()


def keys_of(found: Companions, folder: Path) -> dict[str, Any]:
    keys: dict[str, object] = {"path": _relative(found.data.path, folder)}
    if member := found.data.member or found.frame:
        keys["member"] = member
    names = [Path(other.member).name if other.member else _relative(other.path, folder) for other in found.set_ups]
    if names:
        keys["dictionary"] = names if len(names) > 1 else names[0]
    return keys


def _columns(found: Companions, folder: Path) -> set[str]:
    with tempfile.TemporaryDirectory() as scratch:
        stack = Stack(Request(Files.parse(keys_of(found, folder)), folder, Path(scratch)))
    return {name.casefold() for name in stack.names}


def stacked_keys(downloads: Sequence[Companions], given: Sequence[Path], folder: Path) -> dict[str, Any] | None:
    """None unless the files are read alike, and have mostly the same columns."""
    each = [keys_of(found, folder) for found in downloads]
    paths = [keys.pop("path") for keys in each]
    first, second = (_columns(found, folder) for found in downloads[:2])
    if any(keys != each[0] for keys in each) or 2 * len(first & second) <= min(len(first), len(second)):
        return None
    if {re.sub(r"\d+|^[a-z]_", "", name) for name in first - second} & {
        re.sub(r"\d+|^[a-z]_", "", name) for name in second - first
    }:
        return None  # emp1 in one, emp2 in the other
    return {"path": _relative(given[0], folder) if len(given) == 1 else paths, **each[0]}


def joined_keys(downloads: Sequence[Companions], folder: Path, named: Sequence[str]) -> tuple[dict[str, Any], Excerpt]:
    """The first file is the source, and each later wave's is joined to it."""
    keys, *joins = (keys_of(found, folder) for found in downloads)
    columns = [_columns(found, folder) for found in downloads]
    first, everywhere = read_excerpt(keys, folder, named), set.intersection(*columns)
    options = [list(named)] if named else [key for key in likely_ids(first) if first.is_key(key)]
    ids = next((key for key in options if {name.casefold() for name in key} <= everywhere), None)
    if ids is None:
        raise DataError(
            f"{listing((found.data for found in downloads), 3)}: no column numbers the waves, and no id was found "
            "that every file has, once for each person. Name it with --id."
        )
    waves = _waves([str(found.data) for found in downloads])
    own = [name for of_file in columns for name in of_file - {name.casefold() for name in ids}]
    clash = len(set(own)) < len(own)
    for join, wave in zip(joins, waves[1:], strict=True):
        join |= {"on": ids if len(ids) > 1 else ids[0], **({"suffix": f"_{wave}"} if clash else {}), "keep": "all"}
    keys["join"] = joins
    excerpt = read_excerpt(keys, folder, ids)
    for name in excerpt.names:
        stem, _, ending = name.rpartition("_")
        if clash and name not in ids:
            place = (name, waves[0]) if name in first.names else (stem, int(ending))
            excerpt.places[name] = re.sub(rf"_?{place[1]}(?!\d)|^[a-z]_", "", place[0]), place[1]
    return keys, excerpt


def _waves(names: Sequence[str]) -> list[int]:
    """The number in which the files' names differ, or else their order."""
    for digits in zip(*(re.findall(r"\d+", name) for name in names), strict=False):
        if len({int(number) for number in digits}) == len(names) and max(map(len, digits)) <= 4:
            return full_years(digits)
    return list(range(1, len(names) + 1))
