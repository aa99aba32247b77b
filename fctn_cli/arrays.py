"""Array types that every layer shares, and the way to walk an array that does not fit in memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Region: TypeAlias = tuple[slice, ...]

SLAB_ENTRIES = 1 << 19  # large enough to stream well; blending and packing a slab takes about ten copies of it


class Grid(Protocol):
    """Floating-point values, NaN where missing, that may live on disk or be computed on demand.

    A numpy array is one. A region has unit steps and may name fewer axes than there are.
    What comes back may be a view, so the caller does not write to it.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, region: Region, /) -> Array: ...


class Mapped:
    """The grid that `function(values, region)` makes of each region of another, keeping its shape and dtype."""

    def __init__(self, grid: Grid, function: Callable[[Array, Region], Array]) -> None:
        self.shape, self.dtype, self._grid, self._function = grid.shape, grid.dtype, grid, function

    def __getitem__(self, region: Region, /) -> Array:
        return self._function(self._grid[region], region)


class Window:
    """The part of a grid within `region`, which gives a start and a stop on every axis."""

    def __init__(self, grid: Grid, region: Region) -> None:
        self._grid, self._spans = grid, [range(part.start, part.stop) for part in region]
        self.shape, self.dtype = tuple(map(len, self._spans)), grid.dtype

    def __getitem__(self, region: Region, /) -> Array:
        spans = [span[part] for span, part in zip(self._spans, region, strict=False)] + self._spans[len(region) :]
        return self._grid[tuple(slice(span.start, span.stop) for span in spans)]


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, n) for n in shape)


def spelled_out(region: Region, shape: Sequence[int]) -> Region:
    """Return `region` with a start and a stop, inside `shape`, on every axis."""
    region = region if isinstance(region, tuple) else (region,)
    padded = (*region, *(slice(None),) * (len(shape) - len(region)))
    spans = [range(n)[part] for part, n in zip(padded, shape, strict=True)]
    if any(span.step != 1 for span in spans):
        raise IndexError("a region has unit steps")
    return tuple(slice(span.start, span.start + len(span)) for span in spans)


def extent(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def slabs(shape: tuple[int, ...], entries: int = SLAB_ENTRIES) -> Iterator[Region]:
    """Cover `shape`, in C order, with contiguous regions of at most `entries` entries."""
    axis = next(a for a in range(len(shape)) if math.prod(shape[a + 1 :]) <= entries)
    step = max(1, entries // max(1, math.prod(shape[axis + 1 :])))
    rest = tuple(slice(0, n) for n in shape[axis + 1 :])
    for index in product(*map(range, shape[:axis])):
        for start in range(0, shape[axis], step):
            yield (*(slice(i, i + 1) for i in index), slice(start, min(start + step, shape[axis])), *rest)
