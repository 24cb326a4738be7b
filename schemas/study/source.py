"""The `[source]` table of a study file: which files to read, and how."""

from typing import Literal

from pydantic import Field, field_validator

from sojourn.schemas.study.section import Code, Expr, OneOrMore, Pairs, Section

Format = Literal["delimited", "parquet", "arrow", "excel", "stata", "spss", "por", "sas", "xport", "r"]

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


class Files(Section):
    """Files to stack, and how to read them. What is left out is detected."""

    path: OneOrMore[str] = Field(default_factory=list)
    """A file, a glob or a list, relative to the study file. A backslash may stand for `/`."""
    format: Format | None = None
    """The files' format."""
    member: str | None = None
    """The file inside a zip, if it has several; a glob stacks them. In an R file, the data frame."""
    dictionary: OneOrMore[str] = Field(default_factory=list)
    """The set-up file of a file with no header, or a list of them."""
    delimiter: str | None = None
    """One character, `"tab"`, or `"space"` for any run of blanks."""
    encoding: str | None = None
    """Such as `"cp1251"`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    skip: int | None = Field(None, ge=0, le=10_000)
    """The number of lines above the header."""
    sheet: str | int | None = None
    """A sheet's name, or its number from 1. Left out, it is the one with the study's columns."""
    short_lines: Literal["refuse", "pad"] = "refuse"
    """`"pad"` accepts fixed-width lines that lack their last blanks."""
    labels: bool = False
    """Whether to store value labels in place of their codes."""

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
    """The file, a glob or a list."""
    on: Pairs[str] = Field(min_length=1)
    """The key: a name, a list, or a table of the source's column = this file's. It may be a column that an earlier join
    added."""
    columns: list[str] | dict[str, str] | None = None
    """A list to choose, or a table of new name = this file's column. Left out, it is all but the key."""
    suffix: str = ""
    """Added to each new name."""
    unmatched: Literal["keep", "refuse"] = "keep"
    """What becomes of a source row that finds no match. If it is kept, the new columns are missing."""
    keep: Literal["source", "all"] = "source"
    """`"all"` adds the file's people whom the source lacks, after the source's rows. `on` must then include the id."""


class Source(Files):
    layout: Literal["wide", "long", "episodes", "durations", "periods"] = "wide"
    """What a row is."""
    id: OneOrMore[str] = Field(default_factory=list)
    """One column or several, joined with `-` and kept as written: `007` and `7` are two people, but `7.0` is `7`. Left
    out, it is the row's number from 1. A blank id is refused, and so is a repeated one in a wide file."""
    missing: dict[str, OneOrMore[Code]] | OneOrMore[Code] = Field(default_factory=list)
    """Codes that mean no value: a list for every column, or a table such as `{ age = [999], "s{wave}" = [9] }`. They
    never apply to the id. `9` also matches `9.0` and the text `"9"`, and words match in any case."""
    where: Expr | None = None
    """An expression for the rows to keep, after `missing`. Rows where it is false or NULL are left out and counted."""
    columns: list[str] | None = None
    """What to store beyond the columns that the study mentions: names, `"emp{wave}"` or `"tjb1_*"`, or `[]` for no
    more. Left out, it is all."""
    date_format: str | None = None
    """How dates are spelt, such as `"%d/%m/%Y"`; or `"excel"`, `"stata"`, `"sas"` or `"r"` for a count of days."""
    join: OneOrMore[Join] = Field(default_factory=list)
    """Further files, whose columns are added to the source's rows."""
