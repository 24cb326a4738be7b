"""The variable list that comes with an NLS extract: each column's survey year, title and question name."""

import re
from typing import NamedTuple

from sojourn.schemas.errors import DataError
from sojourn.warehouse.readers.dictionaries import read_text
from sojourn.warehouse.readers.files import File


class Question(NamedTuple):
    year: str  # or XRND, for a variable made from several rounds
    title: str
    name: str


def read_questions(file: File, place: str) -> dict[str, Question]:
    """By column, in capitals. The list writes the column R0216400 as R02164.00."""
    lines = (line.split() for line in read_text(file, place).splitlines())
    questions = {
        words[0].replace(".", ""): Question(words[1], " ".join(words[2:-1]), words[-1])
        for words in lines
        if len(words) > 2 and re.fullmatch(r"[A-Z][0-9]{5}\.[0-9]{2}", words[0])
    }
    if not questions:
        raise DataError(f"{file}: not an NLS variable list, whose lines begin with a number such as R02164.00.")
    return questions
