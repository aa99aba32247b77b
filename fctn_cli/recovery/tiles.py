"""Overlapping tiles, and the windows that blend them without a seam."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from fctn_cli.arrays import Array, Region
from fctn_cli.parallel import each
from fctn_cli.tensor.transforms import along


def _cover(length: int, side: int, overlap: int, cells: Array | None) -> tuple[list[slice], list[Array]]:
    """Even steps along one axis, with Hann ramps that sum to 1 everywhere."""
    count = 1 if side >= length else math.ceil((length - overlap) / (side - overlap))
    side = math.ceil((length + (count - 1) * overlap) / count)
    starts = np.linspace(0, length - side, count).round().astype(int).tolist()
    ramp = min(side // 2, side - starts[1]) if count > 1 else 0
    edge = np.minimum(np.arange(side), np.arange(side)[::-1]) + 1
    window = np.sin(np.pi / 2 * np.minimum(edge / (ramp + 1), 1)) ** 2
    parts, total = [slice(start, start + side) for start in starts], np.zeros(length)
    windows = [window if cells is None else _even_in_cells(window, part, cells) for part in parts]
    for part, own in zip(parts, windows, strict=True):
        total[part] += own
    return parts, [own / total[part] for part, own in zip(parts, windows, strict=True)]


def _even_in_cells(window: Array, part: slice, cells: Array) -> Array:
    """The least weight in each cell, which is 0 if a part of the cell lies outside."""
    weights = np.pad(window, (part.start, len(cells) - part.stop))
    return np.minimum.reduceat(weights, np.flatnonzero(np.diff(cells, prepend=-1)))[cells[part]]


class Tiling:
    """Tiles of one shape, at most `sides`, that cover `shape` and share at least `overlaps` with their neighbours.

    `cells` numbers runs of positions along some axes. If all tiles agree on a cell's mean, so does the blend.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        sides: tuple[int, ...],
        overlaps: tuple[int, ...],
        cells: dict[int, Array] | None = None,
    ) -> None:
        parts, ramps = zip(*map(_cover, shape, sides, overlaps, map((cells or {}).get, range(len(shape)))), strict=True)
        self.shape, self.tile_shape = shape, tuple(along_axis[0].stop for along_axis in parts)
        self.regions: list[Region] = list(product(*parts))
        self._ramps = list(product(*ramps))

    @classmethod
    def of_pictures(cls, shape: tuple[int, ...], side: int, overlap: float) -> "Tiling":
        """Square tiles over the last two axes, whole along the others."""
        shared = round(side * overlap)
        return cls(shape, (*shape[:-2], side, side), (*[0] * (len(shape) - 2), shared, shared))

    def window(self, index: int, dtype: DTypeLike = np.float32) -> Array:
        """The weights of one tile, shaped to broadcast against it."""
        window = np.ones([1] * len(self.shape))
        for axis, ramp in enumerate(self._ramps[index]):
            if len(ramp) < self.shape[axis]:
                window = window * along(ramp, axis, len(self.shape))
        return window.astype(dtype)

    def blend(self, restore: Callable[[list[Region]], Array], batch: int, advance: Callable[[float], None]) -> Array:
        """Run `restore` on `batch` regions at a time, on all threads, and join the stacks of tiles that it returns."""
        indices = range(len(self.regions))
        batches = [indices[start : start + batch] for start in indices[::batch]]

        def weighted(members: range) -> Array:
            tiles = restore([self.regions[index] for index in members])
            tiles *= np.stack([self.window(index) for index in members])
            return tiles

        total = np.zeros(self.shape, np.float32)
        for members, tiles in zip(batches, each(weighted, batches), strict=True):
            for index, tile in zip(members, tiles, strict=True):
                total[self.regions[index]] += tile
            advance(members.stop / len(indices))
        return total
