"""A compressed cube as a Grid that expands what is asked for."""

import lzma
import math
import struct
import threading
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.compression.coding.integers import unpack_integers
from fctn_cli.compression.coding.quantizer import dequantize
from fctn_cli.compression.corrections import Corrector
from fctn_cli.compression.encoded import LEARNED, Block, Encoded, coded_shape
from fctn_cli.compression.layout import band_height, bands
from fctn_cli.compression.missing import unpack_mask
from fctn_cli.compression.synthesis import restore_factors, synthesize
from fctn_cli.errors import InputError

CACHE_BYTES = 1 << 28  # Expanded values kept for later regions, which would otherwise decode their blocks again.
BYTES_PER_BAND_ENTRY = 16  # Peak working memory for each entry of a band,
BYTES_PER_BAND = 500  # for each band of a block,
BYTES_PER_INTEGER = 24  # for each entry of the longest integer stream,
BYTES_PER_BASIS_ENTRY = 32  # and for each entry of the factors.
STREAM_ERRORS = (ValueError, FloatingPointError, struct.error, zlib.error, lzma.LZMAError)


class _Unpacked(NamedTuple):
    block: Block
    core: Array
    factors: list[Array | None]
    corrector: Corrector | None


class Decoded:
    """The cube's values, NaN where missing. Reading its `regions` in order decodes each block once."""

    def __init__(self, encoded: Encoded, cache_bytes: int, name: str) -> None:
        self.shape, self.dtype = encoded.shape, np.dtype(encoded.dtype)
        self._bands = [(block, rows) for block in encoded.blocks for rows in bands(block.shape)]
        self.regions: list[Region] = [
            (slice(block.start[0] + rows.start, block.start[0] + rows.stop), *block.region[1:])
            for block, rows in self._bands
        ]
        self._cache: OrderedDict[int, Array] = OrderedDict()
        self._cache_bytes, self._name = cache_bytes, name
        self._unfinished: _Unpacked | None = None
        self._lock = threading.Lock()

    def __getitem__(self, region: Region, /) -> Array:
        parts = (*region, *[slice(None)] * (len(self.shape) - len(region)))
        wanted = [range(length)[part] for length, part in zip(self.shape, parts, strict=True)]
        values = np.empty([len(span) for span in wanted], self.dtype)
        with self._lock:
            # Cached bands go first, or decoding the others would push them out just before their turn.
            for index, source, target in sorted(self._overlaps(wanted), key=lambda hit: hit[0] not in self._cache):
                values[target] = self._band(index)[source]
        return values

    def _overlaps(self, wanted: list[range]) -> Iterator[tuple[int, Region, Region]]:
        """Yield each band that meets `wanted`, with their common box in the band's and in the result's indices."""
        for index, region in enumerate(self.regions):
            source, target = [], []
            for span, part in zip(wanted, region, strict=True):
                start, stop = max(span.start, part.start), min(span.stop, part.stop)
                if start >= stop:
                    break
                source.append(slice(start - part.start, stop - part.start))
                target.append(slice(start - span.start, stop - span.start))
            else:
                yield index, tuple(source), tuple(target)

    def _band(self, index: int) -> Array:
        if index not in self._cache:
            self._cache[index] = self._expand(*self._bands[index])
        self._cache.move_to_end(index)
        while len(self._cache) > 1 and sum(band.nbytes for band in self._cache.values()) > self._cache_bytes:
            self._cache.popitem(last=False)
        return self._cache[index]

    def _expand(self, block: Block, rows: slice) -> Array:
        try:
            with np.errstate(over="ignore", invalid="raise"):  # What overflows is clipped.
                return self._synthesize(block, rows)
        except STREAM_ERRORS as error:
            raise InputError(
                f"{self._name} is damaged: one of its blocks does not decode. Copy or compress it again."
            ) from error

    def _synthesize(self, block: Block, rows: slice) -> Array:
        parts = self._unfinished if self._unfinished and self._unfinished.block is block else _unpack(block, self.dtype)
        self._unfinished = parts if rows != slice(0, block.shape[0]) else None
        values = synthesize(parts.core, parts.factors, rows, block.scaling, float if parts.corrector else self.dtype)
        if parts.corrector:
            values = parts.corrector.apply(values, rows, block.scaling, self.dtype)
        if block.mask:
            values[unpack_mask(block.mask, block.shape, rows)] = np.nan
        return values


def decode(encoded: Encoded, *, cache_bytes: int = CACHE_BYTES, name: str = "The archive") -> Decoded:
    """Return the cube as a lazy Grid. It keeps up to `cache_bytes` of values, and at least one band."""
    return Decoded(encoded, cache_bytes, name)


def decoding_bytes(encoded: Encoded) -> int:
    """Return about the most memory that decoding one block takes, beside the cache."""

    def needed(block: Block) -> int:
        band = band_height(block.shape) * math.prod(block.shape[1:])
        integers = max(math.prod(block.ranks), math.prod(block.shape) if block.corrections else 0)
        factors = sum(
            length * (rank if count == LEARNED else length + count)
            for length, rank, count in zip(block.shape, block.ranks, block.segments, strict=True)
            if count != length
        )
        listing = BYTES_PER_BAND * (block.shape[0] // band_height(block.shape))
        return listing + BYTES_PER_BAND_ENTRY * band + BYTES_PER_INTEGER * integers + BYTES_PER_BASIS_ENTRY * factors

    return max(map(needed, encoded.blocks))


def _unpack(block: Block, dtype: np.dtype[np.floating]) -> _Unpacked:
    corrector = Corrector.unpack(block.corrections, block.shape, dtype) if block.corrections else None
    integers = unpack_integers(block.core, coded_shape(block.ranks, block.segments)).reshape(block.ranks)
    reflectors = [
        unpack_integers(stream, (length, rank)) if count == LEARNED else None
        for length, rank, count, stream in zip(block.shape, block.ranks, block.segments, block.factors, strict=True)
    ]
    factors = restore_factors(block.shape, block.ranks, block.segments, reflectors)
    return _Unpacked(block, dequantize(integers, block.scaling.bias), factors, corrector)
