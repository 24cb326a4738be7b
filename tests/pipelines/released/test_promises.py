"""What the manual of 0.1.0 offered. `offered.json` lists its names, arguments, flags, study keys and columns."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import polars as pl
import pytest
from typer.main import get_command

from sojourn.models import fit, fit_models
from sojourn.models.registry import KINDS
from sojourn.pipelines.cli import app
from sojourn.schemas.study import Study
from sojourn.transforms import derive_tables
from sojourn.warehouse import Warehouse
from support.project import Project

RECORD = Path(__file__).with_name("offered.json")


def parameters(name):
    module, attribute = name.split(":")
    found = import_module(f"sojourn.{module}")
    for part in attribute.split("."):
        found = getattr(found, part)
    return list(inspect.signature(found).parameters) if inspect.isfunction(found) else []


def flags():
    return {name: [o for p in command.params for o in p.opts] for name, command in get_command(app).commands.items()}


def keys():
    def paths(schema, root, prefix=""):
        if "$ref" in schema:
            yield from paths(root["$defs"][schema["$ref"].rpartition("/")[2]], root, prefix)
        for part in [*schema.get("anyOf", []), schema.get("items"), schema.get("additionalProperties")]:
            if isinstance(part, dict):
                yield from paths(part, root, prefix)
        yield from (f"{prefix}={value}" for value in schema.get("enum", []))
        for key, part in schema.get("properties", {}).items():
            yield f"{prefix}.{key}".strip(".")
            yield from paths(part, root, f"{prefix}.{key}".strip("."))

    sections = {kind: getattr(import_module(f"sojourn.models.kinds.{kind}"), KINDS[kind].spec) for kind in KINDS}
    schemas = {name: section.model_json_schema() for name, section in {"study": Study, **sections}.items()}
    return {name: sorted(set(paths(schema, schema))) for name, schema in schemas.items()}


def columns(folder):
    with Warehouse(Project.published(folder).warehouse) as found:
        return {t.label: [f"{name} {kind}" for name, kind, _ in found.columns(t.label)] for t in found.tables()}


@pytest.fixture(scope="module")
def offered():
    return json.loads(RECORD.read_text())


def test_names_keep_their_arguments_in_order(offered):
    for name, before in offered["names"].items():
        assert [argument for argument in parameters(name) if argument in before] == before, name


def test_flags_keys_and_columns_are_all_there(offered, tmp_path):
    for part, now in {"flags": flags(), "keys": keys(), "columns": columns(tmp_path)}.items():
        for name, before in offered[part].items():
            assert not set(before) - set(now[name]), f"{part} of {name}"


def test_a_program_of_that_release_runs():
    spells = pl.DataFrame({"duration": [2, 4, 4, 6], "event": [1, 1, 0, 1], "x": [1, 0, 1, 1]})
    cox = fit(spells, kind="cox", formula="x")
    assert list(cox.estimates) == ["x"] and cox.predict(spells)["hazard_ratio"][1] == 1
    assert fit_models(spells, {"rate": {"kind": "rates"}})["rate"].estimates["all_event"] == 3 / 16
    tables = derive_tables(pl.DataFrame({"s1": [1], "s2": [0], "s3": [0]}), panel={"state": "s{wave}"})
    assert tables["spells"]["duration"].to_list() == [1, 1] and tables.derived.counts
