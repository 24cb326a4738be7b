"""The JSON Schema of the study file. It knows each key and its type; rules that join keys are for `sojourn check`."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from sojourn.models.registry import KINDS, spec_class
from sojourn.pipelines.study_keys.descriptions import keys_of
from sojourn.schemas.study import Study
from sojourn.schemas.study.section import JsonSchema, Section


class _ForToml(GenerateJsonSchema):
    """With the keys' descriptions, and without null, which TOML lacks."""

    def nullable_schema(self, schema: Any) -> JsonSchema:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> JsonSchema:
        table = super().model_schema(schema)
        table.pop("description", None)  # the class's, which is for programmers
        for key in keys_of(schema["cls"]):
            entry = table["properties"][key.name]
            entry["description"] = key.description
            if key.field.default is None:
                del entry["default"]
        return table


def study_schema() -> JsonSchema:
    specs = {kind: spec_class(kind) for kind in KINDS}
    roots: list[type[Section]] = [Study, *specs.values()]
    _, whole = models_json_schema(
        [(section, "validation") for section in roots],
        ref_template="#/definitions/{model}",
        schema_generator=_ForToml,
    )
    tables = whole["$defs"]
    for kind, spec in specs.items():
        tables[spec.__name__]["properties"]["kind"]["enum"] = [kind]
    study = tables.pop("Study")
    # Editors offer the keys of every branch of anyOf, and do not follow if and then.
    study["properties"]["models"]["additionalProperties"] = {
        "anyOf": [{"$ref": f"#/definitions/{spec.__name__}"} for spec in specs.values()]
    }
    del study["properties"]["name"]["default"]
    dialect = "http://json-schema.org/draft-07/schema#"
    return {"$schema": dialect, **study, "title": "A Sojourn study", "definitions": tables}


def schema_text() -> str:
    return json.dumps(study_schema(), indent=1) + "\n"
