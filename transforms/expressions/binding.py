"""An expression over a relation: the SQL that means what its author meant, and its type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import duckdb

from sojourn.schemas.errors import StudyError
from sojourn.schemas.sql import identifier, mentioned
from sojourn.transforms.expressions.syntax import Syntax
from sojourn.transforms.expressions.text_dates import with_dates

# Faults of a value, which only show when a query runs.
VALUE_FAULTS = (duckdb.DataError, duckdb.InvalidInputException)
NUMBERS = ("INTEGER", "BIGINT", "DOUBLE")

_TYPES = {
    **dict.fromkeys(
        ("BOOLEAN", "TINYINT", "UTINYINT", "SMALLINT", "USMALLINT", "INTEGER", '"NULL"', "NULL"), "INTEGER"
    ),
    **dict.fromkeys(("UINTEGER", "BIGINT"), "BIGINT"),
    **dict.fromkeys(("UBIGINT", "HUGEINT", "UHUGEINT", "FLOAT", "DOUBLE", "DECIMAL"), "DOUBLE"),
    **dict.fromkeys(("VARCHAR", "ENUM", "UUID", "TIME"), "VARCHAR"),
    **dict.fromkeys(("DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"), "DATE"),
}


def stored_type(kind: str) -> str | None:
    """The type in which the tables hold a value of DuckDB's type; None if they cannot."""
    return None if kind.endswith("]") else _TYPES.get(re.split(r"[( ]", kind)[0])


def storable(kind: str, text: str, place: str) -> str:
    if (stored := stored_type(kind)) is None:
        raise StudyError(f"{place}: {text!r} gives {kind}, and should give one number, text or date.")
    return stored


def types_of(con: duckdb.DuckDBPyConnection, relation: str) -> dict[str, str]:
    return {name: kind for name, kind, *_ in con.execute(f"DESCRIBE SELECT * FROM {relation}").fetchall()}


def first_line(error: duckdb.Error) -> str:
    return re.sub(r"^[\w ]+ Error: ", "", str(error).splitlines()[0]).rstrip(".!") + "."


def value_fault(error: duckdb.Error, sql: str) -> str:
    """Why a value failed. A word of the expression's own that is no number is mostly a value label."""
    message = first_line(error)
    word = re.match(r"Could not convert string ('.*') to (U?INT|DOUBLE)", message)
    hint = " It meets a column of numbers. For a value label, write its code, or set [source] labels = true."
    return message + hint * bool(word and word[1] in sql)


def bracketed(sql: str) -> str:
    # It may end in a comment.
    return f"({sql}\n)" if "--" in sql else f"({sql})"


@dataclass(frozen=True)
class Binder:
    con: duckdb.DuckDBPyConnection
    date_format: str | None
    ids: Sequence[str]
    # The WINDOW clause that expressions may use.
    windows: str = ""

    def bind(self, sql: str, relation: str, place: str, text: str) -> tuple[str, str]:
        """The SQL and its type. `text` is the expression as the study has it; `relation` has a column `__row`."""
        kind, types = self._type(sql, relation), types_of(self.con, relation)
        used = {name: types[name] for name in mentioned(bracketed(sql), types)}
        if "VARCHAR" in used.values():
            syntax = Syntax.of(sql, place, (), self.windows)
            sql = with_dates(self.con, syntax, relation, self.date_format, place, isinstance(kind, str))
            kind = kind if sql == syntax.text else self._type(sql, relation)
        if not isinstance(kind, str) and "BOOLEAN" in used.values():
            counted = self._counting(sql, [name for name in used if used[name] == "BOOLEAN"], place)
            if isinstance(again := self._type(counted, relation), str):
                sql, kind = counted, again
        if not isinstance(kind, str):
            texts = [name for name in used if used[name] == "VARCHAR"]
            raise StudyError(f"{place}: {self._explain(kind, text, relation, texts)}")
        return sql, kind

    def _type(self, sql: str, relation: str) -> str | duckdb.Error:
        try:
            query = f"DESCRIBE SELECT __row, {bracketed(sql)} FROM {relation} {self.windows}"
            return ", ".join(kind for _, kind, *_ in self.con.execute(query).fetchall()[1:])
        except duckdb.Error as error:
            return error

    def _counting(self, sql: str, flags: Sequence[str], place: str) -> str:
        """The expression with these true-or-false columns as 1 and 0."""
        syntax, folded = Syntax.of(sql, place, (), self.windows), {name.casefold() for name in flags}
        nodes = (node for node in syntax.references() if node["column_names"][-1].casefold() in folded)
        return syntax.edited((*syntax.span(node), f"CAST({syntax.written(node)} AS INTEGER)") for node in nodes)

    def _explain(self, error: duckdb.Error, text: str, relation: str, texts: Sequence[str]) -> str:
        message = first_line(error)
        if "GROUP BY" in message:
            over = "OVER person or a group" if self.windows else "OVER (), as in avg(age) OVER ()"
            return f"{text!r} sums up many rows. For a value on each row, add {over}."
        hint = ""
        for name in texts if "VARCHAR" in message else ():
            if name in self.ids:
                hint += f" The id is text: write CAST({name} AS BIGINT)."
            elif (word := stray_word(self.con, f"SELECT {identifier(name)} AS v FROM {relation}")) is not None:
                hint += f" {name} is text, since it holds {word!r}. Mend that, or list it under [source] missing."
        if "nested" in message:
            hint = " Give the inner one a name under [derive]."
        return f"{text!r} is not a column, and fails as an expression: {message}{hint}"


def stray_word(con: duckdb.DuckDBPyConnection, values: str, numbers_a_word: int = 0) -> str | None:
    """A word among the distinct values `v` of a query, if more than so many are numbers for each word."""
    ((n_numbers, n_words, word),) = con.execute(
        "SELECT count(n), count(v) - count(n), min(v) FILTER (n IS NULL) "
        f"FROM (SELECT DISTINCT v, TRY_CAST(v AS DOUBLE) AS n FROM ({values}))"
    ).fetchall()
    return word if numbers_a_word * n_words < n_numbers else None
