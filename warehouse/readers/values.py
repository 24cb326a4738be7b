"""One column's type, decided by all of its values and by one rule for every format."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from string import ascii_lowercase

import polars as pl

BLANKS = frozenset({"", "NA", "."})
# Missing among numbers, but ordinary words in a column of text.
NOT_A_NUMBER = frozenset(
    {"NaN", "nan", "NAN", "N/A", "n/a", "na", "<NA>", "NULL", "null", "\\N", "._"}
    | {f".{letter}" for letter in ascii_lowercase + ascii_lowercase.upper()}
)
# What a spreadsheet's failed formula leaves, in a column of any type.
ERRORS = frozenset({"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"})
_PADDING = " \t\r\n\0\x0b\x0c\u00a0\u2007\u202f\u3000\ufeff\u200b"
_EXACT = 2.0**53
_FEW = 50


def _spelling(decimal: str, group: str) -> str:
    plain = rf"([0-9]+[{decimal}]?[0-9]*|[{decimal}][0-9]+)([eE][+-]?[0-9]{{1,3}})?"
    grouped = rf"[1-9][0-9]{{0,2}}(([{group}][0-9]{{3}})+|([ '][0-9]{{3}})+)([{decimal}][0-9]+)?"
    return rf"^[+-]?({plain}|{grouped})$"


@dataclass
class Converter:
    """Converts one file's column batch by batch, and remembers what the batches so far allow it to be."""

    is_text: bool = False
    is_key: bool = False
    marks: str = ".,"  # the decimal marks under which every value so far is a number, the likelier first
    points_may_group: bool = False
    blanks: Collection[str] = BLANKS
    not_a_number: Collection[str] = NOT_A_NUMBER
    errors: Collection[str] = ERRORS

    dtype: pl.DataType = field(default_factory=pl.Null)
    stale: bool = False  # earlier batches were converted in a way that a later one ruled out
    marked: str | None = None  # a value with a point or a comma in it
    stray: str | None = None  # a value that kept a column of numbers from being one
    n_words: int = 0  # values in `not_a_number` that were read as missing
    word: str | None = None
    error: str | None = None  # a value in `errors` that was read as missing

    @property
    def parsed_as(self) -> pl.DataType | None:
        """The type that a reader may parse directly, because nothing is left to learn from the spelling."""
        if self.is_text or not {"NA", "."} <= set(self.blanks):
            return None
        if self.marks == "." and self.marked:
            return pl.Float64()
        return pl.Int64() if self.dtype in (pl.Int64, pl.Null) else None

    def convert(self, values: pl.Series) -> pl.Series:
        """As Int64, Float64, Date, Datetime or String; of type Null if it holds no value."""
        values = values.alias("values")  # Polars takes a name such as * or ^x$ for a pattern
        if values.dtype != pl.String:
            values = _plain(values)
        if self.is_text:
            converted = self._cleaned(as_text(values))
            if self.is_key and converted.str.ends_with(".0").any():  # an id that passed through a float
                converted = converted.str.replace(r"^([0-9]+)\.0$", "${1}")
        else:
            converted = self._from_text(values) if values.dtype == pl.String else values
        if converted.null_count() == len(converted):
            return pl.Series(values.name, dtype=pl.Null).extend_constant(None, len(values))
        dtype = wider(self.dtype, converted.dtype)
        if dtype is None:
            self.is_text = self.stale = True
        self.dtype = dtype or pl.String()
        return converted

    def _cleaned(self, text: pl.Series) -> pl.Series:
        text = _trimmed(text, self.blanks)
        if text.str.starts_with("#").any() and (failed := text.is_in(list(self.errors))).any():
            self.error = text.filter(failed)[0]
            return _without(text, failed)
        return text

    def _from_text(self, values: pl.Series) -> pl.Series:
        whole = values.cast(pl.Int64, strict=False)
        if whole.null_count() == values.null_count():
            return whole
        text = self._cleaned(values)
        whole = text.cast(pl.Int64, strict=False)
        if whole.null_count() == text.null_count():
            return whole
        distinct = text.drop_nulls().unique(maintain_order=True)
        if len(distinct) <= _FEW and not self.dtype.is_numeric() and self._only_words(distinct.to_list()):
            return self._keep_text(text)
        words = distinct.filter(distinct.is_in(list(self.not_a_number)))
        distinct = distinct.filter(~distinct.is_in(words.implode()))
        spelled = _ascii(distinct)
        fits = {mark: spelled.str.contains(self._spelling(mark)) for mark in self.marks}
        marks = "".join(mark for mark in self.marks if fits[mark].all())
        too_long = spelled.str.contains(r"^[+-]?[0-9]{19,}$") & spelled.cast(pl.Int64, strict=False).is_null()
        if not marks or too_long.any():
            return self._give_up(text, distinct, max(fits.values(), key=lambda fit: int(fit.sum())))
        self.stale |= self.marked is not None and marks[0] != self.marks[0]
        self.marks = marks
        if len(with_mark := distinct.filter(spelled.str.contains("[.,]"))):
            self.marked = self.marked or with_mark[0]
        if len(words):
            is_word = text.is_in(words.implode())
            self.n_words, self.word = self.n_words + int(is_word.sum()), words[0]
            text = _without(text, is_word)
        digits = _ascii(text).str.replace_all("[ ',]" if marks[0] == "." else "[ '.]", "").str.replace(",", ".")
        whole = digits.cast(pl.Int64, strict=False)
        return whole if whole.null_count() == digits.null_count() else _plain(digits.cast(pl.Float64))

    def _only_words(self, distinct: list[str]) -> bool:
        """Spares a column of named states the dozen queries that look for numbers."""
        spelled = "".join(distinct)
        has_digit = any(map(str.isdigit, spelled))
        return spelled.isascii() and not has_digit and any(value not in self.not_a_number for value in distinct)

    def _spelling(self, mark: str) -> str:
        return _spelling(".", ",") if mark == "." else _spelling(",", "." if self.points_may_group else " ")

    def _give_up(self, text: pl.Series, distinct: pl.Series, fits: pl.Series) -> pl.Series:
        others = distinct.filter(~fits)
        numerals = text.str.contains(r"^\W{0,2}[0-9][0-9., ]*(\W{0,2}| \w{1,3})$").sum()
        if len(others) and (self.dtype.is_numeric() or 2 * numerals > text.count()):
            self.stray = others[0]
        return self._keep_text(text)

    def _keep_text(self, text: pl.Series) -> pl.Series:
        self.stale |= self.dtype != pl.Null or self.n_words > 0
        self.is_text = True
        return text


