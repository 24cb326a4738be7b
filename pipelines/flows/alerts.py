"""Telling someone that a scheduled run failed. The run's text is only ever data: no shell sees it."""

import asyncio
import os
import shutil
import subprocess
from pathlib import Path
from typing import TYPE_CHECKING

from sojourn.schemas.errors import SojournError, StudyError
from sojourn.schemas.study import Study

if TYPE_CHECKING:
    from prefect.blocks.abstract import NotificationBlock

_SECONDS = 60


def require_command(study: Study) -> None:
    if study.schedule is not None and study.schedule.on_failure:
        program = study.schedule.on_failure[0]
        if not shutil.which(_located(program, study)):
            raise StudyError(f"{study.file}: [schedule] on_failure: there is no program {program!r} that you may run.")


async def alert(study: Study, text: str) -> list[str]:
    """Use every way that the study names. Returns what went wrong with them."""
    assert study.schedule is not None
    faults = []
    if study.schedule.on_failure:
        try:
            await asyncio.to_thread(_run_command, study, study.schedule.on_failure, text)
        except (OSError, subprocess.SubprocessError, SojournError) as error:
            faults.append(f"[schedule] on_failure: {error}")
    if name := study.schedule.on_failure_block:
        try:
            block = await load_block(name)
            with block.raise_on_failure():
                await asyncio.wait_for(block.notify(text, subject=f"Sojourn: {study.name} failed"), _SECONDS)
        except Exception as error:  # each kind of block has errors of its own
            faults.append(f"[schedule] on_failure_block: {str(error) or type(error).__name__}")
    return faults


async def load_block(name: str) -> "NotificationBlock":
    from prefect.blocks.abstract import NotificationBlock
    from prefect.blocks.core import Block

    try:
        block = await Block.aload(name)
    except (ValueError, KeyError):
        raise SojournError(f"the Prefect server has no block {name!r} that can be loaded.") from None
    if not isinstance(block, NotificationBlock):
        raise SojournError(f"{name!r} is not a notification block.")
    return block


def _located(program: str, study: Study) -> str:
    """A name alone is looked for on the PATH, and a path is relative to the study."""
    return str(study.folder / Path(program).expanduser()) if "/" in program or os.sep in program else program


def _run_command(study: Study, command: list[str], text: str) -> None:
    done = subprocess.run(
        [_located(command[0], study), *command[1:]],
        input=f"{text}\n".encode(errors="backslashreplace"),
        capture_output=True,
        cwd=study.folder,
        env={**os.environ, "SOJOURN_STUDY": str(study.file)},
        timeout=_SECONDS,
        check=False,
    )
    if done.returncode:
        why = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise SojournError(f"{command[0]} ended with status {done.returncode}. {why}".strip())
