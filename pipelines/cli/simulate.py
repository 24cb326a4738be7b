"""`sojourn simulate`."""

import json
import shlex
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import polars as pl

_PROCESSES = (
    "teachers, poisson, time_varying, ageing, weibull or alternating; or an imperfect panel: short_spells, misreports, "
    "seams, attrition or classes."
)


def simulate(
    process: Annotated[str, typer.Argument(metavar="PROCESS", help=_PROCESSES)] = "teachers",
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv or .parquet file.")] = Path(
        "panel.csv"
    ),
    people: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="How many people.  [default: the process's own]")
    ] = None,
    waves: Annotated[
        int | None, typer.Option(metavar="N", min=3, help="How many waves.  [default: the process's own]")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same file.")] = 1,
    study: Annotated[bool, typer.Option(help="Also write a study and the true parameters beside the panel.")] = True,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write a seeded panel with known parameters, and a study that recovers them."""
    from sojourn.models.simulation.catalogue import PROCESSES
    from sojourn.schemas.errors import StudyError, listing, nearest
    from sojourn.schemas.limits import MAX_WAVES

    if (chosen := PROCESSES.get(process.replace("-", "_"))) is None:
        raise StudyError(f"unknown process {process!r}. {nearest(process, PROCESSES)}")
    people, waves = people or chosen.people, waves or chosen.waves
    if waves > MAX_WAVES:
        raise StudyError(f"--waves: {waves:,} is past the limit of {MAX_WAVES:,}.")
    if output.suffix.lower() not in (".csv", ".parquet") or not output.absolute().parent.is_dir() or output.is_dir():
        raise StudyError(f"--output: {output} should be a .csv or .parquet file in a folder that exists.")
    study_file, truth_file = output.with_suffix(".toml"), output.with_suffix(".truth.csv")
    truth = [f"{model},{term},{value:.10g}\n" for model, terms in chosen.truth.items() for term, value in terms.items()]
    texts = {
        study_file: f"# Simulated: sojourn simulate {process} --people {people} --waves {waves} --seed {seed}\n"
        f'[source]\npath = {json.dumps(output.name, ensure_ascii=False)}\nid = "id"\n\n{chosen.study(waves)}',
        truth_file: "".join(["model,term,value\n", *truth]),
    }
    texts = texts if study else {}
    if not force and (present := [file for file in (output, *texts) if file.exists()]):
        raise StudyError(
            f"Already there: {listing(present)}. Name another file with --output, or replace with --force."
        )
    # A panel that was cut short must not pass for a whole one.
    unfinished = output.with_name(f".{output.name}.part")
    try:
        _write(chosen.batches(people, waves, seed), unfinished, parquet=output.suffix.lower() == ".parquet")
        unfinished.replace(output)
    finally:
        unfinished.unlink(missing_ok=True)
    for file, text in texts.items():
        file.write_text(text, encoding="utf-8")
    print(f"Wrote {output}: {people:,} simulated people by {waves:,} waves ({process}, seed {seed}).")
    if study:
        print(f"The true parameters are in {truth_file}. To recover them: sojourn run {shlex.quote(str(study_file))}")


def _write(batches: Iterator["pl.DataFrame"], path: Path, parquet: bool) -> None:
    with path.open("wb") as file:
        if not parquet:
            for number, batch in enumerate(batches):
                batch.write_csv(file, include_header=not number)
            return
        from pyarrow.parquet import ParquetWriter

        first = next(batches)
        with ParquetWriter(file, first.to_arrow().schema) as writer:
            for batch in chain([first], batches):
                writer.write_table(batch.to_arrow())
