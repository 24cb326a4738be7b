"""The Stata commands that declare a pulled table as survival data."""

import re
from collections.abc import Sequence
from pathlib import Path

from sojourn.schemas.errors import StudyError, listing
from sojourn.warehouse.reading import Table

# Each table's columns for the exit and the entry.
_CLOCKS = {
    "spells": ("duration", "entry"),
    "person_spell_period": ("t_stop", "t_start"),
    "backward_recurrence": ("time", None),
    "forward_recurrence": ("time", None),
}


def do_file(path: Path) -> Path:
    return path.with_suffix(".stset.do")


def stset_lines(
    table: Table | None, columns: Sequence[str], pulled: Sequence[str], path: Path, *, absorbing: bool
) -> list[str]:
    """Like the models, it leaves out left-censored and absorbing spells, and applies the weight.

    `columns` are the table's own, and `absorbing` says whether it holds an absorbing spell.
    """
    if table is None or table.label not in _CLOCKS:
        raise StudyError(f"--stset needs one of the tables {listing(_CLOCKS)}. Narrow it with --where and --columns.")
    if re.search(r'["`$\x00-\x1f]', path.name):
        raise StudyError(f"{path}: Stata would read a quote, ` or $ in this name as code. Name another file.")
    exit, entry = _CLOCKS[table.label]
    needed = [name for name in (exit, entry, "event", "left_censored", "weight") if name in columns]
    needed += ["censor_reason"] * absorbing
    if lacking := [name for name in needed if name not in pulled]:
        raise StudyError(f"--stset needs the column {listing(lacking)}. Add it to --columns.")
    rows = " if left_censored == 0" * ("left_censored" in columns) + ' & censor_reason != "absorbing"' * absorbing
    rows += " [pweight = weight]" * ("weight" in columns)
    stset = f"stset {exit}{rows}, failure(event == 1)" + (f" enter(time {entry})" if entry else "")
    return [f'use "{path.name}", clear', stset]