def wider(one: pl.DataType, other: pl.DataType) -> pl.DataType | None:
    """The type that holds both; None if only the text as written does."""
    if one == other or other == pl.Null:
        return one
    if one == pl.Null:
        return other
    if one.is_numeric() and other.is_numeric():
        return pl.Float64()
    return pl.Datetime("us") if one.is_temporal() and other.is_temporal() else None


def as_text(values: pl.Series) -> pl.Series:
    """17.0 is '17', whatever its neighbours are."""
    text = values.cast(pl.String)
    return text.str.strip_suffix(".0") if values.dtype == pl.Float64 else text


def without_codes(
    values: pl.Series, codes: Sequence[str | tuple[float, float]], spared: Collection[str] = ()
) -> pl.Series:
    """NULL in place of these words and ranges of numbers, except for the values in `spared`."""
    if not codes or values.dtype.is_temporal():
        return values
    text = pl.first().cast(pl.String).str.strip_chars()
    number = pl.first() if values.dtype.is_numeric() else text.cast(pl.Float64, strict=False)
    unwanted = pl.any_horizontal(text == code if isinstance(code, str) else number.is_between(*code) for code in codes)
    if spared:
        unwanted &= ~pl.coalesce(number.cast(pl.String).str.strip_suffix(".0"), text).is_in(list(spared))
    return values.to_frame().select(pl.when(unwanted).then(None).otherwise(pl.first()).alias(values.name)).to_series()


def _plain(values: pl.Series) -> pl.Series:
    """A typed column in the narrowest of the stored types that loses nothing."""
    dtype = values.dtype
    if dtype in (pl.Int64, pl.Date, pl.Null):
        return values
    if dtype.is_integer() or dtype == pl.Boolean:
        whole = values.cast(pl.Int64, strict=False)
        return whole if whole.null_count() == values.null_count() else values.cast(pl.String)
    if isinstance(dtype, pl.Decimal) and dtype.scale == 0:
        return _plain(values.cast(pl.Int128))
    if dtype.is_numeric():
        numbers = values.cast(pl.Float64).fill_nan(None)
        if dtype == pl.Float32 and not (whole := numbers == numbers.floor()).all():
            # The 999.9 that was typed, and not its nearest 4-byte float, 999.900024.
            numbers = numbers.zip_with(whole.fill_null(True), values.cast(pl.String).cast(pl.Float64))
        is_whole = (numbers == numbers.floor()).all() and (numbers.abs() <= _EXACT).all()
        return numbers.cast(pl.Int64) if is_whole else numbers
    if dtype == pl.Datetime:
        moments = values.dt.replace_time_zone(None).cast(pl.Datetime("us"))
        return moments.cast(pl.Date) if (moments == moments.dt.truncate("1d")).all() else moments
    if dtype == pl.Duration:
        return _plain(values.dt.total_milliseconds() / 86_400_000)
    if dtype.is_nested():
        return values.to_frame("value").to_struct(values.name).struct.json_encode().str.slice(9).str.head(-1)
    return values.bin.encode("hex") if dtype == pl.Binary else values.cast(pl.String)


def _trimmed(text: pl.Series, blanks: Collection[str]) -> pl.Series:
    if text.head(200).n_unique() <= _FEW:  # states: a look at the few distinct values usually settles it
        distinct = text.unique().drop_nulls()
        if len(distinct) <= _FEW and all(v.isascii() and v == v.strip(_PADDING) and v not in blanks for v in distinct):
            return text
    text = text.str.strip_chars(_PADDING)
    if text.str.len_bytes().sum() != text.str.len_chars().sum():
        text = text.str.replace_all("\u00a0", " ", literal=True).str.normalize("NFC")
    blank = text.is_in(list(blanks))
    return _without(text, blank) if blank.any() else text


def _without(text: pl.Series, unwanted: pl.Series) -> pl.Series:
    return pl.select(pl.when(~unwanted).then(text).alias(text.name)).to_series()


def _ascii(text: pl.Series) -> pl.Series:
    """Full-width digits, narrow spaces and the typographic minus as their plain forms."""
    if text.str.len_bytes().sum() == text.str.len_chars().sum():
        return text
    # Superscripts would turn into digits too, and a footnote mark is not one.
    return text.str.replace_all(r"\p{No}", "?").str.normalize("NFKC").str.replace_many(["\u2212", "\u2019"], ["-", "'"])
