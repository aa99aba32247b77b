"""Regions of an array, seen in another axis order."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from fctn_cli.arrays import SLAB_ENTRIES, Array, Region, extent, slabs, whole
from fctn_cli.arrays import spelled_out as spelled_out

SAMPLE_RUNS, SAMPLE_ENTRIES = 6, 1 << 15  # of a sample, and in each run: a compressed file inflates a chunk for each


class Sliceable(Protocol):
    """An array in memory or on disk, asked only for regions that give a start and a stop on every axis."""

    def __getitem__(self, region: Region, /) -> Array: ...


class Transposed:
    """`array.transpose(order)` for an array that is read by regions."""

    def __init__(self, array: Sliceable, order: Sequence[int]) -> None:
        self._array, self._order = array, tuple(order)

    def __getitem__(self, region: Region, /) -> Array:
        return self._array[permuted(region, inverse(self._order))].transpose(self._order)


def permuted(region: Region, order: Sequence[int]) -> Region:
    return tuple(region[axis] for axis in order)


def inverse(order: Sequence[int]) -> tuple[int, ...]:
    return tuple(int(axis) for axis in np.argsort(order))


def blocks(shape: Sequence[int], order: Sequence[int], chunks: Sequence[int] | None = None) -> Iterator[Region]:
    """Cover `shape` with slab-sized regions made of whole `chunks`. The axis `order[0]` varies slowest."""
    chunks = chunks or (1,) * len(shape)
    counts = tuple(-(-shape[axis] // chunks[axis]) for axis in order)
    for slab in slabs(counts, max(1, SLAB_ENTRIES // math.prod(chunks))):
        parts = zip(permuted(slab, inverse(order)), chunks, shape, strict=True)
        yield tuple(slice(part.start * chunk, min(part.stop * chunk, n)) for part, chunk, n in parts)


def sampled(array: Sliceable, shape: Sequence[int]) -> Array:
    """Return a bounded, flat sample of an array: runs of entries, spread evenly along its leading axes."""
    if math.prod(shape) <= SAMPLE_RUNS * SAMPLE_ENTRIES:
        return np.asarray(array[whole(shape)]).ravel()
    sides = extent(next(slabs(tuple(shape), SAMPLE_ENTRIES)))
    runs = []
    for share in (np.arange(SAMPLE_RUNS) + 0.5) / SAMPLE_RUNS:
        starts = [round(share * (n - side)) for n, side in zip(shape, sides, strict=True)]
        runs.append(np.ravel(array[tuple(slice(a, a + side) for a, side in zip(starts, sides, strict=True))]))
    return np.concatenate(runs)
