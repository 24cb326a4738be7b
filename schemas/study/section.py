"""The base of every table in a study file, and its faults put into plain words."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from sojourn.schemas.errors import StudyError, nearest

T = TypeVar("T")
JsonSchema = dict[str, Any]


@dataclass(frozen=True)
class ShortForm:
    """Tells the JSON Schema what else a validator accepts, given the schema of the full form."""

    also: Callable[[JsonSchema], JsonSchema]

    def __get_pydantic_json_schema__(self, core: Any, handler: Callable[[Any], JsonSchema]) -> JsonSchema:
        full = handler(core)
        return {"anyOf": [full, self.also(full)]}


def or_type(*types: str) -> ShortForm:
    return ShortForm(lambda _: {"type": list(types), **({"items": {"type": "string"}} if "array" in types else {})})


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _as_pairs(value: object) -> object:
    names = [value] if isinstance(value, str) else value
    return {str(name): name for name in names} if isinstance(names, list) else names


def _as_expression(value: object) -> object:
    if isinstance(value, str) and not value.strip():
        raise ValueError("must not be empty")
    return str(value) if isinstance(value, int | float) else value


OneOrMore = Annotated[list[T], BeforeValidator(_as_list), ShortForm(lambda full: full["items"])]
# A table of keys to match. A name, or a list of names, stands for the same on both sides.
Pairs = Annotated[dict[str, T], BeforeValidator(_as_pairs), or_type("string", "array")]
Expr = Annotated[str, BeforeValidator(_as_expression), or_type("number", "boolean")]
Code = bool | int | float | str


def code_text(code: object) -> str:
    """A code as the text that tables hold: 1.0 is '1'."""
    if isinstance(code, bool) or (isinstance(code, float) and code.is_integer()):
        return str(int(code))
    return str(code)


def as_number(code: Code) -> float | None:
    try:
        number = float(code)
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in str(code) else None


State = Annotated[
    str,
    BeforeValidator(lambda value: code_text(value) if isinstance(value, Code) else value),
    or_type("number", "boolean"),
]


class Section(BaseModel):
    """A table of the study file. An unknown key is refused, with the nearest known one.

    The string under a field describes its key in the manual and the JSON Schema: run `make docs` after changing one.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, Mapping) else ():
            if key not in known:
                raise ValueError(f"unknown key {key!r}. {nearest(str(key), known)}")
        return given

    @classmethod
    def parse(cls, given: Mapping[str, Any], place: str = "") -> Self:
        """Validate, and name each fault by its place in the study file."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            faults = dict.fromkeys(_describe(fault, place) for fault in error.errors())
            raise StudyError("\n".join(list(faults)[:5]), key=place or None) from None


def _describe(fault: Any, place: str) -> str:
    # Pydantic adds the members of a union to a fault's location; they are not keys.
    members = {member.__name__ for member in get_args(Code)}
    keys = [key for key in fault["loc"] if isinstance(key, str) and "[" not in key and key not in members]
    path = [place, *keys] if place else keys
    message = str(fault["msg"]).removeprefix("Value error, ")
    if fault["type"] == "missing":
        message = "this key is required"
    elif fault["type"] != "value_error":
        message = f"{message.replace('Input should', 'should')}, not {fault['input']!r}"
    whole_table = isinstance(fault["input"], Mapping) and fault["type"] == "value_error"
    if not path:
        return message
    if whole_table or len(path) == 1:
        return f"[{'.'.join(path)}]: {message}"
    return f"[{'.'.join(path[:-1])}] {path[-1]}: {message}"
