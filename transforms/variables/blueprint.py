"""What each column of the grid is made from. It needs the source's names and none of its data."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from sojourn.schemas.errors import StudyError, nearest
from sojourn.schemas.sql import identifier
from sojourn.schemas.study import Study
from sojourn.schemas.study.series import Series, is_pattern
from sojourn.schemas.study.variables import OWN_WINDOWS
from sojourn.transforms.expressions.syntax import Edit, Node, Syntax, arguments, is_builtin, walk

# Functions whose value depends on the order of a window's rows.
_BY_ORDER = re.compile(r"(first|last|nth|any)(_value)?|row_number|ntile|lag|lead|list|array_agg|string_agg|mode")
_NO_FRAME = re.compile(r"lag|lead|row_number|(dense_)?rank(_dense)?")


@dataclass(frozen=True)
class GridColumn:
    """Read from the source if its level is 0, and otherwise worked out from columns of lower levels."""

    name: str
    place: str
    level: int = 0
    needs: tuple[str, ...] = ()
    series: Series | None = None
    # An expression, as written and as SQL.
    text: str = ""
    sql: str = ""
    # A link, and the column that is read through it.
    through: tuple[str, str] | None = None
    # Whether its value at one wave draws on later waves.
    looks_ahead: bool = False


@dataclass
class Blueprint:
    study: Study
    source: Sequence[str]
    # The columns of each link's file.
    files: Mapping[str, Sequence[str]]
    columns: dict[str, GridColumn] = field(default_factory=dict)
    # The columns that hold the keys of each group in use, and of each link: theirs, and mine.
    groups: dict[str, list[str]] = field(default_factory=dict)
    links: dict[str, list[tuple[str, str]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        study, in_source = self.study, {name.casefold(): name for name in self.source}
        for table, names in (("series", study.series), ("derive", study.derive)):
            for name in names:
                if name.casefold() in in_source:
                    raise StudyError(f"[{table}] {name}: the source has a column of that name. Choose another.")
        # In order: a derived variable is known only to those below it.
        self._known = in_source | {name.casefold(): name for name in ("wave", *study.series)}
        self._opening: list[str] = []
        self.columns["wave"] = GridColumn("wave", "[panel] wave")
        for name, text in study.derive.items():
            self._add(name, text, f"[derive] {name}")
            self._known[name.casefold()] = name

    def column(self, text: str, place: str) -> str:
        """The name of the column that holds an expression: its own if it is just a name, else its place."""
        return self._named(text.strip(), place) or self._add(place, text, place)

    def check_unused(self) -> None:
        """Refuse faults in groups and links that nothing uses, without working them out."""
        spare = Blueprint(self.study, self.source, self.files)
        for name in self.study.groups:
            spare._group(name)
        for name in self.study.links:
            spare._link(name)

    def ancestors(self, name: str) -> set[str]:
        """The column and all that it is made from."""
        found, waiting = set[str](), [name]
        while waiting:
            found.add(last := waiting.pop())
            waiting += (need for need in self.columns[last].needs if need not in found)
        return found

    def windows(self, available: Collection[str]) -> str:
        """The WINDOW clause, with the groups whose keys are among these columns."""
        whole = "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING"
        defined = {"person": "__person ORDER BY wave", "life": f"__person ORDER BY wave {whole}"}
        for name, keys in self.groups.items():
            if all(key in available for key in keys):
                defined[name] = ", ".join(["wave", *map(identifier, keys)])
        return "WINDOW " + ",\n    ".join(f"{identifier(n)} AS (PARTITION BY {by})" for n, by in defined.items())

    def _named(self, name: str, place: str) -> str | None:
        """The column of this name, if there is one."""
        if (known := self._known.get(name.casefold())) is not None and known not in self.columns:
            series = self.study.series.get(known)
            self.columns[known] = GridColumn(known, place if series is None else f"[series] {known}", series=series)
        return known

    def _add(self, name: str, text: str, place: str) -> str:
        windows = [*OWN_WINDOWS, *self.study.groups]
        for window in re.findall(r"\bOVER\s+(\w+)", re.sub(r"'[^']*'|\"[^\"]*\"|--.*", "", text), re.IGNORECASE):
            if window.casefold() not in map(str.casefold, windows):
                raise StudyError(f"{place}: [groups] has no {window!r}. {nearest(window, windows)}")
        # Each window is partitioned by its own name, which then tells them apart in the tree.
        marked = "WINDOW " + ", ".join(f"{identifier(w)} AS (PARTITION BY __over.{identifier(w)})" for w in windows)
        whole = self._known.get(text.strip().casefold())
        syntax = Syntax.of(identifier(whole) if whole else text, place, self._known.values(), marked)
        syntax.refuse_unknown(place)
        needs, edits, ahead = ["wave"], list[Edit](), False
        outside = syntax.references(skip="subquery")
        for node in syntax.references():
            if (need := self._referenced(node["column_names"], place)) is not None:
                needs.append(need)
                edits += [(*syntax.span(node), identifier(need))] if self.columns[need].through else []
            elif node in outside and not is_builtin(syntax.written(node)):
                raise self._unknown(node["column_names"], place)
        for node in syntax.nodes("WINDOW"):
            window = _window_name(node)
            ahead |= _looks_ahead(node, window)
            if window in self.study.groups:
                needs += self._group(window)
                edits += self._within_group(syntax, node, window)
        made_of = [self.columns[need] for need in needs]
        self.columns[name] = GridColumn(
            name,
            place,
            1 + max(column.level for column in made_of),
            tuple(dict.fromkeys(needs)),
            text=text,
            sql=syntax.edited(edits),
            looks_ahead=ahead or any(column.looks_ahead for column in made_of),
        )
        return name

    def _referenced(self, parts: Sequence[str], place: str) -> str | None:
        link = next((name for name in self.study.links if name.casefold() == parts[0].casefold()), None)
        if link is None or len(parts) != 2:
            return self._named(parts[0], place) if len(parts) == 1 else None
        keys, theirs = self._link(link), self._theirs(link, parts[1], place)
        needs = [mine for _, mine in keys] + ([] if link in self.files else [theirs, *(key for key, _ in keys)])
        made_of = [self.columns[need] for need in needs]
        self.columns[f"{link}.{theirs}"] = GridColumn(
            f"{link}.{theirs}",
            f"[links.{link}]",
            1 + max(column.level for column in made_of),
            tuple(dict.fromkeys(needs)),
            through=(link, theirs),
            looks_ahead=any(column.looks_ahead for column in made_of),
        )
        return f"{link}.{theirs}"

    def _theirs(self, link: str, name: str, place: str) -> str:
        if link not in self.files:
            if (found := self._named(name, place)) is None:
                raise self._unknown([name], place)
            return found
        for column in self.files[link]:
            if column.casefold() == name.casefold():
                return column
        raise StudyError(
            f"{place}: the file of [links.{link}] has no column {name!r}. {nearest(name, self.files[link])}"
        )

    def _group(self, name: str) -> list[str]:
        if name not in self.groups:
            keys = enumerate(self.study.groups[name], 1)
            self.groups[name] = [self._key(f"{name} key {at}", text, f"[groups] {name}") for at, text in keys]
        return self.groups[name]

    def _link(self, name: str) -> list[tuple[str, str]]:
        if name not in self.links:
            place, on = f"[links.{name}] on", self.study.links[name].on
            self.links[name] = [
                (self._theirs(name, theirs, place), self._key(f"{name} key {theirs}", text, f"{place}.{theirs}"))
                for theirs, text in on.items()
            ]
        return self.links[name]

    def _key(self, name: str, text: str, place: str) -> str:
        if place in self._opening:
            raise StudyError(f"{place}: the key {text!r} depends on itself.")
        self._opening.append(place)
        found = self._named(text.strip(), place) or self._add(name, text, place)
        self._opening.pop()
        return found

    def _within_group(self, syntax: Syntax, node: Node, group: str) -> Iterator[Edit]:
        """A window gives NULL where its group's key is, and takes the members in the order of their ids."""
        start, end = syntax.span(node)
        keyed = " AND ".join(f"{identifier(key)} IS NOT NULL" for key in self.groups[group])
        yield start, start, f"CASE WHEN {keyed} THEN "
        bare = re.search(rb'(?i)OVER\s+("[^"]+"|[^\s()]+)$', syntax.written(node).encode())
        if bare and _BY_ORDER.fullmatch(node["function_name"]):
            order = "ORDER BY length(__id), __id ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING"
            yield start + bare.start(1), end, f"({identifier(group)} {order})"
        yield end, end, " END"

    def _unknown(self, parts: Sequence[str], place: str) -> StudyError:
        name = ".".join(parts)
        if name.casefold() in map(str.casefold, self.study.derive):
            users = f", since it is needed for {self._opening[0]} by then" if self._opening else ""
            return StudyError(f"{place}: {name!r} is not derived yet{users}. Move it further up in [derive].")
        if name.casefold() in self._known:
            return StudyError(f"{place}: write the column {name} in double quotes.")
        if len(parts) > 1:
            return StudyError(f"{place}: [links] has no {parts[0]!r}. {nearest(parts[0], self.study.links)}")
        hint = nearest(name, self._known.values())
        stem = re.compile(re.escape(name) + r"_?\d+", re.IGNORECASE)
        if members := [column for column in self.source if stem.fullmatch(column)]:
            pattern = re.sub(r"\d+$", "{wave}", members[0])
            hint = f'To use it at each wave, write [series] {name} = "{pattern}".' if is_pattern(pattern) else hint
        return StudyError(f"{place}: there is no column, series or derived variable {name!r}. {hint}")


def _window_name(node: Node) -> str | None:
    first = node["partitions"][0].get("column_names", []) if node["partitions"] else []
    return first[1] if first[:1] == ["__over"] else None


def _looks_ahead(node: Node, window: str | None) -> bool:
    """Whether a window function may read a later wave than its row's."""
    within_wave = any(part.get("column_names", [""])[0].casefold() == "wave" for part in node["partitions"])
    if within_wave or window not in (None, *OWN_WINDOWS):
        return False
    name, orders = node["function_name"], node["orders"]
    if window == "life" or (window is None and (not orders or orders[0]["type"] == "DESCENDING")):
        return True
    if name in ("lag", "lead"):
        negative = any(part.get("text", "").startswith("-") for part in walk(arguments(node)[1:2]))
        return bool(negative != (name == "lead"))
    return "FOLLOWING" in node["end"] and not _NO_FRAME.fullmatch(name)
