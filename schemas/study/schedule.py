"""`[schedule]`: when `sojourn serve` runs the study, and whom it tells of a failure."""

import re
import shlex
from typing import Annotated

from pydantic import BeforeValidator, field_validator

from sojourn.schemas.study.section import Section, or_type


def _as_words(command: object) -> object:
    return shlex.split(command) if isinstance(command, str) else command


class Schedule(Section):
    cron: str
    """When to run, such as `"0 6 * * 1"`."""
    timezone: str = "UTC"
    """Such as `"Europe/London"`."""
    on_failure: Annotated[list[str], BeforeValidator(_as_words), or_type("string")] | None = None
    """A program and its arguments, as a list or one line, to tell of a failed run."""
    on_failure_block: str | None = None
    """A Prefect notification block for the same, such as `"slack-webhook/team"`."""

    @field_validator("on_failure")
    @classmethod
    def _a_program(cls, words: list[str] | None) -> list[str] | None:
        if words is not None and (not words or not words[0] or any("\0" in word for word in words)):
            raise ValueError('give a program and its arguments, as in ["mail", "-s", "Failed", "me@example.org"]')
        if {"|", ">", ">>", "<", "&&", "||", ";"} & set(words or ()):
            raise ValueError("no shell runs this command, so put pipes and redirections in a script, and name that")
        return words

    @field_validator("on_failure_block")
    @classmethod
    def _a_block(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[\w-]+/[\w-]+", name):
            raise ValueError('give the block\'s type and name, as in "slack-webhook/team"')
        return name
