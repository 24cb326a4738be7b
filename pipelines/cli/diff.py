"""`sojourn diff`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sojourn.pipelines.cli.common import Target, print_columns

if TYPE_CHECKING:
    from sojourn.warehouse.history import Change

_MODEL_FACTS = ["status", "n_persons", "n_rows", "n_events", "n_dropped", "n_parameters", "deviance"]

# A title, a table, the columns that name a row, and those compared.
_SECTIONS = (
    ("Sources", "meta.sources", ["path"], ["n_rows", "n_bytes", "sha256"]),
    ("Tables", "(FROM meta.tables SELECT *, rowid WHERE schema_name <> 'results')", ["table_name"], ["n_rows"]),
    ("Counts", "meta.accounting", ["step", "unit", "outcome"], ["n"]),
    ("Models", "history.models", ["model"], _MODEL_FACTS),
    ("Statistics", "history.statistics", ["model", "name"], ["value"]),
)


def diff(
    target: Target,
    old: Annotated[int | None, typer.Argument(help="The earlier run.  [default: the one before NEW]")] = None,
    new: Annotated[int | None, typer.Argument(help="The later run.  [default: the last]")] = None,
) -> None:
    """Show how counts and estimates moved between two runs."""
    from difflib import unified_diff

    from sojourn.warehouse import Warehouse
    from sojourn.warehouse.history import changes, list_runs, pick_runs

    with Warehouse(target) as warehouse:
        before, after = pick_runs(list_runs(warehouse.path), old, new)
        pair = before.run_id, after.run_id
        moved = [
            (title, key, values, changes(warehouse, table, key, values, *pair))
            for title, table, key, values in _SECTIONS
        ]
        terms = changes(warehouse, "history.coefficients", ["model", "term"], ["estimate", "std_error"], *pair)
        curves = [
            *changes(warehouse, "history.life_table", ["model", "stratum", "period"], ["survival"], *pair),
            *changes(
                warehouse, "history.curves", ["model", "profile || ': ' || quantity", "time"], ["estimate"], *pair
            ),
        ]
    print(
        f"From run {before.run_id} ({before.started_at[:19]} UTC) to run {after.run_id} ({after.started_at[:19]} UTC)"
    )
    sides = [f"run {run_id}" for run_id in pair]
    edits = list(unified_diff(before.study_text.splitlines(), after.study_text.splitlines(), n=1, lineterm=""))[2:]
    if edits:
        print("\nStudy file", *edits, sep="\n")
    for title, key, values, rows in moved:
        header = [*key, *["what"] * (len(values) > 1), *sides, "change"]
        _section(title, header, [line for row in rows for line in _lines(row, values)], 3)
    header = ["model", "term", *sides, "change", "in SEs", *(f"SE, {side}" for side in sides)]
    _section("Estimates", header, [_term_line(row) for row in terms], 6)
    _section("Curves, where each moved most", ["model", "curve", "time", *sides, "change"], _largest_moves(curves), 4)
    if not (terms or curves or any(rows for *_, rows in moved)):
        print("\nNo count or estimate has changed.")


def _section(title: str, header: list[str], lines: list[list[str]], n_numbers: int) -> None:
    if lines:
        print(f"\n{title}")
        print_columns(header, lines, right=range(len(header) - n_numbers, len(header)))


def _lines(row: "Change", names: list[str]) -> Iterator[list[str]]:
    for index, name in enumerate(names):
        old, new = (side and side[index] for side in (row.old, row.new))
        if old != new:
            yield [*row.key, *[name] * (len(names) > 1), *_movement(old, new)]


def _term_line(row: "Change") -> list[str]:
    (old, old_se), (new, new_se) = row.old or (None, None), row.new or (None, None)
    scaled = f"{(new - old) / old_se:+.2f}" if old is not None and new is not None and old_se else ""
    return [*row.key, *_movement(old, new), scaled, _text(old_se), _text(new_se)]


def _largest_moves(points: list["Change"]) -> list[list[str]]:
    moves = [(p.key, p.old[0], p.new[0]) for p in points if p.old and p.new and None not in (*p.old, *p.new)]
    largest = {move[0][:2]: move for move in sorted(moves, key=lambda move: abs(move[2] - move[1]))}
    return [[*key[:2], _text(key[2]), *_movement(old, new)] for _, (key, old, new) in sorted(largest.items())]


def _movement(old: Any, new: Any) -> list[str]:
    if not (isinstance(old, int | float) and isinstance(new, int | float)):
        return [_text(old), _text(new), ""]
    return [_text(old), _text(new), f"{new - old:+,}" if isinstance(new, int) else f"{new - old:+.4g}"]


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "-" if value is None else str(value)[:12]  # enough of a hash
