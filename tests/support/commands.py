"""Running the installed `sojourn` command."""

import os
import subprocess
import sys
import time
from pathlib import Path

SOJOURN = Path(sys.executable).with_name("sojourn")


def environment(**variables):
    """The tests' own, with no Prefect server named in it."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    return {**kept, **{name: str(value) for name, value in variables.items()}}


def start(*arguments, env=None, **options):
    """The command as a process of its own, with both outputs in `stdout`."""
    return subprocess.Popen(
        [SOJOURN, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=environment(**(env or {})),
        **options,
    )


def sojourn(*arguments, status=0, env=None, **options):
    """Run the command to its end. It must exit with this status, and without a traceback."""
    done = subprocess.run(
        [SOJOURN, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=environment(**(env or {})),
        timeout=300,
        check=False,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stdout + done.stderr
    return done


def invoke(capsys, *arguments, status=0):
    """The same in this process, which saves the imports. Returns `out` and `err`."""
    from sojourn.pipelines import cli

    capsys.readouterr()
    ended = cli.invoke([str(argument) for argument in arguments])
    printed = capsys.readouterr()
    assert ended == status, printed.out + printed.err
    return printed


def wait_for(condition, seconds=120):
    """The first true value of `condition()`. The limit is only there so that a hang ends."""
    limit = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < limit, "the condition never held"
        time.sleep(0.05)
    return value
