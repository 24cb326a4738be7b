"""The SQL in `sql/`, by name."""

import re
from functools import cache
from importlib.resources import files


@cache
def queries(file: str) -> dict[str, tuple[str, str]]:
    """Each query of a file with its description. `-- name: description` opens a query."""
    text = (files("sojourn.transforms") / "sql" / f"{file}.sql").read_text(encoding="utf-8")
    _, *parts = re.split(r"^-- ([\w.]+): (.*)\n", text, flags=re.MULTILINE)
    return {name: (sql.strip(), description) for name, description, sql in zip(*[iter(parts)] * 3, strict=True)}
