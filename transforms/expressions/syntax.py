"""SQL as DuckDB's own parser sees it, which needs no data."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import duckdb

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import identifier, literal
from sojourn.schemas.study.series import is_pattern

Node = dict[str, Any]
# The bytes of an expression from one offset to another, and what takes their place.
Edit = tuple[int, int, str]

_OPENING = "SELECT ("


@cache
def _empty() -> duckdb.DuckDBPyConnection:
    # Not the warehouse's connection, which writes trees in the older form of its storage.
    return duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})


def statements(sql: str) -> tuple[list[Node], str | None]:
    """The tree of each SELECT, or else what is wrong."""
    ((text,),) = _empty().cursor().execute(f"SELECT json_serialize_sql({literal(sql)}, skip_null := true)").fetchall()
    parsed = json.loads(text)
    return parsed.get("statements", []), parsed["error_message"] if parsed["error"] else None


def walk(tree: Any, skip: str | None = None) -> Iterator[Node]:
    """Every node of a tree, parents first, but for those under the key `skip`."""
    if isinstance(tree, dict):
        yield tree
        tree = [child for key, child in tree.items() if key != skip]
    for child in tree if isinstance(tree, list) else ():
        yield from walk(child, skip)


def arguments(node: Node) -> list[Node]:
    return [argument["expression"] for argument in node.get("arguments", [])]


@dataclass(frozen=True)
class Syntax:
    """One expression and its tree. A named window's definition stands in the tree wherever it is used."""

    text: str
    tree: Node

    @classmethod
    def of(cls, text: str, place: str, names: Iterable[str], windows: str) -> "Syntax":
        """`windows` is a WINDOW clause or empty. `names` are offered if the text may be a misspelt one."""
        trees, fault = statements(f"{_OPENING}{text}\n) {windows}")
        if fault is not None:
            if is_pattern(text):
                raise StudyError(
                    f"{place}: {text!r} is a series, and this key takes a column or an expression. "
                    "Give the series a name under [series], and use that."
                )
            raise StudyError(
                f"{place}: {text!r} is not a column, and fails as an expression: {fault.rstrip('.')}. "
                f"If it is meant as a column: {nearest(text, names)}"
            )
        selected = trees[0]["node"].get("select_list", [])
        if len(trees) != 1 or len(selected) != 1:
            raise StudyError(f"{place}: {text!r} should be one expression.")
        return cls(text, selected[0])

    def nodes(self, kind: str, skip: str | None = None) -> list[Node]:
        """The nodes of a class that are written in the text itself."""
        size = len(self.text.encode())
        return [node for node in walk(self.tree, skip) if node.get("class") == kind and self.span(node)[0] < size]

    def references(self, skip: str | None = None) -> list[Node]:
        """The names that it reads, other than a lambda's own."""
        bound = {name for node in self.nodes("LAMBDA") for part in walk(node["lhs"]) for name in _names(part)}
        return [node for node in self.nodes("COLUMN_REF", skip) if node["column_names"][0] not in bound]

    def span(self, node: Node) -> tuple[int, int]:
        start = node["query_location"] - len(_OPENING)
        return start, start + node["query_location_length"]

    def written(self, node: Node) -> str:
        return self.text.encode()[slice(*self.span(node))].decode()

    def edited(self, edits: Iterable[Edit]) -> str:
        text = self.text.encode()
        for start, end, new in sorted(set(edits), reverse=True):
            text = text[:start] + new.encode() + text[end:]
        return text.decode()

    def refuse_unknown(self, place: str) -> None:
        """Refuse a function that DuckDB lacks, and one that never gives the same twice."""
        called = [node for kind in ("FUNCTION", "WINDOW") for node in self.nodes(kind) if not node.get("is_operator")]
        con = _empty().cursor()
        for node in called:
            name = node["function_name"]
            if re.fullmatch(r"random|uuid\w*|gen_random_uuid", name):
                raise StudyError(
                    f"{place}: {self.text!r} would differ each time it is worked out. "
                    "For a sample that repeats, write hash(id) % 10 = 0."
                )
            try:
                con.sql(f"SELECT {name}(NULL){' OVER ()' * (node['class'] == 'WINDOW')}")
            except duckdb.CatalogException:
                known = con.execute("SELECT DISTINCT function_name FROM duckdb_functions() ORDER BY 1").fetchall()
                if (name,) not in known:
                    hint = nearest(name, (function for (function,) in known if function.isidentifier()))
                    raise StudyError(f"{place}: there is no function {name!r}. {hint}") from None
            except duckdb.Error:
                continue  # it exists, and takes other arguments


def _names(node: Node) -> list[str]:
    return list(node.get("column_names", []))


def is_builtin(sql: str) -> bool:
    """Whether what looks like a column needs none, as `current_date`."""
    try:
        _empty().cursor().sql(f"SELECT {sql}")
    except duckdb.Error:
        return False
    return True


def checked(text: str, place: str, columns: Sequence[str], variables: Sequence[str] = ()) -> str:
    """SQL for an expression over the source's columns. It cannot see the study's person-wave `variables`."""
    by_case = {name.casefold(): name for name in columns}
    if text.casefold() in by_case:
        return identifier(by_case[text.casefold()])
    syntax = Syntax.of(text, place, columns, "")
    syntax.refuse_unknown(place)
    for node in syntax.references(skip="subquery"):
        name = ".".join(node["column_names"])
        if node["column_names"][0].casefold() in by_case or is_builtin(syntax.written(node)):
            continue
        if name.casefold() in map(str.casefold, variables):
            raise StudyError(
                f"{place} sees only the source's columns, and {name!r} has a value at each wave. "
                "To choose waves by it, use [panel] present, or a covariate and a model's `where`."
            )
        raise StudyError(f"{place}: the source has no column {name!r}. {nearest(name, columns)}")
    return text
