"""`sojourn init`: look at a file and write a study that runs."""

import os
import re
from pathlib import Path

from sojourn.pipelines.init.companions import find_companions
from sojourn.pipelines.init.draft import Draft
from sojourn.pipelines.init.layouts import Hints, describe_layout
from sojourn.pipelines.init.sample import read_sample
from sojourn.schemas.study.source import Files

__all__ = ["Draft", "Hints", "draft_study"]


def draft_study(file: Path, study_file: Path, dictionary: Path | None = None, hints: Hints | None = None) -> Draft:
    """A study of `file`, with paths relative to `study_file`. Nothing is written."""
    folder = study_file.absolute().parent.resolve()
    found = find_companions(file.absolute(), dictionary and dictionary.absolute())
    keys: dict[str, object] = {"path": _relative(found.data.path, folder)}
    if found.data.member:
        keys["member"] = found.data.member
    names = [Path(other.member).name if other.member else _relative(other.path, folder) for other in found.set_ups]
    if names:
        keys["dictionary"] = names if len(names) > 1 else names[0]
    sample = read_sample(Files.parse(keys), folder, found.variable_list, hints.names if hints else ())

    draft = Draft(re.sub(r"[^\w-]+", "_", file.name.partition(".")[0]).strip("_") or "study")
    for key, value in keys.items():
        draft.set("source", key, value)
    extent = f"{sample.frame.height:,} rows" if sample.complete else f"the first {sample.frame.height:,} rows"
    helpers = ", ".join(str(other) for other in [*found.set_ups, found.variable_list] if other)
    draft.say(f"Read {extent} and {sample.frame.width:,} columns of {found.data}" + (helpers and f", with {helpers}"))
    for warning in sample.warnings:
        draft.say(warning)
    describe_layout(draft, sample, hints or Hints())
    return draft


def _relative(path: Path, folder: Path) -> str:
    path = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()
