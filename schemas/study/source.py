"""The `[source]` table of a study file: which files to read, and how."""

from typing import Literal

from pydantic import Field, field_validator

from sojourn.schemas.study.section import Code, Expr, OneOrMore, Pairs, Section

Format = Literal["delimited", "parquet", "arrow", "excel", "stata", "spss", "por", "sas", "xport", "r"]

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


class Files(Section):
    """Files to stack, and how to read them. What is left out is detected."""

    path: OneOrMore[str] = Field(default_factory=list)
    format: Format | None = None
    member: str | None = None
    dictionary: OneOrMore[str] = Field(default_factory=list)
    delimiter: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    skip: int | None = Field(None, ge=0, le=10_000)
    sheet: str | int | None = None
    short_lines: Literal["refuse", "pad"] = "refuse"
    labels: bool = False

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str) -> str:
        delimiter = _DELIMITERS.get(given, given)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise ValueError('should be one character, "tab" or "space"')
        return delimiter

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, given: str) -> str:
        try:
            "a".encode(given)
        except (LookupError, ValueError):
            raise ValueError(f'{given!r} is not an encoding. Some are "utf-8", "cp1252" and "cp1251"') from None
        return given


class Join(Files):
    """A further file, with at most one row for each key, whose columns are added to the source's rows."""

    path: OneOrMore[str] = Field(min_length=1)
    on: Pairs[str] = Field(min_length=1)  # a column of the source -> the column of this file
    columns: list[str] | dict[str, str] | None = None  # a table renames: new name -> the column of this file
    suffix: str = ""
    unmatched: Literal["keep", "refuse"] = "keep"
    keep: Literal["source", "all"] = "source"


class Source(Files):
    layout: Literal["wide", "long", "episodes", "durations", "periods"] = "wide"
    id: OneOrMore[str] = Field(default_factory=list)
    missing: dict[str, OneOrMore[Code]] | OneOrMore[Code] = Field(default_factory=list)
    where: Expr | None = None
    columns: list[str] | None = None
    date_format: str | None = None
    join: OneOrMore[Join] = Field(default_factory=list)
