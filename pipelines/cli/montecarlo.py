"""`sojourn montecarlo`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sojourn.pipelines.cli.common import Executor, print_columns, progress_line

# The columns to print. One with `_mc_error` beside it gets that in brackets.
_SHOWN = {
    "rates": "paper_table design estimator n_persons mean paper_mean variance paper_variance coverage",
    "truncation": "true_law shape estimator term bias rmse coverage law_rejected n_failed",
}


def montecarlo(
    studies: Annotated[
        list[str] | None, typer.Argument(metavar="[STUDY]...", help="rates or truncation.  [default: both]")
    ] = None,
    warehouse: Annotated[Path, typer.Option(metavar="FILE", help="The warehouse.")] = Path("montecarlo.duckdb"),
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="Samples of each design.  [default: rates 10000, truncation 200]")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same figures.")] = 1979,
    direct: Annotated[bool, typer.Option("--direct", help="Run the same steps without Prefect.")] = False,
    executor: Executor = None,
) -> None:
    """Simulate the estimators' bias, error and coverage, and publish them in a warehouse.

    rates repeats Tuma and Hannan's study of censoring. truncation compares ways to treat left-censored spells.
    """
    from sojourn.pipelines.flows.session import prefect_session
    from sojourn.pipelines.montecarlo.draws import STUDIES, Experiment, simulate
    from sojourn.pipelines.resources import executor_named, unwatched
    from sojourn.warehouse import Warehouse

    request = Experiment(warehouse.expanduser(), studies or STUDIES, draws, seed, executor_named(executor))
    with progress_line() as progress:
        if direct:
            published = simulate(request, progress or unwatched)
        else:
            with prefect_session():
                from sojourn.pipelines.montecarlo.flow import call_flow

                published = call_flow(request, progress or unwatched)
    with Warehouse(published) as stored:
        for simulation in request.simulations:
            rows, names = stored.records(f"results.{simulation.table.name}"), _SHOWN[simulation.name].split()
            print(f"{simulation.table.comment}.")
            print(f"{rows[0]['n_draws']:,} samples for each row; Monte Carlo errors in brackets.\n")
            numbers = [place for place, name in enumerate(names) if not isinstance(rows[0][name], str)]
            print_columns(names, ([_cell(row, name) for name in names] for row in rows), numbers)
            print(f"\nStored in {warehouse} as results.{simulation.table.name}.\n")


def _cell(row: dict[str, Any], name: str) -> str:
    value, error = row[name], row.get(f"{name}_mc_error")
    if not isinstance(value, float) or name == "shape":
        return "" if value is None else str(value)
    return f"{value:.3f}" if error is None else f"{value:.3f} ({error:.3f})"
