"""R's .rds and .rda files. `rdata` parses one whole; its own conversion would stumble on any model saved beside."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from rdata.parser import CharFlags, RObject, RObjectType, parse_data

from sojourn.schemas.errors import DataError, StudyError, listing, nearest
from sojourn.schemas.study.section import code_text
from sojourn.schemas.text import decode_leniently
from sojourn.warehouse.readers.base import Numbers, Reader, Request, batch_rows
from sojourn.warehouse.readers.clocks import R_EPOCH, moments
from sojourn.warehouse.readers.files import File

# What the parser raises on bytes that it cannot follow.
_FAULTS = (ArithmeticError, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)
_PLAIN = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)


@dataclass
class RVector:
    """An R object with its attributes at hand."""

    node: RObject
    encoding: str | None
    attributes: dict[str, "RVector"] = field(init=False)

    def __post_init__(self) -> None:
        self.node = self.node.referenced_object or self.node
        self.attributes = _pairs(self.node.attributes, self.encoding)

    def attribute(self, name: str) -> list[Any]:
        found = self.attributes.get(name)
        return found.values().to_list() if found and found.is_plain else []

    @property
    def is_plain(self) -> bool:
        return self.node.info.type in _PLAIN

    @property
    def is_frame(self) -> bool:
        return "data.frame" in self.attribute("class")

    def members(self) -> list[tuple[str, "RVector"]]:
        nodes = self.node.value if self.node.info.type == RObjectType.VEC else []
        names = self.attribute("names") or [str(n + 1) for n in range(len(nodes))]
        return [(name or "", RVector(node, self.encoding)) for name, node in zip(names, nodes, strict=False)]

    def values(self) -> pl.Series:
        if self.node.info.type == RObjectType.STR:
            return pl.Series([_text(node, self.encoding) for node in self.node.value], dtype=pl.String)
        array = self.node.value
        return pl.Series(np.ma.getdata(array)).scatter(np.flatnonzero(np.ma.getmaskarray(array)), None)


def _text(node: RObject, encoding: str | None) -> str | None:
    content: bytes | None = node.value
    if content is None:
        return None
    if encoding and not node.info.gp & (CharFlags.UTF8 | CharFlags.LATIN1):
        return content.decode(encoding, "replace")
    return decode_leniently(content)


def _pairs(node: RObject | None, encoding: str | None) -> dict[str, RVector]:
    pairs = {}
    while node is not None and node.info.type == RObjectType.LIST and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        pairs[_text(symbol.value, encoding) or ""] = RVector(node.value[0], encoding)
        node = node.value[1]
    return pairs


def unserialize(content: bytes, file: File, encoding: str | None = None) -> RVector:
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = parse_data(content)
    except _FAULTS as error:
        raise DataError(
            f"{file}: cannot be read as an R file ({str(error)[:80]}). It may be damaged or cut short; if not, save "
            "the data frame alone with saveRDS()."
        ) from None
    native = parsed.extra.encoding or ""
    return RVector(parsed.object, encoding or (native if native.upper().startswith("CP125") else None))


def take_labels(reader: Reader, name: str, vector: RVector) -> None:
    """The labels and user-missing codes that haven keeps in attributes."""
    if label := vector.attribute("label"):
        reader.labels[name] = str(label[0])
    if "labels" in vector.attributes:
        named = zip(vector.attribute("labels"), vector.attributes["labels"].attribute("names"), strict=False)
        reader.value_labels[name] = {code_text(code): label for code, label in named if code == code and label}
    codes = [code if isinstance(code, str) else (code, code) for code in vector.attribute("na_values")]
    if span := vector.attribute("na_range"):
        codes.append((span[0], span[-1]))
    if codes:
        reader.missing[name] = codes


class RFile(Reader):
    format = "r"

    def __init__(self, file: File, request: Request) -> None:
        super().__init__(file, request)
        with file.open() as stream:
            frame = self._choose(unserialize(stream.read(), file, request.options.encoding))
        parts = [part for name, vector in frame.members() for part in self._parts(name, vector)]
        rows = frame.attributes.get("row.names")
        if rows and rows.node.info.type == RObjectType.STR and "rownames" not in frame.attribute("names"):
            parts.append(("rownames", rows, rows.values()))
        if len({len(values) for _, _, values in parts}) != 1:
            raise DataError(f"{file}: the data frame has no columns, or columns of different lengths.")
        self.name_columns([name for name, _, _ in parts])
        columns = []
        for name, (_, vector, values) in zip(self.names, parts, strict=True):
            take_labels(self, name, vector)
            columns.append(self._typed(values.alias(name), vector))
        self._frame = pl.DataFrame(columns)

    def _choose(self, top: RVector) -> RVector:
        if top.is_frame:
            return top
        objects = _pairs(top.node, top.encoding) or dict(top.members())
        frames = {name: found for name, found in objects.items() if found.is_frame}
        asked, place = None if self.file.member else self.request.options.member, self.request.place
        if not frames:
            raise DataError(f"{self.file}: it holds no data frame. Make one with as.data.frame(), and save that.")
        if asked is None and len(frames) > 1:
            raise DataError(f"{self.file} holds the data frames {listing(frames)}. Name one with {place} member.")
        if asked is not None and asked not in frames:
            raise StudyError(f"{place} member: {self.file} holds no data frame {asked!r}. {nearest(asked, frames)}")
        return frames[asked or next(iter(frames))]

    def _parts(self, name: str, vector: RVector) -> Iterator[tuple[str, RVector, pl.Series]]:
        """A matrix, such as a Surv object, or an inner data frame gives several columns."""
        if vector.is_frame:
            for inner, part in vector.members():
                yield from self._parts(f"{name}_{inner}", part)
        elif not vector.is_plain:
            self.warn(f"{self.file}: the column {name} is not a plain vector, and was left out.")
        elif len(shape := vector.attribute("dim")) == 2 and shape[1] > 1:
            names = vector.attributes["dimnames"].members()[-1][1] if "dimnames" in vector.attributes else None
            for at, title in enumerate(names.values() if names and names.is_plain else range(1, shape[1] + 1)):
                yield f"{name}_{title}", vector, vector.values().slice(at * shape[0], shape[0])
        else:
            yield name, vector, vector.values()

    def _typed(self, values: pl.Series, vector: RVector) -> pl.Series:
        classes = vector.attribute("class")
        if "factor" in classes:
            levels = dict(enumerate(vector.attribute("levels"), 1))
            return values.replace_strict(levels, default=None, return_dtype=pl.String)
        if "integer64" in classes:
            whole = pl.Series(values.name, values.to_numpy().view(np.int64))
            return whole.set(whole == -(2**63), None)
        if "Date" in classes:
            return moments(self, values.floor() * 86_400.0, R_EPOCH)
        if "POSIXct" in classes:
            return self._local(moments(self, values, R_EPOCH), next(iter(vector.attribute("tzone")), ""))
        return values

    def _local(self, times: pl.Series, zone: str | None) -> pl.Series:
        try:
            if zone:
                return times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        except pl.exceptions.PolarsError:
            pass
        if (times != times.dt.truncate("1d")).any():
            self.doubts[times.name] = "holds times in no known zone, which were read as UTC. In R, set its tzone"
        return times

    def batches(self, names: Sequence[str], numbers: Numbers) -> Iterator[pl.DataFrame]:
        return pl.DataFrame([self._frame[name] for name in names]).iter_slices(batch_rows(len(names)))
