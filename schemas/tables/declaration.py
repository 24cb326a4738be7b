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

    @property
    def definition(self) -> str:
        hint = " USING COMPRESSION rle" if self.in_runs and self.type != "VARCHAR" else ""
        return f"{identifier(self.name)} {self.type}{hint}"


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
        table = f"{identifier(schema)}.{identifier(self.name)}"
        columns = ", ".join(column.definition for column in self.columns)
        comments = (
            f"COMMENT ON COLUMN {table}.{identifier(column.name)} IS {literal(column.comment)}"
            for column in self.columns
        )
        made = f"CREATE OR REPLACE TABLE {table} ({columns})"
        return ";\n".join([made, f"COMMENT ON TABLE {table} IS {literal(self.comment)}", *comments])
