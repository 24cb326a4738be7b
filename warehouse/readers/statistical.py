"""Stata, SPSS and SAS files, through ReadStat. Special and user-defined missing values arrive as NULL."""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl
import pyreadstat

from sojourn.schemas.errors import DataError
from sojourn.schemas.study.section import code_text
from sojourn.warehouse.readers.base import Numbers, Reader, Request, batch_rows
from sojourn.warehouse.readers.files import File

_FORMATS: dict[str, tuple[str, Any]] = {
    "stata": ("Stata", pyreadstat.read_dta),
    "spss": ("SPSS", pyreadstat.read_sav),
    "por": ("SPSS portable", pyreadstat.read_por),
    "sas": ("SAS", pyreadstat.read_sas7bdat),
    "xport": ("SAS transport", pyreadstat.read_xport),
}
# Stata's calendar periods count from 1960; as dates they mean the same whatever `[episodes] unit` is.
_MONTHS_IN = {"%tm": 1, "%tq": 3, "%th": 6}


class Statistical(Reader):
    def __init__(self, file: File, request: Request, format: str, catalogs: Sequence[File] = ()) -> None:
        super().__init__(file, request)
        self.format = format
        self._path = file.unpacked(request.scratch)
        self._encoding = request.options.encoding
        meta = self._read(metadataonly=True)[1]
        self.name_columns([name or "" for name in meta.column_names])
        self._stored = dict(zip(self.names, meta.column_names, strict=True))
        self._formats = {name: meta.original_variable_types.get(self._stored[name]) or "" for name in self.names}
        self._n_rows = meta.number_rows
        self.labels = {name: label for name, label in zip(self.names, meta.column_labels, strict=True) if label}
        label_sets = dict(meta.value_labels)
        for catalog in catalogs:
            label_sets |= self._call(catalog, pyreadstat.read_sas7bcat, catalog.unpacked(request.scratch))[
                1
            ].value_labels
        for name, stored in self._stored.items():
            if labels := label_sets.get(meta.variable_to_label.get(stored)):
                self.value_labels[name] = {code_text(code): str(label) for code, label in labels.items()}
        if format == "xport" and self._path.stat().st_size % 80:
            raise DataError(f"{file}: a SAS transport file is made of 80-byte records, so this one is cut short.")

    def _read(self, **options: Any) -> tuple[dict[str, Any], Any]:
        return self._call(self.file, _FORMATS[self.format][1], self._path, **options)

    def _call(self, file: File, read: Any, path: object, **options: Any) -> tuple[dict[str, Any], Any]:
        encoding = {"encoding": self._encoding} if self._encoding and self.format != "por" else {}
        try:
            result: tuple[dict[str, Any], Any] = read(str(path), output_format="dict", **encoding, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            about_text = isinstance(error, UnicodeError) or "encoding" in str(error) or "character set" in str(error)
            mend = f"Set {self.request.place} encoding." if about_text else "It may be damaged or cut short."
            if not about_text or self._encoding or self.format == "por":
                raise DataError(
                    f"{file}: cannot be read as a {_FORMATS[self.format][0]} file: {error}. {mend}"
                ) from None
            self._encoding = "cp1252"
            self.warn(f"{file} is not in the encoding it declares and was read as Windows-1252. {mend}")
            return self._call(file, read, path, **options)
        return result

    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        stored, rows, done = [self._stored[name] for name in names], batch_rows(len(names)), 0
        subset = {"usecols": stored} if len(names) < len(self.names) else {}
        while not self._n_rows or done < self._n_rows:
            values = self._read(row_offset=done, row_limit=rows, **subset)[0]
            batch = pl.DataFrame([self._series(name, values.pop(self._stored[name], [])) for name in names])
            done += batch.height
            yield batch
            if batch.height < rows:
                break
        if self._n_rows and done < self._n_rows:
            raise DataError(f"{self.file}: it declares {self._n_rows:,} rows and holds {done:,}. It is cut short.")

    def _series(self, name: str, values: Any) -> pl.Series:
        series = pl.Series(name, values, strict=False)
        if (months := _MONTHS_IN.get(self._formats[name].replace("-", "")[:3])) and series.dtype.is_numeric():
            month = pl.first().cast(pl.Int64, strict=False) * months
            return series.to_frame().select(pl.date(1960 + month // 12, month % 12 + 1, 1).alias(name)).to_series()
        return series
