"""Variable and value labels, followed from the source's columns to the derived ones."""

import json
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from sojourn.schemas.errors import StudyError
from sojourn.schemas.sql import literal
from sojourn.schemas.study import Study
from sojourn.schemas.study.series import Series, is_series, question_of, resolve
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.warehouse.reading import Table, Warehouse


@dataclass(frozen=True)
class Label:
    text: str | None = None
    # What each code means; the codes are text.
    values: Mapping[str, str] = field(default_factory=dict)


def stored_study(warehouse: Warehouse) -> Study | None:
    """The study of the published run, unless this release no longer understands it."""
    text = warehouse.rows(f"SELECT study_text FROM meta.runs WHERE run_id = {warehouse.run_id}")[0][0]
    with suppress(ValueError, StudyError):
        return Study.parse(json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text))
    return None


class Labels:
    def __init__(self, warehouse: Warehouse) -> None:
        self._warehouse = warehouse

    def of_table(self, table: Table) -> dict[str, Label]:
        """By column. A column's comment is its label, unless the source gave it one."""
        comments = {name: comment for name, _, comment in self._warehouse.columns(f"{table.schema}.{table.name}")}
        known: Mapping[str, Label] = {}
        if table.label == "raw.source":
            known = self._source
        elif table.label in DERIVED_TABLES:
            known = self.derived
        found = {name: known.get(name, Label()) for name in comments}
        return {name: Label(label.text or comments[name], label.values) for name, label in found.items()}

    def of_query(self, query: str) -> dict[str, Label]:
        """The labels of the columns that a query passes on untouched. `race - 1 AS race` must not inherit any."""
        tree = json.loads(self._warehouse.rows(f"SELECT json_serialize_sql({literal(query)})")[0][0])
        tables: set[str] = set()
        made: set[str] = set()
        for node in _nodes(tree):
            if node.get("type") in ("SET_OPERATION_NODE", "RECURSIVE_CTE_NODE", "PIVOT") or node.get("columns") is True:
                return {}
            if node.get("type") == "BASE_TABLE":
                tables.add(".".join(filter(None, (node["schema_name"], node["table_name"]))))
            made.update(node.get("column_name_alias") or (), node.get("aliases") or (), [node.get("alias") or ""])
            made.update(entry["key"] for entry in node.get("replace_list") or ())
            made.update(entry["value"] for entry in node.get("rename_list") or ())
        candidates: dict[str, list[Label]] = {}
        for name in sorted(tables):
            with suppress(StudyError):  # the name of a WITH clause
                for column, label in self.of_table(self._warehouse.table(name)).items():
                    candidates.setdefault(column.casefold(), []).append(label)
        made = {name.casefold() for name in made}
        return {name: _shared(labels) for name, labels in candidates.items() if name not in made}

    @cached_property
    def derived(self) -> dict[str, Label]:
        """The states and covariates that are a source's columns as they stand, not recoded or computed.

        `[labels]` names any, and comes first.
        """
        study = self._study
        if study is None:
            return {}
        found = {name: self._of(expression) for name, expression in study.covariates.fixed.items()}
        found |= {name: self._of(varying.columns) for name, varying in study.covariates.varying.items()}
        holder = study.durations or study.episodes or study.panel or study.recurrence.reported
        if holder and holder.state and not (study.panel and study.panel.states):
            found |= dict.fromkeys(("state", "prev_state", "next_state"), Label(values=self._of(holder.state).values))
        if study.durations:
            found["next_state"] = Label(values=self._of(study.durations.next_state or "").values)
        for name, given in study.labels.items():
            for column in (name, "prev_state", "next_state") if name == "state" else (name,):
                known = found.get(column, Label())
                found[column] = Label(
                    given.label if column == name and given.label else known.text, {**known.values, **given.values}
                )
        return found

    @cached_property
    def _study(self) -> Study | None:
        return stored_study(self._warehouse)

    @cached_property
    def _source(self) -> dict[str, Label]:
        values: dict[str, dict[str, str]] = {}
        for variable, code, label in self._warehouse.rows("SELECT variable, value, label FROM raw.labels"):
            values.setdefault(variable, {})[code] = label
        variables = self._warehouse.rows("SELECT variable, label FROM raw.variables")
        return {name: Label(label, values.get(name, {})) for name, label in variables}

    def _of(self, series: Series) -> Label:
        series = self._study.series_named(series) if self._study else series
        if question := question_of(series):
            asked = f"SELECT variable FROM raw.variables WHERE lower(question) = lower({literal(question)})"
            series = [name for (name,) in self._warehouse.rows(asked)]
        try:
            columns = resolve(series if is_series(series) else [str(series)], list(self._source), "").values()
        except StudyError:  # an expression
            return Label()
        return _shared([self._source[column] for column in columns])


def _shared(labels: list[Label]) -> Label:
    """What several columns agree on. A code that changes its meaning from one to another gets no label."""
    meanings: dict[str, dict[str, str]] = {}
    for label in labels:
        for code, text in label.values.items():
            meanings.setdefault(code, {}).setdefault(" ".join(text.casefold().split()), text)
    texts = {label.text for label in labels}
    values = {code: next(iter(found.values())) for code, found in meanings.items() if len(found) == 1}
    return Label(texts.pop() if len(texts) == 1 else None, values)


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for child in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _nodes(child)
