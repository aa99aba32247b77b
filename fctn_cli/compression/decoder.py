"""A compressed cube as a Grid that expands what is asked for."""

import threading
from collections import OrderedDict
from collections.abc import Iterator

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.compression.coding.integers import unpack_integers
from fctn_cli.compression.coding.quantizer import dequantize
from fctn_cli.compression.coding.reflectors import restore_factor
from fctn_cli.compression.encoded import LEARNED, Block, Encoded, coded_shape
from fctn_cli.compression.layout import bands
from fctn_cli.compression.missing import unpack_mask
from fctn_cli.compression.synthesis import cosine_factor, synthesize

CACHE_BYTES = 1 << 28  # Expanded values kept for later regions, which would otherwise decode their blocks again.


class Decoded:
    """The cube's values, NaN where missing. Reading its `regions` in order decodes each block once."""

    def __init__(self, encoded: Encoded, cache_bytes: int) -> None:
        self.shape, self.dtype = encoded.shape, np.dtype(encoded.dtype)
        self._bands = [(block, rows) for block in encoded.blocks for rows in bands(block.shape)]
        self.regions: list[Region] = [
            (slice(block.start[0] + rows.start, block.start[0] + rows.stop), *block.region[1:])
            for block, rows in self._bands
        ]
        self._cache: OrderedDict[int, Array] = OrderedDict()
        self._cache_bytes = cache_bytes
        self._unfinished: tuple[Block, Array, list[Array | None]] | None = None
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
        _, core, factors = (
            self._unfinished if self._unfinished and self._unfinished[0] is block else (block, *_unpack(block))
        )
        self._unfinished = (block, core, factors) if rows != slice(0, block.shape[0]) else None
        values = synthesize(core, factors, rows, block.scaling, self.dtype)
        if block.mask:
            values[unpack_mask(block.mask, block.shape, rows)] = np.nan
        return values


def decode(encoded: Encoded, *, cache_bytes: int = CACHE_BYTES) -> Decoded:
    """Return the cube as a lazy Grid. It keeps up to `cache_bytes` of values, and at least one band."""
    return Decoded(encoded, cache_bytes)


def _unpack(block: Block) -> tuple[Array, list[Array | None]]:
    integers = unpack_integers(block.core, coded_shape(block.ranks, block.segments)).reshape(block.ranks)
    factors = [
        restore_factor(unpack_integers(stream, (length, rank))) if count == LEARNED else cosine_factor(length, count)
        for length, rank, count, stream in zip(block.shape, block.ranks, block.segments, block.factors, strict=True)
    ]
    return dequantize(integers, block.scaling.bias), factors
