"""Stata dictionaries: NBER's, with a column and a format for each variable, and the NLS's, with the data inline."""

import re

from sojourn.warehouse.readers.dictionaries.do import STORAGE_TYPE, read_infix, statements
from sojourn.warehouse.readers.dictionaries.layout import SEVERAL_LINES, Field, Layout

_COMMENT = re.compile(r'"[^"\n]*"|^[ \t]*\*.*|(?<!\S)//.*|/\*(?s:.*?)(?:\*/|\Z)', re.MULTILINE)
_DIRECTIVE = re.compile(r"_(column|skip|lrecl|first[a-z]*|lines?|newline)\b\s*(?:\(\s*([0-9]{1,9})\s*\))?\s*")
_VARIABLE = re.compile(r"([^\W\d]\w*)(?: ?: ?(\w+))?(?: ?%([0-9]{0,9})(?:\.([0-9]{1,9}))?([fgesS]))?")


def parse_dct(text: str, layout: Layout) -> None:
    text = _COMMENT.sub(lambda found: found[0] if found[0][0] == '"' else "\n" * found[0].count("\n"), text)
    heading, brace, body = text.partition("{")
    first = heading.count("\n") + 1
    if not brace or "dictionary" not in heading:
        raise layout.fault(1, "a Stata dictionary begins with `dictionary {`")
    lines = body.split("\n")
    end = next((at for at, line in enumerate(lines) if "}" in line.split('"')[0] + line.split('"')[-1]), None)
    if end is None:
        raise layout.fault(first + len(lines) - 1, "the dictionary ends without its closing brace")
    lines = [*lines[:end], lines[end].rpartition("}")[0]]
    layout.begin(first)
    layout.inline_line = first + end + 1
    if heading.split()[0] == "infix":
        for statement in statements("\n".join(lines), layout, first):
            read_infix(statement, layout)
        return
    column = 1
    for number, line in enumerate(lines, first):
        column = _entry(line, number, column, layout)


def _entry(line: str, number: int, column: int, layout: Layout) -> int:
    """Read one line of the dictionary, and return the column that comes next."""
    line, quoted, label = line.partition('"')
    line, at, placed = " ".join(line.split()), 0, False
    while found := _DIRECTIVE.match(line, at):
        at, count = found.end(), int(found[2] or 1)
        if found[1] == "column":
            column, placed = count, True
        elif found[1] == "skip":
            column += count
        elif found[1] == "lrecl":
            layout.record_length = count
        elif found[1].startswith("first"):
            layout.first_line = max(count, 1)
        elif found[1] == "newline" or count != 1:
            raise layout.fault(number, SEVERAL_LINES)
    line = line[at:]
    if not line:
        return column
    storage, _, rest = line.partition(" ")
    typed = bool(STORAGE_TYPE.fullmatch(storage) and rest and rest[0] not in "%:")
    variable = _VARIABLE.fullmatch(rest if typed else line)
    if not variable:
        raise layout.fault(number, f'expected [type] name [%format] ["label"], found {line[:60]!r}')
    name, label_set, width, decimals, kind = variable.groups()
    is_text = (typed and storage.startswith("str")) or kind in ("s", "S")
    if placed and not width:
        raise layout.fault(number, f"{name} has a column but no width. Give it a format such as %2f")
    first, last = (column, column + int(width) - 1) if width else (None, None)
    layout.add(number, Field(name, first, last, decimals=int(decimals or 0), is_text=is_text))
    if quoted:
        layout.labels[name.casefold()] = label.strip().removesuffix('"').strip()
    if label_set:
        layout.label_set_of[name.casefold()] = label_set.casefold()
    return column + int(width or 0)
