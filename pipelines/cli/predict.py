"""`sojourn predict`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from sojourn.pipelines.cli.common import Memory, Target, say
from sojourn.pipelines.cli.pull import FORMATS, Rename, Verbatim, announce
from sojourn.schemas.errors import StudyError

_SHOWN = 60


def predict(
    target: Target,
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A fitted model.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="New rows, with the columns that the formula names.")
    ] = None,
    query: Annotated[
        str | None, typer.Option("--from", metavar="TABLE", help="Take the rows from a table or a query.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUES", help="Set a column, as in female=0,1 or period=1..12."),
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help=FORMATS)] = None,
    rename: Rename = False,
    verbatim: Verbatim = False,
    memory: Memory = None,
) -> None:
    """Predict for new rows from a stored model, without refitting it."""
    from sojourn.pipelines.present.opening import opened
    from sojourn.pipelines.present.prediction import Stored, new_rows, scratch_database
    from sojourn.warehouse.output import inputs
    from sojourn.warehouse.pulls.formats import format_of, write
    from sojourn.warehouse.pulls.rows import PullOptions

    values = dict(map(_setting, settings or ()))
    if output is not None:
        format_of(output)
    warnings: list[str] = []
    with opened(target, memory) as warehouse, scratch_database() as (con, _):
        stored = Stored.of(warehouse, model)
        with new_rows(warehouse, file, query, values, warnings) as frames:
            for at, frame in enumerate(stored.batches(frames)):
                con.register("batch", frame)
                con.execute("INSERT INTO predicted FROM batch" if at else "CREATE TABLE predicted AS FROM batch")
        for warning in warnings:
            say(f"Warning: {warning}")
        if output is None:
            con.sql("FROM predicted").show(max_rows=_SHOWN, max_width=10**6)
            return
        options = PullOptions(rename=rename, verbatim=verbatim, title=f"predicted by {model}")
        announce(
            write(con, con.sql("FROM predicted"), output, {}, options, [*inputs(warehouse), *filter(None, [file])])
        )


def _setting(given: str) -> tuple[str, object]:
    name, equals, text = (part.strip() for part in given.partition("="))
    if not (name and equals and text):
        raise StudyError(f"--set {given}: write NAME=VALUES, as in female=0,1 or period=1..12.")
    if ends := re.fullmatch(r"(-?\d{1,9})\.\.(-?\d{1,9})", text):
        return name, range(int(ends[1]), int(ends[2]) + 1)
    items = [item.strip() for item in text.split(",")]
    for pattern, convert in ((r"0|-?[1-9]\d{0,17}", int), (r"-?(0|[1-9]\d*)?\.?\d*(?<=\d)([eE][+-]?\d+)?", float)):
        if all(re.fullmatch(pattern, item) and not re.match(r"-?0\d", item) for item in items):
            return name, [convert(item) for item in items]
    return name, items
