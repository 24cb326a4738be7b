"""The generated parts of the manual. A page asks for one with a pair of comments, and `make docs` fills them:

<!-- keys: Panel -->        the keys that these classes describe
<!-- kind: cox -->          the keys of a kind
<!-- commands -->           every command and its options
<!-- end -->
"""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer

from sojourn.models.registry import KINDS, spec_class
from sojourn.pipelines.cli import app
from sojourn.pipelines.study_keys.descriptions import StudyKey, keys_of
from sojourn.pipelines.study_keys.json_schema import schema_text
from sojourn.schemas.study import Study
from sojourn.schemas.study.section import Section
from sojourn.schemas.tables import manual as table_page

PART = re.compile(r"^<!-- (keys|kind|commands):? ?(.*?) -->\n.*?^<!-- end -->$", re.DOTALL | re.MULTILINE)
# Their keys stand once, in reference/models.md.
COMMON = ("Spec", "WithExit", "WithFormula", "WithMargins")


def current(docs: Path) -> dict[Path, str]:
    """What each file of the manual should hold."""
    pages = {page: PART.sub(_filled, page.read_text("utf-8")) for page in docs.rglob("*.md")}
    return pages | {
        docs / "reference/tables.md": table_page.page(),
        docs / "reference/study.schema.json": schema_text(),
    }


@cache
def sections() -> dict[str, type[Section]]:
    """Every table of a study file, and their bases, by the name of the class."""
    found: dict[str, type[Section]] = {}
    waiting: list[Any] = [Study, *map(spec_class, KINDS)]
    while waiting:
        item = waiting.pop()
        waiting += get_args(item)
        if isinstance(item, type) and issubclass(item, Section) and item.__name__ not in found:
            found[item.__name__] = item
            waiting += [*item.__bases__, *(field.annotation for field in item.model_fields.values())]
    return found


def _filled(part: re.Match[str]) -> str:
    what, names = part[1], part[2].split()
    if what == "keys":
        owners = map(sections().__getitem__, names)
        text = _key_table([key for owner in owners for key in keys_of(owner) if key.owner is owner])
    else:
        text = _kind(*names) if what == "kind" else "\n\n".join(_commands())
    return f"{part[0].splitlines()[0]}\n\n{text}\n\n<!-- end -->"


def _kind(kind: str) -> str:
    spec = spec_class(kind)
    for parent in KINDS:
        if spec.__bases__ == (spec_class(parent),) and list(spec.model_fields) == list(spec_class(parent).model_fields):
            return f"`{kind}` takes the keys of `{parent}`."
    keys = [key for key in keys_of(spec) if key.name != "kind"]
    own = [key for key in keys if key.owner.__name__ not in COMMON]
    common = ", ".join(f"`{key.name}`" for key in keys if key.owner.__name__ in COMMON)
    lead = textwrap.fill(f"`{kind}` takes the [common keys](../reference/models.md#keys) {common}", 110)
    return f"{lead}, and these:\n\n{_key_table(own)}" if own else f"{lead}."


def _key_table(keys: Sequence[StudyKey]) -> str:
    rows = [(f"`{key.name}`", _default(key), f"{key.description} {_choices(key)}".strip()) for key in keys]
    if any(default for _, default, _ in rows):
        return _table(("key", "default", "meaning"), rows)
    return _table(("key", "meaning"), (row[::2] for row in rows))


def _default(key: StudyKey) -> str:
    if key.field.is_required():
        return "required"
    # The description of `name` has its real default.
    given = not key.field.default_factory and key.field.default not in (None, "") and key.owner is not Study
    return f"`{json.dumps(key.field.default)}`" if given else ""


def _choices(key: StudyKey) -> str:
    forms = (key.field.annotation, *get_args(key.field.annotation))
    choices = [
        f'`"{c}"`' for form in forms if get_origin(form) is Literal for c in get_args(form) if isinstance(c, str)
    ]
    if all(choice in _default(key) + key.description for choice in choices):
        return ""
    return f"Write {', '.join(choices[:-1])}{' or ' * (len(choices) > 1)}{choices[-1]}."


def _commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        context = typer.Context(command, info_name=name)
        usage, rows = [], []
        for parameter in command.params:
            spelt, meaning = parameter.get_help_record(context)
            spelt = re.sub(r" <[^|]*>$", "", spelt)
            if parameter.param_type_name == "argument":
                spelt = spelt.upper() if parameter.required or "[" in spelt else f"[{spelt.upper()}]"
            if parameter.required or parameter.param_type_name == "argument":
                usage.append(spelt.split(", ")[-1])
            rows.append((f"`{spelt}`", _help(meaning)))
        yield f"## `sojourn {name}`\n\n{command.help}\n\n```text\n{' '.join(['sojourn', name, *usage])}\n```"
        if rows:
            yield _table(("argument", "meaning"), rows)


def _help(text: str) -> str:
    """Typer's notes in square brackets, as a sentence."""
    default = re.search(r"\[default: (.*?)(; [^;\]]*[<>]=[^\]]*)?\]", text)
    plain = re.sub(r"\s*\[(default: |required|[^\]]*[<>]=).*", "", text)
    return f"{plain} By default: {default[1]}.".strip() if default else plain


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", " or ") for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
