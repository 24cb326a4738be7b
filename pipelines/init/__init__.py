"""`sojourn init`: look at a file and write a study that runs."""

import re
from collections.abc import Sequence
from pathlib import Path

from sojourn.pipelines.init.companions import find_companions
from sojourn.pipelines.init.draft import Ask, Draft
from sojourn.pipelines.init.excerpt import Excerpt, read_excerpt
from sojourn.pipelines.init.layouts import Hints, NoWavesError, describe_layout
from sojourn.pipelines.init.several import expanded, joined_keys, keys_of, stacked_keys
from sojourn.schemas.errors import listing

__all__ = ["Draft", "Hints", "draft_study"]


def draft_study(
    file: Path | Sequence[Path],
    study_file: Path,
    dictionary: Path | None = None,
    hints: Hints | None = None,
    ask: Ask | None = None,
) -> Draft:
    """A study of a file, a glob or a list, with paths relative to `study_file`. Nothing is written."""
    given, hints = [file] if isinstance(file, Path) else list(file), hints or Hints()
    folder = study_file.absolute().parent.resolve()
    dictionary = dictionary and dictionary.absolute()
    downloads = [find_companions(path.absolute(), dictionary, hints.member) for path in expanded(given)]
    name = re.sub(r"[^\w-]+", "_", given[0].name.partition(".")[0]).strip("_") or "study"
    helpers = listing(dict.fromkeys(other for found in downloads for other in found.set_ups))

    def drafted(keys: dict[str, object], excerpt: Excerpt) -> Draft:
        draft = Draft(name, ask, excerpt.complete)
        for key, value in keys.items():
            draft.set("source", key, value)
        extent = ("" if excerpt.complete else "the first ") + f"{excerpt.frame.height:,} rows"
        files = listing((found.data for found in downloads), 3) + (helpers and f", with {helpers}")
        for line in (f"Read {extent} and {excerpt.frame.width:,} columns of {files}", *excerpt.warnings):
            draft.say(line)
        describe_layout(draft, excerpt, hints)
        return draft

    if len(downloads) == 1:
        keys = keys_of(downloads[0], folder)
        return drafted(keys, read_excerpt(keys, folder, hints.names))
    if stacked := stacked_keys(downloads, given, folder):
        try:
            return drafted(stacked, read_excerpt(stacked, folder, hints.names))
        except NoWavesError:
            pass  # no column says which wave a row is, so the files' names must
    return drafted(*joined_keys(downloads, folder, hints.names))
