"""The analyst's own tables and checks: what each query reads, and the order in which they can run."""

from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

from sojourn.schemas.errors import StudyError
from sojourn.schemas.study import Study
from sojourn.schemas.study.analysis import ANALYSIS, OwnTable
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.transforms.expressions.syntax import statements, walk

# Table functions that read nothing.
_PURE = {"range", "generate_series", "unnest", "repeat", "json_each", "json_tree"}


@dataclass(frozen=True)
class OwnQuery:
    # "tables" or "checks"
    section: str
    name: str
    given: OwnTable
    sql: str
    # Such as "main.spells". A file or a table function is "outside".
    reads: tuple[str, ...]
    # Whether it reads a result, itself or through another table.
    needs_results: bool = False

    @property
    def place(self) -> str:
        return f"[{self.section}.{self.name}]"


def own_queries(study: Study) -> list[OwnQuery]:
    """The tables, each after those that it reads, and then the checks."""
    tables = {
        f"{ANALYSIS}.{name.casefold()}": _parsed(study, "tables", name, given) for name, given in study.tables.items()
    }
    try:
        order = list(TopologicalSorter({name: table.reads for name, table in tables.items()}).static_order())
    except CycleError as error:
        circle = [tables[name] for name in reversed(error.args[1])]
        raise StudyError(f"{circle[0].place} reads itself: {' reads '.join(one.name for one in circle)}.") from None
    checks = [_parsed(study, "checks", name, given) for name, given in study.checks.items()]
    ordered, late = [], set[str]()
    for query in (*(tables[name] for name in order if name in tables), *checks):
        needs_results = any(read.startswith("results.") or read in late for read in query.reads)
        if needs_results and query.section == "tables":
            late.add(f"{ANALYSIS}.{query.name.casefold()}")
        ordered.append(replace(query, needs_results=needs_results))
    return ordered


def _parsed(study: Study, section: str, name: str, given: OwnTable) -> OwnQuery:
    place = f"[{section}.{name}]"
    sql = given.query(study.folder, place)
    trees, fault = statements(sql)
    if fault is not None and "syntax error" in fault:
        raise StudyError(f"{place}: the query should be one SELECT, and has a {fault.rstrip('.')}.")
    if len(trees) != 1:
        pivot = " A PIVOT is one if it lists its values: ON state IN ('a', 'b')." * ("pivot" in sql.casefold())
        raise StudyError(f"{place}: the query should be one SELECT, and nothing else.{pivot}")
    nodes = list(walk(trees))
    own = {entry["key"].casefold() for node in nodes for entry in node.get("cte_map", {}).get("map", ())}
    reads = []
    for node in nodes:
        if node.get("type") == "BASE_TABLE" and (node["schema_name"] or node["table_name"].casefold() not in own):
            reads.append(f"{node['schema_name'] or 'main'}.{node['table_name']}".casefold())
        elif node.get("type") == "TABLE_FUNCTION" and node["function"]["function_name"] not in _PURE:
            reads.append("outside")
    # A WITH clause may take the name of the table that it reads.
    reads += [f"main.{name}" for name in DERIVED_TABLES if name in own]
    return OwnQuery(section, name, given, sql, tuple(dict.fromkeys(reads)))
