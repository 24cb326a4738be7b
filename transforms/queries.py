"""The SQL in `sql/`, by name."""

import re
from functools import cache
from importlib.resources import files


@cache
def queries(file: str) -> dict[str, str]:
    """The queries of a file. `-- name: description` opens a query."""
    text = (files("sojourn.transforms") / "sql" / f"{file}.sql").read_text(encoding="utf-8")
    _, *parts = re.split(r"^-- ([\w.]+): .*\n", text, flags=re.MULTILINE)
    return dict(zip(parts[::2], map(str.strip, parts[1::2]), strict=True))
