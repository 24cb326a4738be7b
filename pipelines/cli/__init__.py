"""The `sojourn` command. Each command's module imports what it needs inside its function, so that help is quick."""

import gc
import os
import sys
from contextlib import suppress
from typing import Annotated

import typer

from sojourn.pipelines.cli import (
    check,
    diff,
    init,
    montecarlo,
    plot,
    predict,
    pull,
    report,
    run,
    runs,
    schema,
    serve,
    show,
    simulate,
    sql,
    table,
)
from sojourn.pipelines.cli.common import say
from sojourn.pipelines.cli.process import tune
from sojourn.schemas.errors import PassingError, SojournError

# Plain help text: as rich markup, the [tables] of a study file would vanish from it.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)

app.command()(init.init)
app.command()(check.check)
app.command()(run.run)
app.command()(show.show)
app.command()(sql.sql)
app.command()(pull.pull)
app.command()(predict.predict)
app.command()(report.report)
app.command()(table.table)
app.command()(plot.plot)
app.command()(runs.runs)
app.command()(diff.diff)
app.command()(serve.serve)
app.command()(simulate.simulate)
app.command()(montecarlo.montecarlo)
app.command()(schema.schema)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"sojourn {version('sojourn')}")
        raise typer.Exit


@app.callback()
def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")] = False,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Event-history analysis from one study file: from a survey panel to spells and hazard models in DuckDB.

    Exit status: 0 done; 2 the study or the data is at fault; 1 anything else, a failed model included.
    """


def invoke(arguments: list[str]) -> int:
    """Run a command line and return its exit status. `--debug` may stand anywhere in it."""
    debug = "--debug" in arguments
    try:
        try:
            app([argument for argument in arguments if argument != "--debug"], prog_name="sojourn")
        finally:
            with suppress(BrokenPipeError):  # the reader, such as `head`, has seen enough
                sys.stdout.flush()
    except SystemExit as ending:
        return ending.code if isinstance(ending.code, int) else int(ending.code is not None)
    except Exception as error:
        return _report(error, debug)
    return 0


def _report(error: Exception, debug: bool) -> int:
    import traceback

    from sojourn.warehouse.faults import is_disk_full

    if debug:
        traceback.print_exception(error)
    if not isinstance(error, PassingError) and is_disk_full(error):
        error = PassingError("the disk is full, so the output is not complete. Free some space, and try again.")
    if isinstance(error, SojournError):
        say(f"Error: {error}")
        return error.exit_status
    say(f"Error: {type(error).__name__}: {error}")
    if not debug:
        say("Add --debug to see where this happened.")
    return 1


def main() -> None:
    tune()
    status = invoke(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again at exit, and print the error
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # spares the collection at exit
    sys.exit(status)
