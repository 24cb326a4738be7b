"""Working out the grid's columns, a level at a time. DuckDB spills each step to disk if it must."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from sojourn.schemas.errors import DataError
from sojourn.schemas.sql import bare_key, identifier
from sojourn.transforms.expressions.binding import (
    NUMBERS,
    VALUE_FAULTS,
    Binder,
    bracketed,
    stored_type,
    types_of,
    value_fault,
)
from sojourn.transforms.queries import queries
from sojourn.transforms.variables.blueprint import Blueprint, GridColumn

# The grid as it is read from the source.
FIRST = "sojourn_grid_0"


@dataclass
class GridBuilder:
    blueprint: Blueprint
    binder: Binder
    # The table that holds each link's file.
    files: Mapping[str, str]
    # Runs a statement, and keeps it for `sojourn check --sql` under a title.
    run: Callable[[str, str], None]
    id_of: Callable[[int], str]
    table: str = FIRST
    tally: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    # For each link, SQL for each pair of keys in a form in which they compare: theirs, and mine.
    _keys: dict[str, list[tuple[str, str]]] = field(default_factory=dict)

    def complete(self, wanted: Collection[str]) -> None:
        """Leave in `table` a grid that has the wanted columns."""
        columns = self.blueprint.columns.values()
        self.run("A division by zero has no value", queries("variables")["finite"])
        for level in range(1, 1 + max(column.level for column in columns)):
            later = {need for column in columns if column.level > level for need in column.needs}
            self._step(level, [column for column in columns if column.level == level], {*wanted, *later, "wave"})

    def _step(self, level: int, new: Sequence[GridColumn], keep: Collection[str]) -> None:
        con, types = self.binder.con, types_of(self.binder.con, self.table)
        binder = replace(self.binder, windows=self.blueprint.windows(types))
        self._count_groups(types)
        bound = {c.name: binder.bind(c.sql, self.table, c.place, c.text) for c in new if c.through is None}
        selected = [identifier(name) for name in types if name in keep or name.startswith("__")]
        selected += [f"{_tidy(*bound[name])} AS {identifier(name)}" for name in bound]
        linked = [column for column in new if column.through]
        selected += [identifier(column.name) for column in linked]
        has_window = any("over" in sql.casefold() for sql, _ in bound.values())
        table = f"sojourn_grid_{level}"
        statement = queries("variables")["step"].format(
            grid=table,
            columns=",\n    ".join(selected),
            rows=self._joined(linked, types),
            windows=binder.windows if has_window else "",
        )
        try:
            self.run(", ".join(dict.fromkeys(column.place for column in new)), statement.strip())
        except VALUE_FAULTS:
            for name, (sql, kind) in bound.items():
                try:
                    con.execute(
                        f"SELECT max(v) FROM (SELECT {_tidy(sql, kind)} AS v FROM {self.table} {binder.windows})"
                    )
                except VALUE_FAULTS as error:
                    raise DataError(f"{self.blueprint.columns[name].place}: {value_fault(error, sql)}") from None
            raise
        con.execute(f"DROP TABLE {self.table}")
        self.table = table

    def _count_groups(self, available: Collection[str]) -> None:
        for name, keys in self.blueprint.groups.items():
            step = (f"group {name}", "person-waves")
            if (*step, "in a group") not in self.tally and all(key in available for key in keys):
                keyed = " AND ".join(f"{identifier(key)} IS NOT NULL" for key in keys)
                query = f"SELECT count(*) FILTER ({keyed}), count(*) FROM {self.table}"
                ((inside, total),) = self.binder.con.execute(query).fetchall()
                self.tally[*step, "in a group"] = inside
                self.tally[*step, "in no group: the key is NULL"] = total - inside

    def _joined(self, linked: Sequence[GridColumn], types: Mapping[str, str]) -> str:
        """The grid, beside the columns that it reads through links."""
        reading: dict[str, list[str]] = {}
        for column in linked:
            link, theirs = column.through or ("", "")
            reading.setdefault(link, []).append(f"{identifier(theirs)} AS {identifier(column.name)}")
        parts = [f"{self.table} AS mine"]
        for link, columns in reading.items():
            if link not in self._keys:
                self._keys[link] = self._comparable(link, types)
                self._count_link(link)
            keys, matches = self._matching(link)
            join = queries("variables")["link_join"]
            theirs = self.files.get(link, self.table)
            parts.append(
                join.format(columns=", ".join([keys, *columns]), theirs=theirs, link=_alias(link), matches=matches)
            )
        return "\n".join(parts) if reading else self.table

    def _matching(self, link: str) -> tuple[str, str]:
        """The link's own keys as a select list, and the condition that joins them to mine."""
        pairs = {f'"__{link} key {at}"': pair for at, pair in enumerate(self._keys[link], 1)}
        keys = ", ".join(f"{theirs} AS {name}" for name, (theirs, _) in pairs.items())
        return keys, " AND ".join(f"{name} = {mine}" for name, (_, mine) in pairs.items())

    def _comparable(self, link: str, types: Mapping[str, str]) -> list[tuple[str, str]]:
        """As in a join, 007 matches 7 unless either side holds both."""
        con, table = self.binder.con, self.files.get(link, self.table)
        their_types = types_of(con, table)
        pairs = [] if link in self.files else [("wave", "mine.wave")]
        for theirs, mine in self.blueprint.links[link]:
            sides = [
                (identifier(theirs), their_types[theirs], table),
                (f"mine.{identifier(mine)}", types[mine], self.table),
            ]
            if all(stored_type(kind) in NUMBERS for _, kind, _ in sides):
                pairs.append((sides[0][0], sides[1][0]))
                continue
            texts = [key if kind == "VARCHAR" else _spelled(key, kind) for key, kind, _ in sides]
            bare = [bare_key(key) if kind == "VARCHAR" else _spelled(key, kind) for key, kind, _ in sides]
            twins = (
                f"SELECT count(*) > count(DISTINCT {bare_key('k')}) "
                f"FROM (SELECT DISTINCT {key} AS k FROM {rows} AS mine WHERE k IS NOT NULL)"
                for key, kind, rows in sides
                if kind == "VARCHAR"
            )
            left, right = texts if any(con.execute(query).fetchall()[0][0] for query in twins) else bare
            pairs.append((left, right))
        return pairs

    def _count_link(self, link: str) -> None:
        on, place = self.blueprint.links[link], f"[links.{link}] on"
        mine, (keys, matches) = [f"mine.{identifier(name)}" for _, name in on], self._matching(link)
        query = queries("variables")["link_outcomes"].format(
            keyed=" AND ".join(f"{key} IS NOT NULL" for key in mine),
            shown=", ".join(f"CAST({key} AS VARCHAR)" for key in mine),
            grid=self.table,
            keys=keys,
            theirs=self.files.get(link, self.table),
            link=_alias(link),
            matches=matches,
        )
        ((no_key, nobody, found, several),) = self.binder.con.execute(query).fetchall()
        what = "row" if link in self.files else "person"
        if several is not None:
            person, wave, n_found, values = several.values() if isinstance(several, dict) else several
            key = ", ".join(f"{theirs} = {value}" for (theirs, _), value in zip(on, values, strict=True))
            raise DataError(
                f"{place}: {n_found:,} {what}s have {key}, which person {self.id_of(person)} looks for at wave {wave}. "
                f"A link finds one {what} at most: mend the file, or add the columns that tell them apart."
            )
        if not found:
            self.warnings.append(f"{place} finds no {what} for anyone, so all that is read through it is missing.")
        outcomes = {"found": found, "found nobody": nobody, "the key is NULL": no_key}
        self.tally.update({(f"link {link}", "person-waves", outcome): n for outcome, n in outcomes.items()})


def _alias(link: str) -> str:
    return identifier(f"{link} row")


def _spelled(key: str, kind: str) -> str:
    text = f"CAST({key} AS VARCHAR)"
    if kind == "BOOLEAN":
        return f"CAST(CAST({key} AS INTEGER) AS VARCHAR)"
    return bare_key(text) if stored_type(kind) == "DOUBLE" else text


def _tidy(sql: str, kind: str) -> str:
    """A sum of whole numbers is stored as one, and NaN or infinity as NULL."""
    if kind == "HUGEINT":
        return f"CAST({bracketed(sql)} AS BIGINT)"
    return f"sojourn_finite{bracketed(sql)}" if kind in ("DOUBLE", "FLOAT") else bracketed(sql)
