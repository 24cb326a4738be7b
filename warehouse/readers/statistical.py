"""Stata, SPSS and SAS files, through ReadStat. Stata's and SAS's special missing values arrive as NULL."""

from collections.abc import Iterator, Sequence
from typing import IO, Any

import polars as pl
import pyreadstat

from sojourn.schemas.errors import DataError
from sojourn.schemas.study.section import code_text
from sojourn.warehouse.readers.base import Numbers, Reader, Request, batch_rows
from sojourn.warehouse.readers.clocks import typed
from sojourn.warehouse.readers.files import File
from sojourn.warehouse.readers.transport import Values, height, portable_batches, xport_batches

_FORMATS: dict[str, tuple[str, Any]] = {
    "stata": ("Stata", pyreadstat.read_dta),
    "spss": ("SPSS", pyreadstat.read_sav),
    "por": ("SPSS portable", pyreadstat.read_por),
    "sas": ("SAS", pyreadstat.read_sas7bdat),
    "xport": ("SAS transport", pyreadstat.read_xport),
}


class Statistical(Reader):
    def __init__(self, file: File, request: Request, format: str, catalogs: Sequence[File] = ()) -> None:
        super().__init__(file, request)
        self.format = format
        self._path = file.unpacked(request.scratch)
        self._encoding = request.options.encoding
        meta = self._read(str(self._path), metadataonly=True)[1]
        self.name_columns([name or "" for name in meta.column_names])
        self._stored = dict(zip(self.names, meta.column_names, strict=True))
        self._meta = meta
        self._n_rows = meta.number_rows
        self.labels = {name: label for name, label in zip(self.names, meta.column_labels, strict=True) if label}
        label_sets = dict(meta.value_labels)
        for catalog in catalogs:
            path = str(catalog.unpacked(request.scratch))
            label_sets |= self._call(catalog, pyreadstat.read_sas7bcat, path)[1].value_labels
        for name, stored in self._stored.items():
            if labels := label_sets.get(meta.variable_to_label.get(stored)):
                self.value_labels[name] = {code_text(code): str(label) for code, label in labels.items()}
            if spans := meta.missing_ranges.get(stored):
                self.missing[name] = [s["lo"] if isinstance(s["lo"], str) else (s["lo"], s["hi"]) for s in spans]
        if format == "xport" and self._path.stat().st_size % 80:
            raise DataError(f"{file}: a SAS transport file is made of 80-byte records, so this one is cut short.")

    def _read(self, source: str | IO[bytes], **options: Any) -> tuple[Values, Any]:
        options |= {"user_missing": True} if self.format == "spss" else {}
        return self._call(self.file, _FORMATS[self.format][1], source, disable_datetime_conversion=True, **options)

    def _call(self, file: File, read: Any, source: str | IO[bytes], **options: Any) -> tuple[Values, Any]:
        encoding = {"encoding": self._encoding} if self._encoding and self.format != "por" else {}
        try:
            result: tuple[Values, Any] = read(source, output_format="dict", **encoding, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            about_text = isinstance(error, UnicodeError) or "encoding" in str(error) or "character set" in str(error)
            mend = f"Set {self.request.place} encoding." if about_text else "It may be damaged or cut short."
            if not about_text or self._encoding or self.format == "por":
                raise DataError(
                    f"{file}: cannot be read as a {_FORMATS[self.format][0]} file: {error}. {mend}"
                ) from None
            self._encoding = "cp1252"
            self.warn(f"{file} is not in the encoding it declares and was read as Windows-1252. {mend}")
            return self._call(file, read, source, **options)
        return result

    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        done = 0
        for values in self._values([self._stored[name] for name in names]):
            batch = pl.DataFrame([self._series(name, values.get(self._stored[name], [])) for name in names])
            done += batch.height
            yield batch
        if self._n_rows and done < self._n_rows:
            raise DataError(f"{self.file}: it declares {self._n_rows:,} rows and holds {done:,}. It is cut short.")

    def _values(self, stored: list[str]) -> Iterator[Values]:
        subset = {"usecols": stored} if len(stored) < len(self.names) else {}

        def read(source: str | IO[bytes], offset: int, limit: int) -> Values:
            return self._read(source, row_offset=offset, row_limit=limit, **subset)[0]

        if self.format == "xport":
            record = sum(self._meta.variable_storage_width.values())
            yield from xport_batches(self.file, read, record, batch_rows(record // 8))
        elif self.format == "por":
            yield from portable_batches(self.file, read, batch_rows(len(self.names)), self.request.scratch)
        else:
            rows, done = batch_rows(len(stored)), 0
            while not self._n_rows or done < self._n_rows:
                values = read(str(self._path), done, rows)
                done += rows
                yield values
                if height(values) < rows:
                    break

    def _series(self, name: str, values: Any) -> pl.Series:
        series, stored = pl.Series(name, values, strict=False), self._stored[name]
        if not series.dtype.is_numeric():
            return series
        if self._meta.readstat_variable_types.get(stored) == "float":
            series = series.cast(pl.Float32)
        return typed(self, series, self._meta.original_variable_types.get(stored) or "")
