"""The JSON Schema and the validators agree on every study of the manual and the examples."""

import json
import tomllib

import pytest
from jsonschema import Draft7Validator
from pydantic import TypeAdapter

from sojourn.models.registry import parse_spec
from sojourn.pipelines.study_keys.json_schema import study_schema
from sojourn.schemas.errors import StudyError
from sojourn.schemas.study import Study
from support.commands import invoke
from support.manual import PAGES, ROOT, blocks, text

SHORT_FORMS = """
source = { path = ["a", "b"], missing = -9, join = { path = "c", on = ["id", "year"] } }
links.partner.on = "household"
groups.household = "hh"
panel = { state = { from = "a", to = "b" }, present = true, states = { work = { min = 100 }, out = [1, "x"] } }
durations = { duration = "t", event = 1 }
covariates = { fixed = ["age"], varying = ["hours{wave}"] }
spells.absorbing = 3
design = { weight = 1, scale = 0.5, replicates = "r{n}" }
schedule = { cron = "0 6 * * 1", on_failure = "mail me" }
labels.age = "Age"
models.m = { kind = "parametric", distribution = "piecewise", breaks = 6, to = 2, compare = "n" }
"""


@pytest.fixture(scope="module")
def schema():
    return Draft7Validator(study_schema())


def parse(study):
    """Table by table, since most examples are part of a study."""
    for table, keys in study.items():
        TypeAdapter(Study.model_fields[table].annotation).validate_python(keys)
    for keys in study.get("models", {}).values():
        parse_spec(keys)


def test_every_study_passes(schema):
    studies = [SHORT_FORMS, *map(text, ROOT.glob("examples/*/study.toml"))]
    for study in map(tomllib.loads, studies + [study for page in PAGES for study in blocks(page, "toml")]):
        parse(study)
        schema.validate(study)


@pytest.mark.parametrize(
    "fault",
    [
        "source.pth = 'a'",
        "source.layout = 'tall'",
        "spells.bridge = -1",
        "panel.state = { first = 'a' }",
        "models.m = { kind = 'logit' }",
        "models.m = { kind = 'cox', link = 'logit' }",
        "models.m = { kind = 'counts' }",
        "models.m = { formula = 'x' }",
    ],
)
def test_a_fault_does_not(schema, fault):
    assert not schema.is_valid(tomllib.loads(fault))
    with pytest.raises((ValueError, StudyError)):
        parse(tomllib.loads(fault))


def test_the_command_prints_a_schema_with_descriptions(capsys):
    printed = json.loads(invoke(capsys, "schema").out)
    Draft7Validator.check_schema(printed)
    assert printed["definitions"]["Spells"]["properties"]["bridge"]["description"].startswith("The most missed waves")
