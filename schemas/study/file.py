"""Reading the TOML of a study file, however it was saved."""

import re
import tomllib
from pathlib import Path
from typing import Any
from unicodedata import normalize

from sojourn.schemas.errors import StudyError
from sojourn.schemas.limits import MAX_STUDY_BYTES
from sojourn.schemas.text import decode_leniently, marked_encoding, unmarked_utf16

# What a web page or a word processor puts in place of quotes and spaces, outside TOML's own strings and comments.
_PASTED = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+(?:""")?|\'\'\'.*?(?:\'\'\'|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*'''
    r"|(?P<quoted>[\u201c\u201d\u201e][^\u201c\u201d\u201e\"\n]*+[\u201c\u201d\"])"
    r"|(?P<space>[^\S\n]|[\u200b\ufeff])|(?P<minus>[\u2212\u2013])",
    re.DOTALL,
)


def read_toml(file: Path) -> tuple[str, dict[str, Any]]:
    """The file's text, and its tables."""
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise StudyError(f"cannot read the study file: {error.strerror}.") from None
    text = re.sub(r"\r{1,2}\n|\r", "\n", _decode(content)).rstrip("\0\x1a")
    if len(content) > MAX_STUDY_BYTES or "\0" in text:
        raise StudyError(f"not a study file, being too large or not text. {_init_hint(file)}")
    if not text.isascii():
        text = _PASTED.sub(_as_typed, normalize("NFC", text))  # accents as the readers store them
    if re.search(r"(?:\.[^.,=\n]++){200}", text):  # tomllib's time grows with the square of a key's parts
        raise StudyError("not valid TOML: a key has too many dots.")
    try:
        return text, tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise StudyError(_toml_fault(error, text, file)) from None
    except (RecursionError, ValueError):
        raise StudyError("not valid TOML: its brackets are nested too deeply, or a number is too long.") from None


def _decode(content: bytes) -> str:
    encoding = marked_encoding(content) or unmarked_utf16(content[:4096])
    if encoding in (None, "utf-8-sig"):
        return decode_leniently(content).removeprefix("\ufeff")
    return content.decode(encoding or "", "replace")


def _as_typed(found: re.Match[str]) -> str:
    if found["quoted"]:
        return '"' + re.sub("[\u2018\u2019]", "'", found[0][1:-1]).replace("\u00a0", " ") + '"'
    return " " if found["space"] else "-" if found["minus"] else found[0]


def _init_hint(file: Path) -> str:
    return f"If it is data, `sojourn init {file.name}` writes a study."


def _toml_fault(error: tomllib.TOMLDecodeError, text: str, file: Path) -> str:
    if file.suffix.casefold() != ".toml" and "[source]" not in text:
        return f"not a study file, as it is not valid TOML. {_init_hint(file)}"
    at = re.search(r"\(at line (\d+), column \d+\)$", str(error))
    line = text.split("\n")[int(at[1]) - 1].strip()[:200] if at else ""
    mend = ""
    if re.search(r'"[^"]*\\', line):
        mend = " Write a path with / in place of \\, or put it in single quotes."
    elif re.search("[\u2018\u2019\u201c\u201d]", line):
        mend = ' Type straight quotes (") in place of the curly ones.'
    elif line.startswith("```"):
        mend = " Remove the lines of backticks, which came with the copy."
    elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        mend = " Write true and false in small letters."
    elif "Invalid value" in str(error):
        mend = " Text goes in quotes."
    shown = "".join(character if character.isprintable() else " " for character in line)
    return f"not valid TOML: {str(error)[:300]}.{mend}" + (f"\n  {shown}" if shown else "")
