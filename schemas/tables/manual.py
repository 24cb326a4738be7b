"""The text of docs/reference/tables.md, from the declarations."""

from collections.abc import Iterator, Mapping

from sojourn.schemas.tables.declaration import Declaration
from sojourn.schemas.tables.derived import generic
from sojourn.schemas.tables.diagnostics import DIAGNOSTICS
from sojourn.schemas.tables.meta import META
from sojourn.schemas.tables.montecarlo import MONTECARLO
from sojourn.schemas.tables.results import RESULTS

_INTRODUCTION = """# Tables

`make docs` writes this page from the declarations in `schemas/tables`, which also give the tables their comments and
checks. Key columns are in bold. `raw.source` holds the file as read, and `raw.labels` its value labels. Each table in
`results` has a twin in `history` that keeps every run, with a column `run_id`.

In the derived tables, times are DOUBLE when the source has fractions and INTEGER otherwise. `weight`,
the `design_` columns, `seam`, `reported_state` and `replicate_weights` exist only when the study declares them."""

_GROUPS: list[tuple[str, str, Mapping[str, Declaration]]] = [
    ("Derived tables", "", generic()),
    ("Models", "results.", RESULTS),
    ("Panel diagnostics", "results.", DIAGNOSTICS),
    ("Monte Carlo studies", "results.", MONTECARLO),
    ("Runs", "meta.", META),
]


def page() -> str:
    return "\n\n".join(_sections()) + "\n"


def _sections() -> Iterator[str]:
    yield _INTRODUCTION
    for title, schema, tables in _GROUPS:
        yield f"## {title}"
        for table in tables.values():
            yield f"### `{schema}{table.name}`\n\n{table.comment}."
            lines = ["| column | type | meaning |", "|---|---|---|"]
            for column in table.columns:
                name = f"**`{column.name}`**" if column.name in table.key else f"`{column.name}`"
                lines.append(f"| {name} | {column.type} | {column.comment.replace('|', '&#124;')} |")
            yield "\n".join(lines)
