"""Arrays of any type that are kept exactly: coordinates, bounds, classes and text."""

import json
import math
import zlib
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fctn_cli.arrays import Array, Region, extent, slabs
from fctn_cli.compression.coding.integers import pack_integers, unpack_integers
from fctn_cli.compression.coding.planes import pack_planes, unpack_planes
from fctn_cli.compression.encoded import Box, Held, Streams
from fctn_cli.compression.layout import MOST_AXES, PIECE_ENTRIES, even_counts, overlaps

TEXT = np.dtype(object)  # strings of any length
CODINGS = ("planes", "integers", "text")
PART_ENTRIES = 1 << 21  # A part is coded and decoded whole.
FEWEST_PREDICTED = 1 << 10  # A smaller part cannot pay for the integer coder's tables.
DEFLATION = 6


class Readable(Protocol):
    def __getitem__(self, region: Region, /) -> Any: ...


@dataclass(frozen=True)
class Part(Box):
    coding: str
    streams: Streams  # just one


@dataclass(frozen=True)
class ExactArray:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, data: Readable, shape: tuple[int, ...], dtype: np.dtype[Any]) -> "ExactArray":
        """Code `data`, a part at a time."""
        regions = [] if 0 in shape else slabs(shape, PART_ENTRIES) if shape else [()]
        return cls(shape, dtype, tuple(_pack(np.asarray(data[region], dtype), region) for region in regions))

    def __getitem__(self, region: Region, /) -> Array:
        """Return a region that gives a start and a stop on every axis."""
        values = np.empty(extent(region), self.dtype)
        for index, source, target in overlaps((part.region for part in self.parts), region):
            values[target] = _unpack(self.parts[index], self.dtype)[source]
        return values


def _pack(values: Array, region: Region) -> Part:
    if values.dtype == TEXT:
        streams = {"text": zlib.compress(json.dumps(values.ravel().tolist()).encode(), DEFLATION)}
    else:
        streams = {"planes": pack_planes(values, DEFLATION)}
        shape = _long_axes(values.shape)
        if _fits_integers(values.dtype) and 2 <= len(shape) <= MOST_AXES and values.size >= FEWEST_PREDICTED:
            # The bits of a float rise with its size, so a smooth field is smooth as integers too.
            integers = values.astype(values.dtype.newbyteorder("=")).view(f"i{values.itemsize}").reshape(shape)
            streams["integers"] = pack_integers(integers, even_counts(shape, PIECE_ENTRIES), predicted=True)
    coding = min(streams, key=lambda name: len(streams[name]))
    return Part(tuple(part.start for part in region), values.shape, coding, Held((streams[coding],)))


def _unpack(part: Part, dtype: np.dtype[Any]) -> Array:
    (stream,) = part.streams.read()
    if (part.coding == "text") != (dtype == TEXT) or (part.coding == "integers" and not _fits_integers(dtype)):
        raise ValueError("The part's coding does not suit its type.")
    if part.coding == "planes":
        return unpack_planes(stream, math.prod(part.shape), dtype).reshape(part.shape)
    if part.coding == "integers":
        integers = unpack_integers(stream, _long_axes(part.shape)).astype(f"i{dtype.itemsize}")
        return integers.view(dtype.newbyteorder("=")).reshape(part.shape)
    words = json.loads(zlib.decompress(stream))
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise ValueError("The part holds no list of strings.")
    return np.array(words, TEXT).reshape(part.shape)


def _fits_integers(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biuf" and dtype.itemsize <= 4


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length > 1)
