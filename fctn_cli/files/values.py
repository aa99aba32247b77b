"""A stored array, seen as physical values with NaN where missing."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid, Region, slabs
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import Stored
from fctn_cli.files.access.regions import blocks, extent, inverse, permuted, spelled_out
from fctn_cli.files.masks import Alignment, Mask


class Values:
    """A Grid over `stored`, with its axes in `order`. Every read returns a new array."""

    def __init__(
        self, stored: Stored, order: Sequence[int], mask: Mask | None = None, alignments: Sequence[Alignment] = ()
    ) -> None:
        self._stored, self._order, self._mask, self._alignments = stored, tuple(order), mask, alignments
        self._lock = threading.Lock()  # GDAL, NetCDF and TIFF handles keep a position
        self.shape = tuple(stored.header.shape[axis] for axis in order)
        self.dtype: np.dtype[Any] = stored.header.value_dtype

    def __getitem__(self, region: Region, /) -> Array:
        region = spelled_out(region, self.shape)
        values = np.empty(extent(region), self.dtype)
        if not values.size:
            return values
        # Piece by piece, so that the stored copy and the temporaries stay small beside the answer.
        region = permuted(region, inverse(self._order))
        in_file_order = values.transpose(inverse(self._order))
        for piece in self._pieces(extent(region)):
            place = tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(region, piece, strict=True))
            in_file_order[piece] = self._read(place)
        return values

    def pieces(self) -> Iterator[Array]:
        """Yield every value once, in the order that the file gives them up fastest."""
        return map(self._read, self._pieces(self._stored.header.shape))

    def _pieces(self, shape: tuple[int, ...]) -> Iterator[Region]:
        chunks = self._stored.chunks and tuple(map(min, self._stored.chunks, shape))
        return blocks(shape, self._stored.layout or range(len(shape)), chunks)

    def _read(self, region: Region) -> Array:
        stored = self._stored
        with self._lock, plain_errors(stored.files[0]):
            values = stored.header.decode(np.asarray(stored.data[region]))
            if stored.alpha is not None:
                np.copyto(values, np.nan, where=stored.alpha[region] == 0)
            if self._mask is not None:
                for alignment in self._alignments:
                    np.copyto(values, np.nan, where=self._mask.hides(region, alignment))
        return values


def pieces_of(grid: Grid) -> Iterator[Array]:
    """Yield every value of a grid once, in any order."""
    return grid.pieces() if isinstance(grid, Values) else (grid[region] for region in slabs(grid.shape))
