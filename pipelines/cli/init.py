"""`sojourn init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer


def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A data file, its set-up file, or a zip of both.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The study to write.")] = Path(
        "study.toml"
    ),
    dictionary: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The set-up file, if it has not the data's name.")
    ] = None,
    ids: Annotated[str | None, typer.Option("--id", metavar="COLUMNS", help="The id, as in family,person.")] = None,
    state: Annotated[
        str | None, typer.Option(metavar="COLUMNS", help="The state, as in 'emp{wave}', jan..dec or one column.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the study if it exists.")] = False,
) -> None:
    """Look at a file, say what it seems to hold, and write a commented study that runs."""
    from sojourn.pipelines.init import Hints, draft_study
    from sojourn.schemas.errors import StudyError

    if output.suffix.lower() != ".toml" or not output.absolute().parent.is_dir():
        raise StudyError(f"--output: {output} should be a .toml file in a folder that exists.")
    if output.exists() and not force:
        raise StudyError(f"{output} exists. Name another file with --output, or replace it with --force.")
    draft = draft_study(file, output, dictionary, Hints(tuple(ids.split(",")) if ids else (), state))
    output.write_text(draft.text, encoding="utf-8")
    print("\n".join(draft.guesses))
    print(f"\nWrote {output}. Check its guesses, then: sojourn run {shlex.quote(str(output))}")
