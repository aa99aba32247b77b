"""A coarse view of a whole cube, with its gaps filled: what a block knows of the samples beyond its edges."""

from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array


@dataclass(frozen=True)
class Overview:
    """`values` has an entry for each cell of `side` × `side` pixels, and `sampled` tells the cells that have samples.

    Both are cells down × cells across × the rest. `places` holds the cube's numbers for a block's rows and columns.
    """

    side: int
    values: Array
    sampled: Array
    places: tuple[Array, Array]

    def part(self, index: tuple[slice | Array, ...]) -> "Overview":
        pictures = (slice(None), slice(None), *index[2:])
        places = self.places[0][index[0]], self.places[1][index[1]]
        return replace(self, values=self.values[pictures], sampled=self.sampled[pictures], places=places)

    def inside(self) -> Array:
        """Cells down × cells across: those that the block meets."""
        inside = np.zeros(self.values.shape[:2], bool)
        inside[np.ix_(self.places[0] // self.side, self.places[1] // self.side)] = True
        return inside

    def at_pixels(self, cells: Array) -> Array:
        """Interpolate an array of cells linearly, at the block's pixels."""
        for axis, places in enumerate(self.places):
            at = ((places + 0.5) / self.side - 0.5).clip(0, cells.shape[axis] - 1)
            below, above = (cells.take(end(at).astype(int), axis) for end in (np.floor, np.ceil))
            cells = below + (above - below) * (at % 1).astype(cells.dtype).reshape(-1, *[1] * (cells.ndim - 1 - axis))
        return cells
