"""How the derived tables are stored: a person's values once, and text as codes. Views give them as declared."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from sojourn.schemas.sql import identifier, literal
from sojourn.schemas.tables.declaration import Column, Declaration
from sojourn.schemas.tables.derived import PERIODS, WEIGHT, Shape, declare

STORED = "_stored"
# The tables that lend columns to others, and the key by which a row finds its own.
LENDERS = {"spells": ("person_no", "spell"), "persons": ("person_no",)}


def stored_table(name: str) -> str:
    """SQL for a derived table's own columns, in the order of its key."""
    return f"{STORED}.{identifier(name)}"


def unsorted_name(name: str) -> str:
    return f"{name}_unsorted"


def unsorted_view(name: str) -> str:
    """SQL for all of a derived table's columns, with the rows in any order."""
    return stored_table(unsorted_name(name))


@dataclass(frozen=True)
class Storage:
    """`table` is as users see it, and `own` as it is stored. `lent` names the table that holds each other column."""

    table: Declaration
    own: Declaration
    lent: Mapping[str, str]

    def create(self) -> str:
        """SQL that makes the table, empty, and its views. Those that lend to it must exist."""
        name, rows = self.table.name, self._joined()
        # A join keeps no order.
        key = ", ".join(f"own.{part}" for part in ("person_no", *self.table.key[1:]))
        about = f"The rows of main.{name} in any order, which spares a query the sort"
        return ";\n".join(
            [
                self.own.create(STORED),
                f"CREATE VIEW main.{identifier(name)} AS {rows}" + f" ORDER BY {key}" * bool(self.lent),
                *self.table.comments("main", "VIEW"),
                f"CREATE VIEW {unsorted_view(name)} AS {rows}",
                f"COMMENT ON VIEW {unsorted_view(name)} IS {literal(about)}",
            ]
        )

    def _joined(self) -> str:
        def value(column: Column) -> str:
            name = identifier(column.name)
            found = f"{self.lent.get(column.name, 'own')}.{name}"
            return f"{f'CAST({found} AS VARCHAR)' if column.is_listed else found} AS {name}"

        joins = (
            f" LEFT JOIN {stored_table(lender)} AS {lender} ON "
            + " AND ".join(f"own.{part} = {lender}.{part}" for part in key)
            for lender, key in LENDERS.items()
            if lender in self.lent.values()
        )
        columns = ", ".join(map(value, self.table.columns))
        return f"SELECT {columns} FROM {stored_table(self.table.name)} AS own{''.join(joins)}"


def storage(shape: Shape, by_spell: bool) -> dict[str, Storage]:
    """Of each derived table, lenders first. `by_spell` says that a person's values may differ between their spells."""
    carried = [one.name for one in (*shape.fixed, *shape.design) if not (one == WEIGHT and shape.weight_by_wave)]
    found = {}
    for name, table in declare(shape).items():
        lenders = dict.fromkeys(["person_id", *carried], "persons")
        if name in ("persons", "replicate_weights"):
            lenders = {} if name == "persons" else {"person_id": "persons"}
        elif by_spell and name in ("spells", PERIODS):
            lenders = {"person_id": "persons"} | dict.fromkeys(carried if name == PERIODS else (), "spells")
        comment = f"What is stored of main.{name}" if lenders else table.comment
        own = replace(table, comment=comment, columns=tuple(_own(table, lenders, shape)), key=())
        found[name] = Storage(table, own, lenders)
    return found


def _own(table: Declaration, lent: Mapping[str, str], shape: Shape) -> Iterator[Column]:
    # These change from row to row, and such columns take longest to write.
    computed = {"period": "t_start + 1", "t_stop": "t_start + width"}
    if table.name != PERIODS or (shape.clock, shape.width) != ("INTEGER", "INTEGER"):
        computed = {}
    for column in table.columns:
        if column.name not in lent:
            yield replace(column, coded=column.is_listed, computed=computed.get(column.name))
