"""`sojourn table`."""

from pathlib import Path
from typing import Annotated

import typer

from sojourn.pipelines.cli.common import Target, say


def table(
    target: Target,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help=".docx, .tex, .html, .xlsx, .md or .csv.")
    ],
    models: Annotated[
        list[str] | None, typer.Argument(metavar="[MODEL]...", help="By default, all that have coefficients.")
    ] = None,
    exponentiate: Annotated[bool, typer.Option("--exponentiate", help="Show odds, hazard or time ratios.")] = False,
    intervals: Annotated[
        bool | None,
        typer.Option(
            "--intervals/--errors",
            help="What stands under each estimate.  [default: errors, or intervals for ratios]",
            show_default=False,
        ),
    ] = None,
    margins: Annotated[bool, typer.Option("--margins", help="Show the models' margins.")] = False,
    sample: Annotated[bool, typer.Option("--sample", help="Describe the people and their spells.")] = False,
    by: Annotated[str | None, typer.Option(metavar="COVARIATE", help="With --sample, a column for each value.")] = None,
    digits: Annotated[
        int | None, typer.Option(metavar="N", min=2, max=12, help="Decimals.  [default: 3; with --sample, 2]")
    ] = None,
    no_stars: Annotated[bool, typer.Option("--no-stars", help="Do not mark p-values.")] = False,
    everything: Annotated[bool, typer.Option("--all", help="Fold no dummies.")] = False,
) -> None:
    """Write models side by side, or a description of the sample, for Word, LaTeX, HTML or Excel."""
    from sojourn.pipelines.present import tables
    from sojourn.pipelines.present.numbers import printable

    warnings = tables.table(
        target,
        models or [],
        output,
        exponentiate=exponentiate,
        intervals=intervals,
        margins=margins,
        sample=sample,
        by=by,
        stars=not no_stars,
        fold=not everything,
        digits=digits,
    )
    print(f"Wrote {output}")
    for warning in warnings:
        say(f"Warning: {printable(warning)}")
