"""Batches as fixed-width records, which is how Stata and SPSS store rows."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]


def number_bytes(column: pa.Array, type: str, missing: float) -> Bytes:
    values = column.to_numpy(zero_copy_only=False)
    stored: Bytes = np.where(np.isnan(values), missing, values).astype(type)[:, None].view(np.uint8)
    return stored


def text_bytes(column: pa.Array, width: int, padding: bytes) -> Bytes:
    texts = column.cast(pa.large_binary()).fill_null(b"")
    ends = np.frombuffer(texts.buffers()[1], np.int64)[texts.offset : texts.offset + len(texts) + 1]
    cells = np.full((len(texts), width), padding[0], np.uint8)
    cells[np.arange(width) < np.diff(ends)[:, None]] = np.frombuffer(texts.buffers()[2], np.uint8)[ends[0] : ends[-1]]
    return cells


def records(columns: Sequence[Bytes]) -> bytes:
    return np.hstack(columns).tobytes()
