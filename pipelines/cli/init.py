"""`sojourn init`."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer


def init(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="A data file, its set-up file or a zip of both; or several, or a glob."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The study to write.")] = Path(
        "study.toml"
    ),
    dictionary: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The set-up file, if it has not the data's name.")
    ] = None,
    ids: Annotated[str | None, typer.Option("--id", metavar="COLUMNS", help="The id, as in family,person.")] = None,
    state: Annotated[
        str | None,
        typer.Option(metavar="COLUMNS", help="The state: a listed series, a column, 'emp{wave}', jan..dec or a,b,c."),
    ] = None,
    wave: Annotated[str | None, typer.Option(metavar="COLUMN", help="The wave, in a long file.")] = None,
    member: Annotated[str | None, typer.Option(metavar="NAME", help="The data in a zip or in an R file.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the study if it exists.")] = False,
) -> None:
    """Look at a file, say what it seems to hold, and write a commented study that runs."""
    from sojourn.pipelines.init import Hints, draft_study
    from sojourn.schemas.errors import StudyError

    if output.suffix.lower() != ".toml" or not output.absolute().parent.is_dir():
        raise StudyError(f"--output: {output} should be a .toml file in a folder that exists.")
    if output.exists() and not force:
        raise StudyError(f"{output} exists. Name another file with --output, or replace it with --force.")
    hints = Hints(tuple(ids.split(",")) if ids else (), state, wave, member)
    draft = draft_study(files, output, dictionary, hints, _ask if sys.stdin.isatty() and sys.stdout.isatty() else None)
    output.write_text(draft.text, encoding="utf-8")
    print("\n".join(draft.guesses))
    if draft.saw_all:
        print(_tried(output))
    todo = f"Settle the {draft.n_doubts} point(s) marked CHECK in it" if draft.n_doubts else "Check its guesses"
    print(f"\nWrote {output}. {todo}, then: sojourn run {shlex.quote(str(output))}")


def _ask(question: str, options: Sequence[str]) -> int:
    print("\n".join([question, *(f"  {number}. {option}" for number, option in enumerate(options, 1))]))
    while (answer := typer.prompt("Number", default=1, type=int)) not in range(1, len(options) + 1):
        print(f"Give a number from 1 to {len(options)}.")
    return int(answer) - 1


def _tried(study: Path) -> str:
    """What `sojourn check` makes of the study."""
    from sojourn.pipelines.steps import run
    from sojourn.pipelines.steps.state import RunOptions
    from sojourn.schemas.errors import RefusalError
    from sojourn.schemas.study import Study

    try:
        steps = run.check(Study.load(study), RunOptions())
    except RefusalError as error:
        return f"CHECK: as it stands, the study is refused. {error}"
    warnings = (f"Warning: {warning}" for _, warning in steps.warnings)
    return "\n".join(["Checked: `sojourn check` accepts the study.", *warnings])
