"""A text file read under its set-up files: their names, labels, implied decimals and missing values."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from sojourn.schemas.errors import DataError
from sojourn.warehouse.readers.base import Numbers, Reader, Request
from sojourn.warehouse.readers.delimited import Delimited
from sojourn.warehouse.readers.dictionaries import read_layout
from sojourn.warehouse.readers.files import File
from sojourn.warehouse.readers.fixed import FixedWidth
from sojourn.warehouse.readers.values import BLANKS, NOT_A_NUMBER

_HEADED = (".csv", ".tsv")


class Described(Reader):
    def __init__(self, file: File, request: Request, dictionaries: Sequence[File]) -> None:
        super().__init__(file, request)
        # IPUMS and the NLS describe a CSV extract too; its values need no decimals added.
        layout = self._layout = read_layout(dictionaries, request.place, labels_suffice=file.suffix in _HEADED)
        first_line = (layout.inline_line or 1) if file in dictionaries else layout.first_line
        self._has_header = file.suffix in _HEADED and (not layout.fields or _starts_with_name(file, layout.fields))
        self._inner: Reader
        if self._has_header:
            self._inner = Delimited(file, request)
        elif layout.is_fixed:
            self._inner = FixedWidth(file, request, layout, first_line)
        else:
            self._inner = Delimited(file, request, [field.name for field in layout.fields.values()], first_line)
        self.format, self.names, self.unnamed = self._inner.format, self._inner.names, self._inner.unnamed
        self.skipped, self.warnings = self._inner.skipped, self._inner.warnings
        self._used = request.mentions.among(self.names)
        for name in self.names:
            if label := layout.labels.get(name.casefold()):
                self.labels[name] = label
            if labels := layout.label_sets.get(layout.label_set_of.get(name.casefold(), "\0")):
                self.value_labels[name] = labels
            if codes := layout.missing.get(name.casefold()):
                self.missing[name] = codes
        if layout.not_applied and layout.fields:
            self.warn(
                f"{len(layout.not_applied):,} statement(s) that change or drop values were not applied (the first: "
                f"{layout.not_applied[0]}). Set-up files are never run: use [source] missing and where."
            )

    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        scaled = {name for name in names if self._scale(name) != (0, 1)}
        unscaled = dict(numbers)
        n_rows = 0
        for batch in self._inner.batches(names, unscaled):
            if isinstance(self._inner, FixedWidth):
                self._check_alignment(batch, n_rows)
            yield batch.with_columns(self._scaled(batch[name], n_rows) for name in scaled)
            n_rows += batch.height
            unscaled.clear()
            unscaled.update({name: dtype for name, dtype in numbers.items() if name not in scaled})

    def _scale(self, name: str) -> tuple[int, float]:
        key = name.casefold()
        if self._has_header or self._layout.fields[key].is_text:
            return 0, 1
        return self._layout.fields[key].decimals, self._layout.divisors.get(key, 1)

    def _scaled(self, values: pl.Series, before: int) -> pl.Series:
        text = values.cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        decimals, divisor = self._scale(values.name)
        self._refuse(text, numbers.is_null() & ~text.is_in(list(BLANKS | NOT_A_NUMBER)), before)
        # A point in the field overrides the implied one.
        by = np.where(text.str.contains(".", literal=True).fill_null(False).to_numpy(), 1, 10.0**decimals) * divisor
        # Polars multiplies by the reciprocal, which would turn 1475.59 into 1475.5900000000001.
        return pl.Series(values.name, numbers.to_numpy() / by, nan_to_null=True)

    def _check_alignment(self, batch: pl.DataFrame, before: int) -> None:
        """A blank or a sign between a number's digits means that the columns are not where the dictionary says."""
        for name in self._used.intersection(batch.columns):
            values = batch[name]
            if values.dtype == pl.String and not self._layout.fields[name.casefold()].is_text:
                self._refuse(values, values.str.contains(r"^ *-?[0-9]+( +-?|-)[0-9]+ *$"), before)

    def _refuse(self, text: pl.Series, bad: pl.Series, before: int) -> None:
        if bad.any():
            at, field = bad.arg_true()[0], self._layout.fields[text.name.casefold()]
            columns = f" (columns {field.first} to {field.last})" if field.first else ""
            raise DataError(
                f"{self.file}, record {before + at + 1}: {text.name}{columns} should be a number, not {text[at]!r}. "
                f"Check that {self.request.place} dictionary describes this file."
            )


def _starts_with_name(file: File, names: Iterable[str]) -> bool:
    start = file.start(200).decode("utf-8-sig", "replace").lstrip('" ').casefold()
    return start.startswith(tuple(names))
