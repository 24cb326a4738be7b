"""The keys of a study file, with the descriptions that stand under their fields.

pydantic can read those strings itself, but would then parse the source in every run.
"""

import ast
import inspect
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from pydantic.fields import FieldInfo

from sojourn.schemas.study.section import Section


@dataclass(frozen=True)
class StudyKey:
    name: str
    field: FieldInfo
    description: str
    # The class that describes it.
    owner: type[Section]


def keys_of(section: type[Section]) -> list[StudyKey]:
    bases = [base for base in section.__mro__ if issubclass(base, Section)]
    keys = []
    for name, field in section.model_fields.items():
        owner = next((base for base in bases if name in _descriptions(base)), section)
        keys.append(StudyKey(field.alias or name, field, _descriptions(owner).get(name, ""), owner))
    return keys


@cache
def _descriptions(section: type[Section]) -> dict[str, str]:
    found = {}
    for declared in ast.parse(inspect.getsource(section)).body:
        for pair in pairwise(getattr(declared, "body", [])):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    found[name] = " ".join(text.split())
    return found
