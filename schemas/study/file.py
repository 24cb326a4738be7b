"""Reading the TOML of a study file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sojourn.schemas.errors import StudyError


def read_toml(file: Path) -> tuple[str, dict[str, Any]]:
    """The file's text, and its tables."""
    try:
        text = _decode(file.read_bytes())
        return text, tomllib.loads(text)
    except OSError as error:
        raise StudyError(f"cannot read the study file: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise StudyError("not a study file in UTF-8. `sojourn init FILE` writes one.") from None
    except tomllib.TOMLDecodeError as error:
        raise StudyError(_toml_fault(error, text, file)) from None


def _toml_fault(error: tomllib.TOMLDecodeError, text: str, file: Path) -> str:
    if file.suffix.casefold() != ".toml" and "[source]" not in text:
        return f"not a study file, as it is not valid TOML. If it is data, `sojourn init {file.name}` writes a study."
    at = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
    mend = ""
    if re.search(r'"[^"]*\\', line):
        mend = " Write a path with / in place of \\, or put it in single quotes."
    elif "Invalid value" in str(error):
        mend = " Text goes in quotes."
    shown = "".join(character if character.isprintable() else " " for character in line[:200])
    return f"not valid TOML: {error}.{mend}" + (f"\n  {shown}" if shown else "")


def _decode(content: bytes) -> str:
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
