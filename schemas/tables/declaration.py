"""How a table is declared."""

from dataclasses import dataclass

from sojourn.schemas.sql import identifier, literal

# What rounding may put a DOUBLE outside its range by.
SLACK = 1e-9


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    comment: str
    nullable: bool = True
    minimum: float | None = None
    maximum: float | None = None
    values: tuple[str | int, ...] | None = None
    # Whether it stays the same over long runs of rows. DuckDB writes a quarter faster if it need not find that out.
    in_runs: bool = False
    # Further checks, each a name and a condition in SQL, which may use the row's other columns.
    rules: tuple[tuple[str, str], ...] = ()
    # Whether it is stored as an ENUM of its values.
    coded: bool = False
    # SQL by which DuckDB works it out from the row's other columns, if it is not stored.
    computed: str | None = None

    @property
    def is_listed(self) -> bool:
        """Whether it is text with declared values."""
        return self.type == "VARCHAR" and bool(self.values)

    @property
    def definition(self) -> str:
        kind = f"ENUM({', '.join(map(literal, self.values or ()))})" if self.coded else self.type
        if self.computed:
            return f"{identifier(self.name)} {kind} GENERATED ALWAYS AS ({self.computed})"
        return f"{identifier(self.name)} {kind}" + " USING COMPRESSION rle" * (self.in_runs and kind != "VARCHAR")


@dataclass(frozen=True)
class Declaration:
    name: str
    comment: str
    columns: tuple[Column, ...]
    key: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def create(self, schema: str = "main") -> str:
        """SQL that makes the table anew, empty and commented."""
        columns = ", ".join(column.definition for column in self.columns)
        made = f"CREATE OR REPLACE TABLE {identifier(schema)}.{identifier(self.name)} ({columns})"
        return ";\n".join([made, *self.comments(schema)])

    def comments(self, schema: str, kind: str = "TABLE") -> list[str]:
        table = f"{identifier(schema)}.{identifier(self.name)}"
        return [
            f"COMMENT ON {kind} {table} IS {literal(self.comment)}",
            *(f"COMMENT ON COLUMN {table}.{identifier(one.name)} IS {literal(one.comment)}" for one in self.columns),
        ]
