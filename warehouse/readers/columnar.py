"""Parquet and Arrow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl
import pyarrow as pa
import pyarrow.parquet as parquet

from sojourn.schemas.errors import DataError
from sojourn.warehouse.readers.base import Numbers, Reader, Request, batch_rows
from sojourn.warehouse.readers.files import File


class Columnar(Reader):
    def __init__(self, file: File, request: Request, format: str) -> None:
        super().__init__(file, request)
        self.format = format
        self._path = file.unpacked(request.scratch)
        with self._opened() as opened:
            schema = opened.schema_arrow if format == "parquet" else opened.schema
        self.name_columns(schema.names)
        self._stored = dict(zip(self.names, schema.names, strict=True))
        for name, field in zip(self.names, schema, strict=True):
            metadata = field.metadata or {}
            if label := metadata.get(b"label") or metadata.get(b"description"):
                self.labels[name] = label.decode(errors="replace")
            if metadata.get(b"ARROW:extension:name") == b"arrow.r.vctrs":
                from sojourn.warehouse.readers.rfiles import take_labels, unserialize

                take_labels(self, name, unserialize(metadata.get(b"ARROW:extension:metadata", b""), file))

    @contextmanager
    def _opened(self) -> Iterator[parquet.ParquetFile | pa.ipc.RecordBatchFileReader | pa.RecordBatchReader]:
        try:
            with pa.OSFile(str(self._path)) as stream:
                if self.format == "parquet":
                    yield parquet.ParquetFile(stream, pre_buffer=False, buffer_size=2**16)
                else:
                    yield (pa.ipc.open_file if self.file.start(6) == b"ARROW1" else pa.ipc.open_stream)(stream)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno is not None:
                raise
            raise DataError(f"{self.file}: not a whole {self.format.title()} file: {error}") from None

    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        stored, rows = [self._stored[name] for name in names], batch_rows(len(names))
        with self._opened() as opened:
            if self.format == "parquet":
                batches = opened.iter_batches(rows, self.file.row_groups, columns=stored)
            elif isinstance(opened, pa.ipc.RecordBatchFileReader):
                batches = map(opened.get_batch, range(opened.num_record_batches))
            else:
                batches = opened
            for batch in batches:
                # An extension type, as R and pandas write them, is read as the plain values that it wraps.
                plain = [getattr(column, "storage", column) for column in batch.select(stored).columns]
                yield from pl.DataFrame(pa.record_batch(plain, names=list(names))).iter_slices(rows)
